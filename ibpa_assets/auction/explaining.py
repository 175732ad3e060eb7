"""An outcome and an advertiser's menus in plain values, from the kernel's own steps.

Entry fees and option prices are per impression of any segment, for a slot effect and a quality
score of 1. Segment prices are per click.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ibpa_assets.auction.batch import LOTTERY, SHOW, Auctions, Inventory, Outcomes
from ibpa_assets.auction.crowds import is_crowd
from ibpa_assets.auction.disclosure import scalar_bid
from ibpa_assets.auction.entry_fee import FeeRule
from ibpa_assets.auction.ibpa import LayeredRule, Winning, choose
from ibpa_assets.auction.open_prices import open_price, reaches_a_top
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.ranking import (
    Ranking,
    critical_row,
    layer_height,
    line_up,
    rank_auction,
    rival_for,
    score_of,
)
from ibpa_assets.auction.resampled import ResampledRule, interim_purchase
from ibpa_assets.auction.scalar import ScalarRule, least_winning_bid, step_range
from ibpa_assets.auction.storage import Engine
from ibpa_assets.auction.tariffs import (
    Purchase,
    Tariffs,
    group_of,
    normalise,
    rows_of,
    score_weight,
)
from ibpa_assets.core.compiled import kernel_of
from ibpa_assets.market import Segments
from ibpa_assets.pricing.menus import describe

_MONEY = {
    *("score", "rival_score", "next_score", "scalar_bid", "reserve", "price", "price_per_click"),
    *("entry_fee", "payment", "value_bought", "surplus", "bar"),
}
_NO_MENU: dict[str, Any] = {"level": 1, "quantile": 0.0, "score": 0.0, "entry_fee": 0.0}
# These loop over segments, and the server answers nobody else while it explains.
_normalise = kernel_of(normalise)
_choose = kernel_of(choose)
_reaches_a_top = kernel_of(reaches_a_top)
_interim_purchase = kernel_of(interim_purchase)


@dataclass(frozen=True, eq=False)
class Explanation:
    """One auction, as a batch of one, and what an engine made of it."""

    engine: Engine
    segments: Segments
    slot_effects: np.ndarray
    auction: Auctions
    outcomes: Outcomes

    def by_bid(self) -> list[dict[str, Any]]:
        """Each bid's quantile, score, slot and price, with the layers or the interim purchase."""
        outcomes, rows = self.outcomes, []
        for bid, slot in enumerate(outcomes.slots.tolist()):
            row: dict[str, Any] = {
                "quantile": float(outcomes.quantiles[bid]),
                "score": float(outcomes.scores[bid]),
                "slot": slot or None,
                "chance_shown": float(outcomes.shown[bid]),
                "shown": bool(self.auction.uniforms[bid, SHOW] < outcomes.shown[bid]),
                "price_per_click": float(outcomes.prices[bid]) if outcomes.shown[bid] else None,
                "layers": [],
            }
            if isinstance(self.engine, PositionRule):
                row |= self._position(self.engine, slot)
            elif isinstance(self.engine, FeeRule):
                row |= self._entry(self.engine, bid, slot)
            elif isinstance(self.engine, ResampledRule):
                row["interim"] = self._interim(self.engine, bid)
            elif slot:
                row["layers"] = self._layers(self.engine, bid, slot)
            if self._is_crowd:
                row["crowd"] = True
            if reserve := float(self.auction.reserves[0]):
                row.setdefault("reserve", reserve)
            rows.append(row)
        return rows

    @cached_property
    def _ranked(self) -> tuple[Ranking, int]:
        ranking = Ranking.of(self.slot_effects, self.auction)
        return ranking, rank_auction(self.outcomes.scores, self.auction, 0, ranking)

    @cached_property
    def _is_crowd(self) -> bool:
        if not isinstance(self.engine, LayeredRule):
            return False
        size, quantiles = self.engine.tables.open_prices.crowd, self.outcomes.quantiles
        tariffs = self.engine.tariffs
        return len(quantiles) >= size and is_crowd(tariffs, self.auction, quantiles, 0, size)

    def _line(self, slot: int) -> tuple[np.ndarray, int]:
        """The `Ranking.line` of a slot's winner, and its end."""
        ranking, ranked = self._ranked
        slots = int(self.auction.slots[0])
        return ranking.line, line_up(self.auction, ranking, slot - 1, ranked, slots)

    def _position(self, engine: PositionRule, slot: int) -> dict[str, Any]:
        """The reserve in force, and for a winner the next score of another advertiser."""
        reserve = max(engine.reserves[self.auction.segments[0]], self.auction.reserves[0])
        next_score = None
        if slot:
            rival = rival_for(slot - 1, *self._line(slot))
            next_score = float(score_of(self.outcomes.scores, rival))
        return {"quantile": None, "reserve": float(reserve), "next_score": next_score}

    def _entry(self, engine: FeeRule, bid: int, slot: int) -> dict[str, Any]:
        """The level that the rivals show, the reserve and the fee, and each layer's rival."""
        auction, segment = self.auction, self.auction.segments[0]
        offer, rivals = engine.offer(Inventory.of(self), auction, bid)
        reserve = engine.reserves(auction.advertisers[bid], offer.level)[segment]
        slots, owners = int(auction.slots[0]), auction.owners
        ahead = (self.outcomes.slots > 0) & (self.outcomes.slots < slot)
        own_ahead = int(np.sum(ahead & (owners == owners[bid]))) if len(owners) else 0
        heights = -np.diff(self.slot_effects[:slots], append=0.0)
        return {
            "quantile": None,
            "reserve": max(float(reserve), float(auction.reserves[0])),
            "level_from_rivals": offer.level,
            "entry_fee": offer.fee,
            "surplus": offer.surplus,
            "enters": offer.surplus >= offer.fee,
            "layers": [
                {
                    "layer": layer + 1,
                    "height": float(heights[layer]),
                    "rival_score": float(rivals[layer - own_ahead, segment]),
                }
                for layer in range(slot - 1, slots if slot else -1)
            ],
        }

    def _layers(
        self, engine: LayeredRule | ScalarRule, bid: int, slot: int
    ) -> list[dict[str, Any]]:
        """Each layer's offer. The bid's price is the mean over kept layers, by height."""
        scores, slots = self.outcomes.scores, int(self.auction.slots[0])
        (line, lined), layers = self._line(slot), []
        for layer in range(slot - 1, min(lined, slots)):
            rival = rival_for(layer, line, lined)
            row = {
                "layer": layer + 1,
                "height": float(layer_height(self.slot_effects, layer, slots, lined)),
                "rival_score": float(score_of(scores, rival)),
            }
            if isinstance(engine, ScalarRule):
                layers.append(row | self._posted_price(engine, bid, rival))
            elif self._is_crowd:
                price = row["rival_score"] / float(self.auction.qualities[bid])
                vcg = {"critical_quantile": 0.0, "menu": {}, "kept": True, "price_per_click": price}
                layers.append(row | vcg)
            else:
                layers.append(row | self._menu_offer(engine, bid, rival))
        return layers

    def _posted_price(self, engine: ScalarRule, bid: int, rival: int) -> dict[str, Any]:
        blocks, steps, auction = engine.blocks, engine.steps, self.auction
        segment, scale = auction.segments[0], steps.scales[auction.advertisers[bid]]
        price, quantile = least_winning_bid(
            engine.tables, auction, self.outcomes, segment, bid, rival
        )
        return {
            "critical_quantile": float(quantile),
            "scalar_bid": float(scalar_bid(blocks, auction.values, bid, segment)),
            "kept": True,
            "price_per_click": float(price * scale),
        }

    def _menu_offer(self, engine: LayeredRule, bid: int, rival: int) -> dict[str, Any]:
        table, auction, segments = engine.tariffs, self.auction, self.segments
        segment, advertiser, quality = (
            auction.segments[0],
            auction.advertisers[bid],
            auction.qualities[bid],
        )
        rows, weight = rows_of(table, advertiser, quality), score_weight(table, advertiser, quality)
        scores, scale = self.outcomes.scores, float(table.scales[advertiser])
        row = critical_row(table.slopes, rows, weight, scores, auction.uniforms, bid, rival)
        rule, group = engine.tables, group_of(table, advertiser, quality)
        values, rival_score = self._values(bid, scale), float(score_of(scores, rival))
        is_above = rule.is_open and _reaches_a_top(rule.open_prices, group, values)
        winner = Winning(int(group), scale * quality, is_above, auction.uniforms[bid, LOTTERY])
        offer = int(segment), int(row), rival_score
        choice = _choose(rule, Inventory.of(self), winner, offer, values, np.empty_like(values))
        has_menu, row = row >= rows[0] or not rule.is_open, max(row, rows[0])
        kept, per_click = choice.price >= 0, choice.price * scale / segments.click_effects[segment]
        layer = {
            "critical_quantile": float(table.caps[row]) if has_menu else 0.0,
            "menu": _menu(table, segments, advertiser, row) if has_menu else {},
            **_in_money(choice.bought, scale),
            "kept": kept,
            "price_per_click": float(per_click) if kept else None,
        }
        if is_above or not has_menu:
            prices = [
                open_price(rule.open_prices, group, winner.weight, t, rival_score, has_menu)
                for t in range(len(segments))
            ]
            layer["open_prices"] = _by_segment(segments, np.array(prices) * scale)
            layer["at_open_price"] = kept and not choice.from_menu
        return layer

    def _interim(self, engine: ResampledRule, bid: int) -> dict[str, float]:
        table, advertiser = engine.tariffs, self.auction.advertisers[bid]
        scale = float(table.scales[advertiser])
        bought = _interim_purchase(
            table,
            engine.resampling.allocations[engine.resampling.tables[advertiser]],
            group_of(table, advertiser, self.auction.qualities[bid]),
            self._values(bid, scale),
            self.segments.probabilities,
            self.auction.segments[0],
        )
        return {"target_allocation": float(bought.share), **_in_money(bought, scale)}

    def _values(self, bid: int, scale: float) -> np.ndarray:
        values = np.empty(len(self.segments), np.float32)
        _normalise(self.auction.values, bid, self.segments.click_effects, scale, values)
        return values


