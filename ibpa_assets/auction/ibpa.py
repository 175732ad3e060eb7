"""The published and matched rules: rank by marginal revenue, and offer a menu for each layer.

These are the three steps of the paper's section "Marginal Revenue Approach":

1. A bid's quantile is the cap of the first menu that serves it in the segment on sale. The matched
   rule instead draws it uniformly from the mass that this menu adds in that segment.
2. Bids are ranked by the marginal revenue at their quantiles.
3. For each of its layers, a winner is offered the menu at its critical quantile. A layer that it
   does not buy is withheld and not charged.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import LOTTERY, QUANTILE, Auctions, Inventory, Outcomes, value_row
from ibpa_assets.auction.quantiles import Screens, first_serving, screens_for
from ibpa_assets.auction.ranking import (
    critical_row,
    layer_height,
    rank,
    rank_space,
    rival_for,
    times,
)
from ibpa_assets.auction.tariffs import (
    Tariffs,
    group_of,
    normalise,
    purchase,
    rows_of,
    score_weight,
    unit_price,
)
from ibpa_assets.core.compiled import inlined, lean_kernel

_DECLINED = -1.0  # in place of a layer's price


@dataclass(frozen=True, eq=False)
class LayeredRule:
    """The engine of a published or matched plan.

    Attributes:
        matched: Whether quantiles are redrawn so as to be uniform in every segment.
        proportional: Whether billing is in proportion to the bid, or flat.
    """

    tariffs: Tariffs
    matched: bool
    proportional: bool

    @cached_property
    def _rule(self) -> _Rule:
        return _Rule(self.tariffs, screens_for(self.tariffs), self.matched, self.proportional)

    def settle(
        self, inventory: Inventory, auctions: Auctions, outcomes: Outcomes, first_only: bool
    ) -> None:
        """Fill `outcomes`. With `first_only`, only each auction's first bid is settled anew."""
        values = np.empty(len(inventory.probabilities), np.float32)
        order = rank_space(inventory.slot_effects)
        _settle(self._rule, inventory, auctions, outcomes, first_only, values, order)


class _Rule(NamedTuple):
    """A `LayeredRule` as the kernels take it."""

    tariffs: Tariffs
    screens: Screens
    matched: bool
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
        segment, slots = auctions.segments[i], auctions.slots[i]
        for bid in range(first, first + 1 if first_only else end):
            _score(rule, inventory, auctions, outcomes, segment, bid, values)
        ranked = rank(outcomes.scores, auctions.uniforms, first, end, slots + 1, order)
        for slot in range(min(ranked, slots)):
            if not first_only or order[slot] == first:
                _bill(rule, inventory, auctions, outcomes, (i, slot, ranked), order, values)


@inlined
def _score(
    rule: _Rule,
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    segment: int,
    bid: int,
    values: np.ndarray,
) -> None:
    """Set the bid's quantile and score, and clear the rest of its outcome."""
    tariffs = rule.tariffs
    advertiser, quality = auctions.advertisers[bid], auctions.qualities[bid]
    group = group_of(tariffs, advertiser, quality)
    start, end = tariffs.starts[group], tariffs.starts[group + 1]
    scale, value = (
        tariffs.scales[advertiser],
        auctions.values[value_row(auctions.values, bid), segment],
    )
    row = end
    if value * inventory.click_effects[segment] >= scale * rule.screens.floors[group, segment]:
        normalise(auctions.values, bid, inventory.click_effects, scale, values)
        lottery = auctions.uniforms[bid, LOTTERY]
        row = first_serving(tariffs, rule.screens, group, values, inventory, segment, lottery)
    quantile = tariffs.caps[row] if row < end else 1.0
    if rule.matched:
        level = tariffs.mass_starts[group] + row - start
        low = tariffs.masses[level - 1, segment] if row > start else 0.0
        high = tariffs.masses[level, segment] if row < end else 1.0
        quantile = high - auctions.uniforms[bid, QUANTILE] * (high - low)
        # This segment may use less than the cap, which puts the quantile in a tighter level.
        while row > start and tariffs.caps[row - 1] >= quantile:
            row -= 1
    slope = tariffs.slopes[row] if row < end else 0.0
    outcomes.scores[bid] = times(score_weight(tariffs, advertiser, quality), slope)
    outcomes.quantiles[bid] = quantile
    outcomes.slots[bid], outcomes.shown[bid], outcomes.prices[bid] = 0, 0.0, 0.0


@inlined
def _bill(
    rule: _Rule,
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    place: tuple[int, int, int],
    order: np.ndarray,
    values: np.ndarray,
) -> None:
    """Set one winner's slot, its chance of being shown, and its price per click.

    It is shown with the chance kept / (kept + withheld), where each is a sum of layers' heights.
    Its price is the mean of the kept layers' prices, weighted by height.

    Args:
        place: The auction, the winner's slot (from 0), and the length of `order`.
    """
    auction, slot, ranked = place
    tariffs, probabilities = rule.tariffs, inventory.probabilities
    bid, segment, slots = order[slot], auctions.segments[auction], auctions.slots[auction]
    advertiser, quality = auctions.advertisers[bid], auctions.qualities[bid]
    scale, weight = tariffs.scales[advertiser], score_weight(tariffs, advertiser, quality)
    rows = rows_of(tariffs, advertiser, quality)
    normalise(auctions.values, bid, inventory.click_effects, scale, values)
    kept, withheld, charged = 0.0, 0.0, 0.0
    price, priced_row = _DECLINED, -1
    for layer in range(slot, min(ranked, slots)):
        rival, scores = rival_for(layer, order, ranked), outcomes.scores
        row = critical_row(tariffs.slopes, rows, weight, scores, auctions.uniforms, bid, rival)
        if row != priced_row:
            bought = purchase(tariffs.menus, row, values, probabilities, segment)
            price, priced_row = _DECLINED, row
            if bought.share > auctions.uniforms[bid, LOTTERY]:
                price = unit_price(rule.proportional, values[segment], bought)
        height = layer_height(inventory.slot_effects, layer, slots, ranked)
        if price >= 0:
            kept += height
            charged += height * price
        else:
            withheld += height
    outcomes.slots[bid] = slot + 1
    if kept > 0:
        per_click = charged * scale / (kept * inventory.click_effects[segment])
        if rule.proportional:  # rounding must not lift it above the bid
            per_click = min(per_click, auctions.values[value_row(auctions.values, bid), segment])
        outcomes.shown[bid] = kept / (kept + withheld) if withheld > 0 else 1.0
        outcomes.prices[bid] = per_click
