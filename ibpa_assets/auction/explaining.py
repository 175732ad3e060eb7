"""An outcome and an advertiser's menus in plain values, from the kernel's own steps.

Entry fees and option prices are per impression of any segment, for a slot effect and a quality
score of 1. Segment prices are per click.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ibpa_assets.auction.batch import LOTTERY, SHOW, Auctions, Outcomes
from ibpa_assets.auction.disclosure import scalar_bid
from ibpa_assets.auction.ibpa import offered_row
from ibpa_assets.auction.ranking import layer_height, rank, rank_space
from ibpa_assets.auction.resampled import ResampledRule, interim_purchase
from ibpa_assets.auction.scalar import ScalarRule, offered_step, step_range
from ibpa_assets.auction.tariffs import (
    Tariffs,
    group_of,
    normalise,
    purchase,
    score_weight,
    unit_price,
)
from ibpa_assets.pricing.menus import describe

if TYPE_CHECKING:
    from ibpa_assets.auction.plan import Plan


def explain(plan: Plan, auction: Auctions, out: Outcomes) -> list[dict[str, Any]]:
    size, slots, order = len(out.slots), int(auction.slots[0]), rank_space(plan.slot_effects)
    ranked = rank(out.scores, auction.uniforms, 0, size, slots + 1, order)
    steps = []
    for bid, slot in enumerate(out.slots.tolist()):
        step: dict[str, Any] = {
            "quantile": float(out.quantiles[bid]),
            "score": float(out.scores[bid]),
            "slot": slot or None,
            "chance_shown": float(out.shown[bid]),
            "shown": bool(auction.uniforms[bid, SHOW] < out.shown[bid]),
            "price_per_click": float(out.prices[bid]) if out.shown[bid] else None,
            "layers": [],
        }
        if isinstance(plan.engine, ResampledRule):
            step["interim"] = _interim(plan, plan.engine, auction, bid)
        for layer in range(slot - 1, min(ranked, slots)) if slot and "interim" not in step else ():
            rival = int(order[layer + 1]) if layer + 1 < ranked else -1
            common = {
                "layer": layer + 1,
                "height": layer_height(plan.slot_effects, layer, slots, ranked),
                "rival_score": float(out.scores[rival]) if rival >= 0 else 0.0,
            }
            step["layers"].append(common | _offer(plan, auction, out, bid, rival))
        steps.append(step)
    return steps


def _offer(plan: Plan, auction: Auctions, out: Outcomes, bid: int, rival: int) -> dict[str, Any]:
    """What one layer was offered at. The bid's price is the mean over kept layers, by height."""
    engine, segment, advertiser = plan.engine, auction.segments[0], auction.advertisers[bid]
    if isinstance(engine, ScalarRule):
        step = offered_step(engine.blocks, engine.steps, auction, out, segment, bid, rival)
        return {
            "critical_quantile": float(engine.steps.shares[step]),
            "scalar_bid": scalar_bid(engine.blocks, auction.values, bid, segment),
            "kept": True,
            "price_per_click": float(engine.steps.prices[step] * engine.steps.scales[advertiser]),
        }
    table, effects = engine.tariffs, plan.segments.click_effects
    row, scale = offered_row(table, auction, out, bid, rival), float(table.scales[advertiser])
    values = _normalised(plan, auction, bid, scale)
    share, *totals = purchase(table.menus, row, values, plan.segments.probabilities, segment)
    kept = bool(share > auction.uniforms[bid, LOTTERY])
    price = unit_price(engine.proportional, values[segment], *totals) if kept else None
    return {
        "critical_quantile": float(table.caps[row]),
        "menu": describe(table.menus, row, plan.segments.names, scale, effects),
        **_totals(scale, *totals),
        "kept": kept,
        "price_per_click": None if price is None else float(price * scale / effects[segment]),
    }


def _interim(plan: Plan, engine: ResampledRule, auction: Auctions, bid: int) -> dict[str, float]:
    table, advertiser = engine.tariffs, auction.advertisers[bid]
    scale = float(table.scales[advertiser])
    target, *totals = interim_purchase(
        table,
        engine.resampling.allocations[engine.resampling.tables[advertiser]],
        group_of(table, advertiser, auction.qualities[bid]),
        _normalised(plan, auction, bid, scale),
        plan.segments.probabilities,
        auction.segments[0],
    )
    return {"target_allocation": target, **_totals(scale, *totals)}


def _normalised(plan: Plan, auction: Auctions, bid: int, scale: float) -> np.ndarray:
    values = np.empty(len(plan.segments))
    normalise(auction.values, bid, plan.segments.click_effects, scale, values)
    return values


def _totals(scale: float, paid: float, volume: float, worth: float) -> dict[str, float]:
    return {"payment": paid * scale, "share_bought": volume, "value_bought": worth * scale}


def tariffs(plan: Plan, advertiser: int, quality: float) -> list[dict[str, Any]]:
    if isinstance(plan.engine, ScalarRule):
        return _reserve_prices(plan, plan.engine, advertiser)
    table: Tariffs = plan.engine.tariffs
    group, weight = group_of(table, advertiser, quality), score_weight(table, advertiser, quality)
    units = plan.segments.names, float(table.scales[advertiser]), plan.segments.click_effects
    return [
        {"level": k, "quantile": float(table.caps[row]), "score": float(weight * table.slopes[row])}
        | describe(table.menus, row, *units)
        for k, row in enumerate(range(*table.starts[group : group + 2]), 1)
    ]


def _reserve_prices(plan: Plan, engine: ScalarRule, advertiser: int) -> list[dict[str, Any]]:
    """A scalar plan has no menus. Its one tariff is what a bidder without rivals pays."""
    steps, prices = engine.steps, {}
    for t, name in enumerate(plan.segments.names):
        start, end = step_range(engine.blocks, steps, advertiser, t)
        if end > start:
            prices[name] = float(
                np.format_float_scientific(steps.prices[end - 1] * steps.scales[advertiser], 5)
            )
    return [{"level": 1, "quantile": 1.0, "score": 0.0, "entry_fee": 0.0, "prices": prices}]
