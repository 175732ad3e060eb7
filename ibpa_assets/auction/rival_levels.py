"""An auction's value level, as one advertiser's rivals reveal it.

A rival's *reading* is the mean, over the segments that it bids in, of log(bid / usual value). The
log level is the mean of the readings weighted by their precisions, with one more reading of 0 whose
precision is 1 / spread^2. That is its posterior mean if all is normal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, are_rivals, value_row
from ibpa_assets.core.compiled import inlined
from ibpa_assets.core.logarithm import logarithm
from ibpa_assets.market import Distribution, Market

_SCALE_ERROR = 0.1  # of an advertiser's log scale, which no number of segments averages away
# No reading counts as further than this many deviations from the median of them all and 0.
_MOST_PULL = 3.0
_NODES = (np.arange(64) + 0.5) / 64


class LevelTable(NamedTuple):
    """Of the logarithms of positive values per click, at level 1.

    Attributes:
        centres: Their means, per unit of scale. Shape [priors, segments].
        variances: The same shape, and negative where a prior has no positive value.
        correlations: Across segments. Shape [priors].
        priors, log_scales: Shape [advertisers].
    """

    centres: np.ndarray
    variances: np.ndarray
    correlations: np.ndarray
    priors: np.ndarray
    log_scales: np.ndarray


def level_table(market: Market) -> LevelTable:
    moments = np.array([[_log_moments(m) for m in prior.marginals] for prior in market.priors])
    return LevelTable(
        centres=np.ascontiguousarray(moments[..., 0]),
        variances=np.ascontiguousarray(moments[..., 1]),
        correlations=np.array([max(prior.correlation, 0.0) for prior in market.priors], float),
        priors=market.prior_index,
        log_scales=np.log(market.scales),
    )


def _log_moments(values: Distribution) -> tuple[float, float]:
    at_zero = float(values.cdf(0.0))
    positive = values.quantile(at_zero + (1 - at_zero) * _NODES)
    if not positive.all():
        return 0.0, -1.0
    return float(np.log(positive).mean()), float(np.log(positive).var())


class Readings(NamedTuple):
    """Workspace for one auction: an entry for each bid, and then one for the reading of 0."""

    means: np.ndarray
    variances: np.ndarray  # 0 for a bid that is 0 everywhere, which has no reading
    order: np.ndarray  # the entries, from the lowest mean up

    @classmethod
    def blank(cls, bids: int) -> Readings:
        return cls(np.empty(bids + 1), np.empty(bids + 1), np.empty(bids + 1, np.int64))


@inlined
def read_bids(
    table: LevelTable, inventory: Inventory, auctions: Auctions, auction: int, readings: Readings
) -> None:
    """Fill `readings` for one auction."""
    first, end = auctions.offsets[auction], auctions.offsets[auction + 1]
    for entry in range(end - first + 1):
        mean, variance = 0.0, 0.0
        if first + entry < end:
            mean, variance = _reading(table, inventory, auctions, first + entry)
        readings.means[entry], readings.variances[entry], place = mean, variance, entry
        while place > 0 and readings.means[readings.order[place - 1]] > mean:
            readings.order[place] = readings.order[place - 1]
            place -= 1
        readings.order[place] = entry


@inlined
def _reading(
    table: LevelTable, inventory: Inventory, auctions: Auctions, bid: int
) -> tuple[float, float]:
    """A bid's reading, and its variance.

    With segment weights w that sum to 1, the variance is s^2 (r + (1 - r) sum of w^2), for the mean
    variance s^2 of log values and their correlation r.
    """
    advertiser, row = auctions.advertisers[bid], value_row(auctions.values, bid)
    prior = table.priors[advertiser]
    total, weights, squares, variance = 0.0, 0.0, 0.0, 0.0
    for t in range(len(inventory.probabilities)):
        value = auctions.values[row, t]
        weight = inventory.probabilities[t] * ((value > 0) & (table.variances[prior, t] >= 0))
        total += weight * (logarithm(value) - table.centres[prior, t])
        variance += weight * table.variances[prior, t]
        weights, squares = weights + weight, squares + weight * weight
    if weights == 0:
        return 0.0, 0.0
    shared = table.correlations[prior]
    variance *= (shared + (1 - shared) * squares / weights**2) / weights
    return total / weights - table.log_scales[advertiser], variance + _SCALE_ERROR**2


@inlined
def level_from_rivals(
    auctions: Auctions, auction: int, bid: int, readings: Readings, spread: float
) -> float:
    """What the other advertisers' bids say that all values are multiplied by."""
    first, end = auctions.offsets[auction], auctions.offsets[auction + 1]
    median = _median(auctions, auction, bid, readings)
    total, precision = 0.0, 1.0
    for rival in range(first, end):
        variance = readings.variances[rival - first]
        if are_rivals(auctions, bid, rival) and variance > 0:
            reach = _MOST_PULL * math.sqrt(variance + spread**2)
            reading = min(max(readings.means[rival - first], median - reach), median + reach)
            total += reading * spread**2 / variance
            precision += spread**2 / variance
    return math.exp(total / precision)


@inlined
def _median(auctions: Auctions, auction: int, bid: int, readings: Readings) -> float:
    """Of the rivals' readings and 0.

    Of two medians it is the one nearer to 0. Then no single rival can move it without limit.
    """
    first, end = auctions.offsets[auction], auctions.offsets[auction + 1]
    size = 1
    for rival in range(first, end):
        size += are_rivals(auctions, bid, rival) and readings.variances[rival - first] > 0
    low, high, below = 0.0, 0.0, 0
    for place in range(end - first + 1):
        entry = readings.order[place]
        if first + entry == end or (
            are_rivals(auctions, bid, first + entry) and readings.variances[entry] > 0
        ):
            low = readings.means[entry] if below == (size - 1) // 2 else low
            high = readings.means[entry] if below == size // 2 else high
            below += 1
    return low if abs(low) < abs(high) else high
