"""The web appendix's rule: resampled quantiles, and the price of the interim mechanism.

See the paper's appendix "General Quantile Mapping and Payments". The *interim mechanism* mixes a
bidder's menus by how often its rivals leave it each one. A bid's *target* is the slot effect that
it would buy from that mix. Its quantile is drawn so that it wins the target on average (see
`resampling`), and it pays the mix's price whenever it is shown.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import LOTTERY, QUANTILE, Auctions, Inventory, Outcomes, value_row
from ibpa_assets.auction.interim_allocation import pooled_allocation, roster_allocations
from ibpa_assets.auction.ranking import rank, rank_space, times
from ibpa_assets.auction.resampling import bracket, resampling_table
from ibpa_assets.auction.tariffs import (
    Purchase,
    Tariffs,
    group_of,
    normalise,
    purchase,
    score_weight,
    unit_price,
)
from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Prior
from ibpa_assets.pricing.curve import RevenueCurve

_MOST_CELLS = 2**27  # of `Resampling.cumulative`: half a gigabyte
# Gaps between allocations as small as rounding would let it decide which level a bid is nearest to.
_ALLOCATION_DIGITS = 10


class Resampling(NamedTuple):
    """One table for a population, or one for each kind of advertiser on a roster.

    A target is rounded to the allocation of some level. The level after the last stands for a score
    of zero.
    """

    tables: np.ndarray  # [advertisers] which table each one uses
    allocations: np.ndarray  # [tables, levels + 1] the slot effect that each level wins on average
    cumulative: (
        np.ndarray
    )  # [tables, segments, rounded target, level] the chance of this or tighter
    throttles: np.ndarray  # [tables, segments, rounded target] a winner's chance of being shown


class _Kind(NamedTuple):
    """The bidders who share a table."""

    curve: RevenueCurve
    priors: Sequence[Prior]
    allocation: np.ndarray  # [levels]


def resampling_for(market: Market, curves: Sequence[RevenueCurve]) -> Resampling:
    """From the population's curve, or from one for each prior of a roster."""
    tables, kinds = _kinds(market, curves)
    count, segments = len(kinds), len(market.segments)
    depth = 1 + max(len(kind.allocation) for kind in kinds)
    if count * segments * depth**2 > _MOST_CELLS:
        cause = f"the resampled rule needs a table for each of {count} kinds of advertiser"
        raise InputError(cause, "Use the matched rule, or fewer levels.")
    allocations, throttles = np.zeros((count, depth)), np.zeros((count, segments, depth))
    cumulative = np.ones((count, segments, depth, depth), np.float32)
    for i, kind in enumerate(kinds):
        allocation, size = kind.allocation.round(_ALLOCATION_DIGITS), len(kind.allocation) + 1
        allocations[i, : size - 1] = allocation
        cumulative[i, :, :size, :size], throttles[i, :, :size] = resampling_table(
            kind.curve, kind.priors, market.segments, allocation
        )
    return Resampling(tables, allocations, cumulative, throttles)


def _kinds(market: Market, curves: Sequence[RevenueCurve]) -> tuple[np.ndarray, list[_Kind]]:
    """Each advertiser's kind, and the kinds. On a roster a kind is a prior and a weight."""
    if market.bidders:
        population = _Kind(curves[0], market.priors, pooled_allocation(market, curves[0].ladder))
        return np.zeros(len(market.everyone), np.int64), [population]
    if market.newcomer:
        cause = "the resampled rule needs a fixed roster or a population, not both"
        raise InputError(cause, "Give bidder counts, or use the matched rule.")
    ladders, weight = [curve.ladder for curve in curves], curves[0].settings.utility_weight
    allocations = roster_allocations(market, ladders, weight)
    traits = np.column_stack([market.prior_index, market.scales * market.qualities])
    _, examples, kind_of = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    kinds = [
        _Kind(curves[prior], (market.priors[prior],), allocations[advertiser])
        for advertiser, prior in zip(examples, market.prior_index[examples], strict=True)
    ]
    return kind_of.ravel(), kinds


@dataclass(frozen=True, eq=False)
class ResampledRule:
    """The engine of a resampled plan."""

    tariffs: Tariffs
    resampling: Resampling
    proportional: bool

    def settle(
        self, inventory: Inventory, auctions: Auctions, outcomes: Outcomes, first_only: bool
    ) -> None:
        """Fill `outcomes`. With `first_only`, only each auction's first bid is settled anew."""
        rule = _Rule(self.tariffs, self.resampling, self.proportional)
        values = np.empty(len(inventory.probabilities), np.float32)
        order = rank_space(inventory.slot_effects)
        _settle(rule, inventory, auctions, outcomes, first_only, values, order)