def _in_money(bought: Purchase, scale: float) -> dict[str, float]:
    return {
        "payment": float(bought.payment * scale),
        "share_bought": float(bought.volume),
        "value_bought": float(bought.value * scale),
    }


def at_level(amounts: dict[str, Any], level: float) -> dict[str, Any]:
    """A menu, or a bid's explanation, with its money multiplied by a value level."""

    def scaled(key: str, value: Any) -> Any:
        if key in ("prices", "open_prices", "least_prices", "prices_at_bar"):
            return {name: price * level for name, price in value.items()}
        if key == "discounts":
            return {name: at_level(cut, level) for name, cut in value.items()}
        if key in ("menu", "interim", "above_prior"):
            return at_level(value, level)
        if key in ("layers", "options"):
            return [at_level(each, level) for each in value]
        return value * level if key in _MONEY and value is not None else value

    return amounts if level == 1 else {key: scaled(key, value) for key, value in amounts.items()}


def price_lists(
    engine: Engine, segments: Segments, advertiser: int, quality: float
) -> list[dict[str, Any]]:
    """An advertiser's menus from the tightest to the loosest, with their quantiles and scores.

    The first also has `above_prior`, if the plan has open prices.
    """
    if isinstance(engine, ScalarRule | PositionRule | FeeRule):
        return [_reserve_prices(engine, segments, advertiser)]
    table = engine.tariffs
    weight = score_weight(table, advertiser, quality)
    menus = [
        {"level": k, "quantile": float(table.caps[row]), "score": float(weight * table.slopes[row])}
        | _menu(table, segments, advertiser, row)
        for k, row in enumerate(range(*rows_of(table, advertiser, quality)), 1)
    ]
    if isinstance(engine, LayeredRule) and engine.open_prices is not None:
        menus = menus or [_NO_MENU | {"prices": {}}]
        menus[0] |= {"above_prior": _above_prior(engine, segments, advertiser, quality)}
    return menus


