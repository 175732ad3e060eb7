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
from ibpa_assets.market import Distribution, Market

_SCALE_ERROR = 0.1  # of an advertiser's log scale, which no number of segments averages away
# No reading counts as further than this many deviations from the median of them all and 0.
_MOST_PULL = 3.0
_READING, _VARIANCE, _SORTED = range(3)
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


@inlined
def read_bids(
    table: LevelTable, inventory: Inventory, auctions: Auctions, auction: int, readings: np.ndarray
) -> None:
    """Put each bid's reading and its variance in `readings` [3, bids]. A bid of 0 has variance 0.

    With segment weights w that sum to 1, the variance is s^2 (r + (1 - r) sum of w^2), for the mean
    variance s^2 of log values and their correlation r.
    """
    first = auctions.offsets[auction]
    for bid in range(first, auctions.offsets[auction + 1]):
        advertiser, row = auctions.advertisers[bid], value_row(auctions.values, bid)
        prior = table.priors[advertiser]
        total, weights, squares, variance = 0.0, 0.0, 0.0, 0.0
        for t in range(len(inventory.probabilities)):
            if auctions.values[row, t] > 0 and table.variances[prior, t] >= 0:
                weight = inventory.probabilities[t]
                total += weight * (math.log(auctions.values[row, t]) - table.centres[prior, t])
                variance += weight * table.variances[prior, t]
                weights, squares = weights + weight, squares + weight * weight
        readings[_READING, bid - first], readings[_VARIANCE, bid - first] = 0.0, 0.0
        if weights > 0:
            shared = table.correlations[prior]
            variance *= (shared + (1 - shared) * squares / weights**2) / weights
            readings[_READING, bid - first] = total / weights - table.log_scales[advertiser]
            readings[_VARIANCE, bid - first] = variance + _SCALE_ERROR**2


@inlined
def level_from_rivals(
    auctions: Auctions, auction: int, bid: int, readings: np.ndarray, spread: float
) -> float:
    """What the other advertisers' bids say that all values are multiplied by."""
    first, end = auctions.offsets[auction], auctions.offsets[auction + 1]
    readings[_SORTED, 0], size = 0.0, 1
    for rival in range(first, end):
        if are_rivals(auctions, bid, rival) and readings[_VARIANCE, rival - first] > 0:
            reading, place = readings[_READING, rival - first], size
            while place > 0 and readings[_SORTED, place - 1] > reading:
                readings[_SORTED, place] = readings[_SORTED, place - 1]
                place -= 1
            readings[_SORTED, place], size = reading, size + 1
    # Of two medians, the one nearer to 0. Then no single rival can move it without limit.
    low, high = readings[_SORTED, (size - 1) // 2], readings[_SORTED, size // 2]
    median = low if abs(low) < abs(high) else high
    total, precision = 0.0, 1.0
    for rival in range(first, end):
        variance = readings[_VARIANCE, rival - first]
        if are_rivals(auctions, bid, rival) and variance > 0:
            reach = _MOST_PULL * math.sqrt(variance + spread**2)
            reading = min(max(readings[_READING, rival - first], median - reach), median + reach)
            total += reading * spread**2 / variance
            precision += spread**2 / variance
    return math.exp(total / precision)
