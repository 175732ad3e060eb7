"""The web appendix's rule: resampled quantiles, and the price of the interim mechanism."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import LOTTERY, QUANTILE, Auctions, Inventory, Outcomes
from ibpa_assets.auction.interim_allocation import pooled_allocation, roster_allocations
from ibpa_assets.auction.ranking import rank, rank_space, times
from ibpa_assets.auction.resampling import bracket, resampling_table
from ibpa_assets.auction.tariffs import (
    Tariffs,
    group_of,
    normalise,
    purchase,
    score_weight,
    unit_price,
)
from ibpa_assets.compiled import inlined, lean_kernel
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.pricing.curve import RevenueCurve

_MOST_CELLS = 2**27


class Resampling(NamedTuple):
    """One table for a population, or one for each kind of advertiser on a roster."""

    tables: np.ndarray  # [advertisers]
    allocations: np.ndarray  # [tables, levels + 1]
    cumulative: np.ndarray  # [tables, segments, levels + 1, levels + 1]
    throttles: np.ndarray  # [tables, segments, levels + 1]


def resampling_for(market: Market, curves: Sequence[RevenueCurve]) -> Resampling:
    """From the population's curve, or from one for each prior of a roster."""
    if market.bidders:
        tables = np.zeros(len(market.everyone), np.int64)
        kinds = [(curves[0], market.priors, pooled_allocation(market, curves[0].ladder))]
    else:
        if market.newcomer:
            cause = "the resampled rule needs a fixed roster or a population, not both"
            raise InputError(cause, "Give bidder counts, or use the matched rule.")
        ladders, weight = [curve.ladder for curve in curves], curves[0].settings.utility_weight
        allocations = roster_allocations(market, ladders, weight)
        traits = np.column_stack([market.prior_index, market.scales * market.qualities])
        _, firsts, tables = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        kinds = [
            (curves[prior], (market.priors[prior],), allocations[a])
            for a, prior in zip(firsts, market.prior_index[firsts], strict=True)
        ]
    depth = 1 + max(len(allocation) for *_, allocation in kinds)
    shape = (len(kinds), len(market.segments), depth)
    if np.prod(shape) * depth > _MOST_CELLS:
        cause = f"the resampled rule needs a table for each of {len(kinds)} kinds of advertiser"
        raise InputError(cause, "Use the matched rule, or fewer levels.")
    cumulative = np.ones((*shape, depth), np.float32)
    result = Resampling(tables.ravel(), np.zeros(shape[::2]), cumulative, np.zeros(shape))
    for i, (curve, priors, allocation) in enumerate(kinds):
        # Gaps as small as rounding would let it decide which level a bid is nearest to.
        size, allocation = len(allocation) + 1, allocation.round(10)
        result.allocations[i, : size - 1] = allocation
        cumulative[i, :, :size, :size], result.throttles[i, :, :size] = resampling_table(
            curve, priors, market.segments, allocation
        )
    return result


@dataclass(frozen=True, eq=False)
class ResampledRule:
    tariffs: Tariffs
    resampling: Resampling
    proportional: bool

    def settle(self, stock: Inventory, auctions: Auctions, out: Outcomes, first_only: bool) -> None:
        space = np.empty(len(stock.probabilities)), rank_space(stock.slot_effects)
        options = self.proportional, first_only
        _settle(self.tariffs, self.resampling, stock, auctions, out, *options, *space)


@lean_kernel
def _settle(
    tariffs: Tariffs,
    resampling: Resampling,
    stock: Inventory,
    auctions: Auctions,
    out: Outcomes,
    proportional: bool,
    first_only: bool,
    values: np.ndarray,
    order: np.ndarray,
) -> None:
    for i in range(len(auctions.segments)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        stop = first + 1 if first_only else end
        for bid in range(first, stop):
            _quote(tariffs, resampling, stock, auctions, out, proportional, i, bid, values)
        for slot in range(
            rank(out.scores, auctions.uniforms, first, end, auctions.slots[i], order)
        ):
            out.slots[order[slot]] = slot + 1
        for bid in range(first, stop):
            if out.slots[bid] == 0 or out.shown[bid] == 0:
                out.shown[bid], out.prices[bid] = 0.0, 0.0


@inlined
def interim_purchase(
    tariffs: Tariffs,
    allocation: np.ndarray,
    group: int,
    values: np.ndarray,
    probabilities: np.ndarray,
    segment: int,
) -> tuple[float, float, float, float]:
    """`purchase`, summed over the levels that the bidder may be offered."""
    start, target, paid, volume, worth = tariffs.starts[group], 0.0, 0.0, 0.0, 0.0
    for k in range(tariffs.starts[group + 1] - start):
        chance = allocation[k] - allocation[k + 1]
        if chance > 0:
            bought = purchase(tariffs.menus, start + k, values, probabilities, segment)
            target, paid = target + chance * bought[0], paid + chance * bought[1]
            volume, worth = volume + chance * bought[2], worth + chance * bought[3]
    return target, paid, volume, worth


@inlined
def _quote(
    tariffs: Tariffs,
    resampling: Resampling,
    stock: Inventory,
    auctions: Auctions,
    out: Outcomes,
    proportional: bool,
    auction: int,
    bid: int,
    values: np.ndarray,
) -> None:
    """The bid's score, and the throttle and price that apply if it wins."""
    advertiser, quality = auctions.advertisers[bid], auctions.qualities[bid]
    segment, group = auctions.segments[auction], group_of(tariffs, advertiser, quality)
    table, scale = resampling.tables[advertiser], tariffs.scales[advertiser]
    start, allocation = tariffs.starts[group], resampling.allocations[table]
    levels = tariffs.starts[group + 1] - start
    normalise(auctions.values, bid, stock.click_effects, scale, values)
    target, paid, volume, worth = interim_purchase(
        tariffs, allocation, group, values, stock.probabilities, segment
    )
    above, below, up = bracket(allocation, levels, target)
    place = above if auctions.uniforms[bid, LOTTERY] < up else below
    draw, level, low = auctions.uniforms[bid, QUANTILE], 0, 0.0
    while level < levels and resampling.cumulative[table, segment, place, level] <= draw:
        low, level = resampling.cumulative[table, segment, place, level], level + 1
    high = resampling.cumulative[table, segment, place, level] if level < levels else 1.0
    least = tariffs.caps[start + level - 1] if level > 0 else 0.0
    most = tariffs.caps[start + level] if level < levels else 1.0
    out.quantiles[bid] = least + (most - least) * (draw - low) / (high - low)
    slope = tariffs.slopes[start + level] if level < levels else 0.0
    out.scores[bid] = times(score_weight(tariffs, advertiser, quality), slope)
    out.slots[bid], out.shown[bid], out.prices[bid] = 0, 0.0, 0.0
    if target > 0:
        price = unit_price(proportional, values[segment], paid, volume, worth)
        per_click = price * scale / stock.click_effects[segment]
        out.shown[bid] = resampling.throttles[table, segment, place]
        out.prices[bid] = (
            min(per_click, auctions.values[bid, segment]) if proportional else per_click
        )
