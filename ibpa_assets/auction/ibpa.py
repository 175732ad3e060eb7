"""The published and matched rules: rank by marginal revenue, and offer a menu for each layer.

These are the three steps of the paper's section "Marginal Revenue Approach":

1. A bid's quantile is the cap of the first menu that serves it in the segment on sale. The matched
   rule instead draws it uniformly from the mass that this menu adds in that segment.
2. Bids are ranked by the marginal revenue at their quantiles.
3. For each of its layers, a winner is offered the menu at its critical quantile. A layer that it
   does not buy is withheld and not charged.

Above the prior the matched rule goes on with `open_prices`, and in `crowds` it gives way to VCG.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import LOTTERY, QUANTILE, Auctions, Inventory, Outcomes, value_row
from ibpa_assets.auction.crowds import is_crowd, settle_crowd
from ibpa_assets.auction.open_prices import (
    OpenPrices,
    no_open_prices,
    open_price,
    reaches_a_top,
    value_score,
)
from ibpa_assets.auction.quantiles import Screens, first_serving, screens_for
from ibpa_assets.auction.ranking import (
    Ranking,
    critical_row,
    layer_height,
    line_up,
    rank_auction,
    rival_for,
    score_of,
    times,
)
from ibpa_assets.auction.tariffs import (
    Purchase,
    Tariffs,
    group_of,
    normalise,
    normalised,
    purchase,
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
        open_prices: None if all bids above the tightest menu tie, as under the published rule and
            in plans that earlier releases stored.
    """

    tariffs: Tariffs
    matched: bool
    proportional: bool
    open_prices: OpenPrices | None = None

    @cached_property
    def tables(self) -> LayeredTables:
        tariffs, is_open = self.tariffs, self.open_prices is not None
        above = self.open_prices or no_open_prices(tariffs)
        screens = screens_for(tariffs)
        return LayeredTables(tariffs, screens, above, is_open, self.matched, self.proportional)

    def settle(
        self, inventory: Inventory, auctions: Auctions, outcomes: Outcomes, first_only: bool
    ) -> None:
        """Fill `outcomes`. With `first_only`, only each auction's first bid is settled anew."""
        values = np.empty(len(inventory.probabilities), np.float32)
        space = _Space(values, np.empty_like(values), Ranking.of(inventory.slot_effects, auctions))
        _settle(self.tables, inventory, auctions, outcomes, first_only, space)


class LayeredTables(NamedTuple):
    """A `LayeredRule` as the kernels take it."""

    tariffs: Tariffs
    screens: Screens
    open_prices: OpenPrices
    is_open: bool
    matched: bool
    proportional: bool


class _Space(NamedTuple):
    """Workspace."""

    values: np.ndarray  # [segments] one bid, normalised
    capped: np.ndarray  # [segments] see `choose`
    ranking: Ranking


class Winning(NamedTuple):
    """What a winner's choices depend on, besides its values."""

    group: int
    weight: float  # scale times quality
    is_above: bool  # whether it `reaches_a_top`
    lottery: float


class Choice(NamedTuple):
    """What a winner does with one layer's offer. Money is in the menus' units."""

    price: float  # per impression of the segment on sale, or negative if the layer is withheld
    from_menu: bool  # and not at the open price
    bought: Purchase  # from the menu