class _Rule(NamedTuple):
    """A `ResampledRule` as the kernels take it."""

    tariffs: Tariffs
    resampling: Resampling
    proportional: bool


@lean_kernel
def _settle(
    rule: _Rule,
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    first_only: bool,
    values: np.ndarray,
    order: np.ndarray,
) -> None:
    """`values` [segments] and `order` are workspace."""
    for i in range(len(auctions.segments)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        settled = range(first, first + 1 if first_only else end)
        for bid in settled:
            _quote(rule, inventory, auctions, outcomes, auctions.segments[i], bid, values)
        winners = rank(outcomes.scores, auctions.uniforms, first, end, auctions.slots[i], order)
        for slot in range(winners):
            outcomes.slots[order[slot]] = slot + 1
        for bid in settled:
            if outcomes.slots[bid] == 0 or outcomes.shown[bid] == 0:
                outcomes.shown[bid], outcomes.prices[bid] = 0.0, 0.0


@inlined
def interim_purchase(
    tariffs: Tariffs,
    allocation: np.ndarray,
    group: int,
    values: np.ndarray,
    probabilities: np.ndarray,
    segment: int,
) -> Purchase:
    """The bid's purchases from each level, weighted by the slot effect that it is offered for.

    Level k's weight is `allocation[k] - allocation[k + 1]`. The resulting `share` is the target.
    """
    start = tariffs.starts[group]
    target, payment, volume, value = 0.0, 0.0, 0.0, 0.0
    for k in range(tariffs.starts[group + 1] - start):
        chance = allocation[k] - allocation[k + 1]
        if chance > 0:
            bought = purchase(tariffs.menus, start + k, values, probabilities, segment)
            target += chance * bought.share
            payment += chance * bought.payment
            volume += chance * bought.volume
            value += chance * bought.value
    return Purchase(target, payment, volume, value)


@inlined
def _quote(
    rule: _Rule,
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    segment: int,
    bid: int,
    values: np.ndarray,
) -> None:
    """Set the bid's quantile and score, and the throttle and price that apply if it wins."""
    tariffs, resampling = rule.tariffs, rule.resampling
    advertiser, quality = auctions.advertisers[bid], auctions.qualities[bid]
    group, scale = group_of(tariffs, advertiser, quality), tariffs.scales[advertiser]
    start, table = tariffs.starts[group], resampling.tables[advertiser]
    levels, allocation = tariffs.starts[group + 1] - start, resampling.allocations[table]
    normalise(auctions.values, bid, inventory.click_effects, scale, values)
    bought = interim_purchase(tariffs, allocation, group, values, inventory.probabilities, segment)

    above, below, chance_above = bracket(allocation, levels, bought.share)
    rounded = above if auctions.uniforms[bid, LOTTERY] < chance_above else below
    cumulative = resampling.cumulative[table, segment, rounded]
    level, within = _draw_level(cumulative, levels, auctions.uniforms[bid, QUANTILE])
    low = tariffs.caps[start + level - 1] if level > 0 else 0.0
    high = tariffs.caps[start + level] if level < levels else 1.0
    slope = tariffs.slopes[start + level] if level < levels else 0.0
    outcomes.quantiles[bid] = low + (high - low) * within
    outcomes.scores[bid] = times(score_weight(tariffs, advertiser, quality), slope)

    outcomes.slots[bid], outcomes.shown[bid], outcomes.prices[bid] = 0, 0.0, 0.0
    if bought.share > 0:
        price = unit_price(rule.proportional, values[segment], bought)
        per_click = price * scale / inventory.click_effects[segment]
        if rule.proportional:  # rounding must not lift it above the bid
            per_click = min(per_click, auctions.values[value_row(auctions.values, bid), segment])
        outcomes.shown[bid] = resampling.throttles[table, segment, rounded]
        outcomes.prices[bid] = per_click


@inlined
def _draw_level(cumulative: np.ndarray, levels: int, draw: float) -> tuple[int, float]:
    """The level that a uniform draw falls in, and how far through that level's chance it lies."""
    level, low = 0, 0.0
    while level < levels and cumulative[level] <= draw:
        low = cumulative[level]
        level += 1
    high = cumulative[level] if level < levels else 1.0
    return level, (draw - low) / (high - low)
