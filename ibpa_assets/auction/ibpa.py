"""The published and matched rules: rank by marginal revenue, and offer a menu for each layer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ibpa_assets.auction.batch import LOTTERY, QUANTILE, Auctions, Inventory, Outcomes
from ibpa_assets.auction.ranking import layer_height, loosest_offer, rank, rank_space, times
from ibpa_assets.auction.tariffs import (
    Screens,
    Tariffs,
    first_serving,
    group_of,
    normalise,
    purchase,
    score_weight,
    screens_for,
    unit_price,
)
from ibpa_assets.compiled import inlined, lean_kernel


@dataclass(frozen=True, eq=False)
class LayeredRule:
    """With `matched`, quantiles are redrawn so as to be uniform in every segment."""

    tariffs: Tariffs
    matched: bool
    proportional: bool

    @cached_property
    def _screens(self) -> Screens:
        return screens_for(self.tariffs)

    def settle(self, stock: Inventory, auctions: Auctions, out: Outcomes, first_only: bool) -> None:
        space = np.empty(len(stock.probabilities)), rank_space(stock.slot_effects)
        options = self.matched, self.proportional, first_only
        _settle(self.tariffs, self._screens, stock, auctions, out, *options, *space)


@lean_kernel
def _settle(
    tariffs: Tariffs,
    screens: Screens,
    stock: Inventory,
    auctions: Auctions,
    out: Outcomes,
    matched: bool,
    proportional: bool,
    first_only: bool,
    values: np.ndarray,
    order: np.ndarray,
) -> None:
    for i in range(len(auctions.segments)):
        first, end, slots = auctions.offsets[i], auctions.offsets[i + 1], auctions.slots[i]
        for bid in range(first, first + 1 if first_only else end):
            _score(tariffs, screens, stock, auctions, out, matched, i, bid, values)
        ranked = rank(out.scores, auctions.uniforms, first, end, slots + 1, order)
        for slot in range(min(ranked, slots)):
            if not first_only or order[slot] == first:
                _bill(tariffs, stock, auctions, out, proportional, i, slot, ranked, order, values)


@inlined
def _score(
    tariffs: Tariffs,
    screens: Screens,
    stock: Inventory,
    auctions: Auctions,
    out: Outcomes,
    matched: bool,
    auction: int,
    bid: int,
    values: np.ndarray,
) -> None:
    advertiser, quality = auctions.advertisers[bid], auctions.qualities[bid]
    segment, group = auctions.segments[auction], group_of(tariffs, advertiser, quality)
    start, end = tariffs.starts[group], tariffs.starts[group + 1]
    normalise(auctions.values, bid, stock.click_effects, tariffs.scales[advertiser], values)
    lottery = auctions.uniforms[bid, LOTTERY]
    row = first_serving(tariffs, screens, group, values, stock.probabilities, segment, lottery)
    quantile = tariffs.caps[row] if row < end else 1.0
    if matched:
        level = tariffs.mass_starts[group] + row - start
        low = tariffs.masses[level - 1, segment] if row > start else 0.0
        high = tariffs.masses[level, segment] if row < end else 1.0
        quantile = high - auctions.uniforms[bid, QUANTILE] * (high - low)
        while row > start and tariffs.caps[row - 1] >= quantile:
            row -= 1
    slope = tariffs.slopes[row] if row < end else 0.0
    out.scores[bid] = times(score_weight(tariffs, advertiser, quality), slope)
    out.quantiles[bid], out.slots[bid], out.shown[bid], out.prices[bid] = quantile, 0, 0.0, 0.0


@inlined
def offered_row(tariffs: Tariffs, auctions: Auctions, out: Outcomes, bid: int, rival: int) -> int:
    """The loosest menu whose score still beats the rival's. A `rival` of -1 is nobody."""
    advertiser, quality = auctions.advertisers[bid], auctions.qualities[bid]
    group = group_of(tariffs, advertiser, quality)
    start, end = tariffs.starts[group], tariffs.starts[group + 1]
    weight = score_weight(tariffs, advertiser, quality)
    return loosest_offer(
        tariffs.slopes, start, end, weight, out.scores, auctions.uniforms, bid, rival
    )


@inlined
def _bill(
    tariffs: Tariffs,
    stock: Inventory,
    auctions: Auctions,
    out: Outcomes,
    proportional: bool,
    auction: int,
    slot: int,
    ranked: int,
    order: np.ndarray,
    values: np.ndarray,
) -> None:
    bid, segment, slots = order[slot], auctions.segments[auction], auctions.slots[auction]
    scale = tariffs.scales[auctions.advertisers[bid]]
    normalise(auctions.values, bid, stock.click_effects, scale, values)
    kept, withheld, charged, price, last_row = 0.0, 0.0, 0.0, -1.0, -1
    for layer in range(slot, min(ranked, slots)):
        rival = order[layer + 1] if layer + 1 < ranked else -1
        row = offered_row(tariffs, auctions, out, bid, rival)
        if row != last_row:
            share, paid, volume, worth = purchase(
                tariffs.menus, row, values, stock.probabilities, segment
            )
            last_row, price = row, -1.0
            if share > auctions.uniforms[bid, LOTTERY]:
                price = unit_price(proportional, values[segment], paid, volume, worth)
        height = layer_height(stock.slot_effects, layer, slots, ranked)
        if price >= 0:
            kept, charged = kept + height, charged + height * price
        else:
            withheld += height
    out.slots[bid] = slot + 1
    if kept > 0:
        per_click = charged * scale / (kept * stock.click_effects[segment])
        out.shown[bid] = kept / (kept + withheld) if withheld > 0 else 1.0
        out.prices[bid] = (
            min(per_click, auctions.values[bid, segment]) if proportional else per_click
        )
