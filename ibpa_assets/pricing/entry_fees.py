"""The best entry fee to add to given segment prices.

A bidder pays the fee when its surplus from the prices is at least the fee. So the draws are sorted
into bins by surplus, and one pass from the top bin down prices every possible fee.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import inlined
from ibpa_assets.pricing.draws import BLOCK, Draws, aligned_empty
from ibpa_assets.pricing.menus import NOT_FOR_SALE, PRICE_SHADING

MOST_PROFITABLE = -1.0  # as a `kept_share`: choose the fee by profit instead

_BINS = 512
# The columns of a bin: its draws' weight, gain and volume, and the least surplus among them.
_WEIGHT, _GAIN, _VOLUME, _LEAST_SURPLUS = range(4)
# A segment's entry rate is shrunk toward the overall rate by the weight of this many draws.
_PRIOR_DRAWS = 4.0
_ZERO, _TINY = np.float32(0), np.float32(1e-35)


class Purchases(NamedTuple):
    """What each draw buys at one set of prices, before any fee. Kernels fill these in place."""

    prices: np.ndarray  # [segments] as the menu will store them
    surplus: np.ndarray  # [blocks, BLOCK] sum of p_t (v_t - price_t) over the segments bought
    profit: np.ndarray  # [blocks, BLOCK] sum of p_t (price_t - cost_t) over them
    volume: np.ndarray  # [blocks, BLOCK] sum of p_t over them
    places: np.ndarray  # [BLOCK] workspace for the bins of one block
    bins: np.ndarray  # [_BINS, 4] empty between uses

    @classmethod
    def empty(cls, blocks: int, segments: int) -> Purchases:
        surplus, profit, volume = aligned_empty(3, blocks, BLOCK)
        bins = np.zeros((_BINS, 4))
        bins[:, _LEAST_SURPLUS] = np.inf
        prices, places = np.empty(segments, np.float32), np.empty(BLOCK, np.uint32)
        return cls(prices, surplus, profit, volume, places, bins)


class Fee(NamedTuple):
    fee: float
    gain: float  # profit with the fee, plus the weight on utility times the bidders' utility
    kept_share: float  # the share of the volume that is still bought once the fee is charged


@inlined
def record_purchases(
    draws: Draws,
    probabilities: np.ndarray,
    prices: np.ndarray,
    costs: np.ndarray,
    purchases: Purchases,
) -> None:
    """Fill `purchases` for these prices and costs, each [segments] in money per impression."""
    surplus, profit, volume = purchases.surplus, purchases.profit, purchases.volume
    for t in range(len(prices)):
        purchases.prices[t] = prices[t] * PRICE_SHADING
    for b in range(len(draws.values)):
        for i in range(BLOCK):
            surplus[b, i], profit[b, i], volume[b, i] = _ZERO, _ZERO, _ZERO
        for t in range(len(prices)):
            chance, price = probabilities[t], purchases.prices[t]
            if price >= NOT_FOR_SALE / 2:
                continue
            margin = np.float32(chance * (price - costs[t]))
            for i in range(BLOCK):
                gap = draws.values[b, t, i] - price
                surplus[b, i] += chance * max(gap, _ZERO)
                profit[b, i] += margin if gap >= 0 else _ZERO
                volume[b, i] += chance if gap >= 0 else _ZERO


@inlined
def choose_fee(
    weights: np.ndarray, purchases: Purchases, utility_weight: float, kept_share: float
) -> Fee:
    """The fee that keeps closest to `kept_share` of the volume, or the `MOST_PROFITABLE` one.

    With w the weight on utility, a fee f gains

        E[(profit + w * surplus + (1 - w) * f) if surplus >= f else 0].
    """
    bins = purchases.bins
    lowest, highest, all_volume = _fill_bins(weights, purchases, utility_weight)
    best, least_miss = Fee(0.0, -np.inf, 1.0), np.inf
    entrants, gain_before_fee, volume = 0.0, 0.0, 0.0
    for j in range(highest, lowest - 1, -1):
        if bins[j, _WEIGHT] > 0:
            entrants += bins[j, _WEIGHT]
            gain_before_fee += bins[j, _GAIN]
            volume += bins[j, _VOLUME]
            fee = bins[j, _LEAST_SURPLUS]
            gain = gain_before_fee + (1 - utility_weight) * fee * entrants
            share = volume / all_volume if all_volume > 0 else 1.0
            miss = abs(share - kept_share)
            if (gain > best.gain) if kept_share == MOST_PROFITABLE else (miss < least_miss):
                best, least_miss = Fee(fee, gain, share), miss
            bins[j, _WEIGHT], bins[j, _GAIN], bins[j, _VOLUME] = 0.0, 0.0, 0.0
            bins[j, _LEAST_SURPLUS] = np.inf
    return best


@inlined
def _fill_bins(
    weights: np.ndarray, purchases: Purchases, utility_weight: float
) -> tuple[int, int, np.float32]:
    """Sort the buyers into bins. Returns the lowest and highest bin used, and the total volume.

    A surplus s goes to bin _BINS * s / (s + mean), so no surplus is too large for the bins.
    """
    bins, places = purchases.bins, purchases.places
    surplus, volume = purchases.surplus, purchases.volume
    all_surplus, buyers, all_volume = _TINY, _TINY, _ZERO
    for b in range(len(weights)):
        for i in range(BLOCK):
            weight = weights[b, i]
            all_surplus += weight * surplus[b, i]
            all_volume += weight * volume[b, i]
            buyers += weight if volume[b, i] > 0 else _ZERO
    mean, last = max(all_surplus / buyers, _TINY), np.float32(_BINS - 1)
    lowest, highest = _BINS, -1
    for b in range(len(weights)):
        for i in range(BLOCK):
            place = np.float32(_BINS) * (surplus[b, i] / (surplus[b, i] + mean))
            places[i] = np.uint32(min(place, last))
        for i in range(BLOCK):
            j, weight, kept = places[i], weights[b, i], surplus[b, i]
            if weight * volume[b, i] > 0:
                lowest, highest = min(lowest, j), max(highest, j)
                bins[j, _LEAST_SURPLUS] = min(bins[j, _LEAST_SURPLUS], kept)
                bins[j, _WEIGHT] += weight
                bins[j, _GAIN] += weight * (purchases.profit[b, i] + utility_weight * kept)
                bins[j, _VOLUME] += weight * volume[b, i]
    return lowest, highest, all_volume


@inlined
def measure_entry(draws: Draws, purchases: Purchases, fee: float, entry: np.ndarray) -> None:
    """Fill `entry` [segments] with the share of each segment's buyers who also pay the fee."""
    threshold, volume, kept_volume = np.float32(fee), _ZERO, _ZERO
    for b in range(len(draws.values)):
        for i in range(BLOCK):
            bought = draws.weights[b, i] * purchases.volume[b, i]
            volume += bought
            kept_volume += bought if purchases.surplus[b, i] >= threshold else _ZERO
    overall = kept_volume / volume if volume > 0 else 1.0
    prior_weight = 1e-12 if draws.exact else _PRIOR_DRAWS / draws.weights.size
    for t in range(len(entry)):
        buyers, entrants, price = _ZERO, _ZERO, purchases.prices[t]
        for b in range(len(draws.values) if price < NOT_FOR_SALE / 2 else 0):
            for i in range(BLOCK):
                weight = draws.weights[b, i]
                weight = weight if draws.values[b, t, i] >= price else _ZERO
                buyers += weight
                entrants += weight if purchases.surplus[b, i] >= threshold else _ZERO
        entry[t] = (entrants + prior_weight * overall) / (buyers + prior_weight)