@lean_kernel
def _settle(
    rule: LayeredTables,
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    first_only: bool,
    space: _Space,
) -> None:
    crowd = rule.open_prices.crowd
    for i in range(len(auctions.segments)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        segment, slots = auctions.segments[i], auctions.slots[i]
        is_large = end - first >= crowd
        for bid in range(first, first + 1 if first_only and not is_large else end):
            _score(rule, inventory, auctions, outcomes, segment, bid, space.values)
        if is_large and is_crowd(rule.tariffs, auctions, outcomes.quantiles, i, crowd):
            settle_crowd(inventory.slot_effects, auctions, outcomes, i, space.ranking)
            continue
        ranked = rank_auction(outcomes.scores, auctions, i, space.ranking)
        for slot in range(min(ranked, slots)):
            if not first_only or is_large or space.ranking.order[slot] == first:
                lined = line_up(auctions, space.ranking, slot, ranked, slots)
                _bill(rule, inventory, auctions, outcomes, (i, slot, lined), space)


@inlined
def _score(
    rule: LayeredTables,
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
    score = times(score_weight(tariffs, advertiser, quality), slope)
    if rule.is_open:
        own = normalised(value, inventory.click_effects[segment], 1 / scale)
        weight = times(scale, quality)
        score = max(score, value_score(rule.open_prices, group, weight, segment, own))
    outcomes.scores[bid] = score
    outcomes.quantiles[bid] = quantile
    outcomes.slots[bid], outcomes.shown[bid], outcomes.prices[bid] = 0, 0.0, 0.0


@inlined
def _bill(
    rule: LayeredTables,
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    place: tuple[int, int, int],
    space: _Space,
) -> None:
    """Set one winner's slot, its chance of being shown, and its price per click.

    It is shown with the chance kept / (kept + withheld), where each is a sum of layers' heights.
    Its price is the mean of the kept layers' prices, weighted by height.

    Args:
        place: The auction, the winner's slot (from 0), and the end of its `Ranking.line`.
    """
    auction, slot, lined = place
    tariffs, line, values, scores = rule.tariffs, space.ranking.line, space.values, outcomes.scores
    bid, segment, slots = line[slot], auctions.segments[auction], auctions.slots[auction]
    advertiser, quality = auctions.advertisers[bid], auctions.qualities[bid]
    scale, weight = tariffs.scales[advertiser], score_weight(tariffs, advertiser, quality)
    group = group_of(tariffs, advertiser, quality)
    rows = tariffs.starts[group], tariffs.starts[group + 1]
    normalise(auctions.values, bid, inventory.click_effects, scale, values)
    is_above = rule.is_open and reaches_a_top(rule.open_prices, group, values)
    winner = Winning(group, times(scale, quality), is_above, auctions.uniforms[bid, LOTTERY])
    kept, withheld, charged = 0.0, 0.0, 0.0
    price, priced_row = _DECLINED, -1
    for layer in range(slot, min(lined, slots)):
        rival = rival_for(layer, line, lined)
        row = critical_row(tariffs.slopes, rows, weight, scores, auctions.uniforms, bid, rival)
        if row != priced_row or is_above or row < rows[0]:  # or else the offer is the last layer's
            offer = segment, row, score_of(scores, rival)
            price = choose(rule, inventory, winner, offer, values, space.capped).price
            priced_row = row
        height = layer_height(inventory.slot_effects, layer, slots, lined)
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


@inlined
def choose(
    rule: LayeredTables,
    inventory: Inventory,
    winner: Winning,
    offer: tuple[int, int, float],
    values: np.ndarray,
    capped: np.ndarray,
) -> Choice:
    """The best use of one layer's menu and open prices, for a bid with these normalised `values`.

    A segment from the menu is worth no more than its open price, which would buy it too. So the bid
    chooses from the menu with its values capped at the open prices, and buys what is left at those.

    Args:
        offer: The segment on sale, the `critical_row`, and the rival's score.
        capped: Workspace. Shape [segments].
    """
    (segment, row, rival_score), above = offer, rule.open_prices
    group, weight, value = winner.group, winner.weight, np.float64(values[segment])
    first = rule.tariffs.starts[group]
    if row < first and rule.is_open:
        least = open_price(above, group, weight, segment, rival_score, False)
        return Choice(min(least, value), False, Purchase(0.0, 0.0, 0.0, 0.0))
    row = max(row, first)  # equal tie draws can leave a winner that beats nobody
    price = _DECLINED
    if winner.is_above:
        for t in range(len(values)):
            capped[t] = min(values[t], open_price(above, group, weight, t, rival_score, True))
        least = open_price(above, group, weight, segment, rival_score, True)
        price, values = least if value >= least else _DECLINED, capped
    bought = purchase(rule.tariffs.menus, row, values, inventory.probabilities, segment)
    if bought.share > winner.lottery:
        return Choice(unit_price(rule.proportional, values[segment], bought), True, bought)
    return Choice(price, False, bought)