def _above_prior(
    engine: LayeredRule, segments: Segments, advertiser: int, quality: float
) -> dict[str, Any]:
    """The terms of the open prices, per click.

    Against a rival's score s, a segment's is its entry in `prices_at_bar` times s / `bar`, and at
    least that in `least_prices`. If no menu beats s, the lower of the two entries is the least.
    An auction in which `crowd` advertisers have a score is VCG instead.
    """
    table, above = engine.tariffs, engine.tables.open_prices
    tops = above.tops[group_of(table, advertiser, quality)] * table.scales[advertiser]
    return {
        "least_prices": _by_segment(segments, tops),
        "prices_at_bar": _by_segment(segments, above.bar / (above.rates * quality)),
        "bar": above.bar,
        "crowd": above.crowd,
    }


def _by_segment(segments: Segments, per_impression: np.ndarray) -> dict[str, float]:
    """Per click, to the six digits that a menu's prices have."""
    per_click = (per_impression / segments.click_effects).tolist()
    return {name: float(f"{x:.6g}") for name, x in zip(segments.names, per_click, strict=True)}


def loosest_menu(
    engine: Engine, segments: Segments, advertiser: int, quality: float
) -> tuple[int, dict[str, Any]]:
    """How many menus an advertiser has, and the last of them. It is empty if there is none."""
    if isinstance(engine, ScalarRule | PositionRule | FeeRule):
        return 1, _reserve_prices(engine, segments, advertiser)
    rows = range(*rows_of(engine.tariffs, advertiser, quality))
    return len(rows), _menu(engine.tariffs, segments, advertiser, rows[-1]) if rows else {}


def _menu(table: Tariffs, segments: Segments, advertiser: int, row: int) -> dict[str, Any]:
    scale = float(table.scales[advertiser])
    return describe(table.menus, row, segments.names, scale, segments.click_effects)


def _reserve_prices(
    engine: ScalarRule | PositionRule | FeeRule, segments: Segments, advertiser: int
) -> dict[str, Any]:
    """A plan without menus has one tariff: its least bids and any fee, when there is no rival."""
    fee = 0.0
    if isinstance(engine, PositionRule):
        prices = dict(zip(segments.names, engine.reserves.tolist(), strict=True))
    elif isinstance(engine, FeeRule):
        prices = dict(zip(segments.names, engine.reserves(advertiser).tolist(), strict=True))
        fee = engine.fee_alone(segments, advertiser)
    else:
        steps, prices = engine.steps, {}
        for t, name in enumerate(segments.names):
            start, end = step_range(engine.blocks, steps, advertiser, t)
            if end > start:
                prices[name] = float(f"{steps.prices[end - 1] * steps.scales[advertiser]:.6g}")
    return {"level": 1, "quantile": 1.0, "score": 0.0, "entry_fee": fee, "prices": prices}
