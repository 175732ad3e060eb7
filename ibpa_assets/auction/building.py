"""From a market and its revenue curves to a plan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ibpa_assets.auction.adapter import Adapter, Part
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.fee_plans import best_fee_plan
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.interim_allocation import best_ladders, forecast
from ibpa_assets.auction.mechanisms import (
    BILLINGS,
    GSP_TUNED,
    PLAN_RULES,
    RULES,
    mechanisms_where,
    scalar_mechanism,
)
from ibpa_assets.auction.open_prices import open_prices_for
from ibpa_assets.auction.plan import Plan
from ibpa_assets.auction.plan_parts import (
    best_earning,
    for_contexts,
    listing,
    routed,
    todays_branch,
)
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.resampled import ResampledRule, resampling_for
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.auction.tariffs import pooled_tariffs, tariffs_by_prior
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import InputError, require_choice
from ibpa_assets.market import Market, Partition
from ibpa_assets.market.information import require_feasible, view
from ibpa_assets.market.pricing_rules import pricing_rule
from ibpa_assets.pricing import CurveSettings, RevenueCurve, fit_curves
from ibpa_assets.pricing.fitting import POPULATION, curve_keys
from ibpa_assets.pricing.settings import CAPS

_TRIAL_AUCTIONS = 200_000  # on which the scalar rule chooses its disclosure


def needed_curves(market: Market, rule: str, caps: str | None = None) -> list[str]:
    """The keys of the curves that a rule is built from."""
    require_choice("rule", rule, RULES)
    caps = caps or ("average" if rule == "published" else "matched")
    require_choice("caps", caps, CAPS)
    if rule in ("scalar", "vcg-fee"):
        return []
    if rule == "published":
        return curve_keys(market, caps)
    if caps == "average" and (rule == "matched" or market.bidders):
        raise InputError(f"the {rule} rule cannot use average caps here", "Use matched caps.")
    return [POPULATION] if market.bidders else curve_keys(market, caps)


def build_plan(
    market: Market,
    rule: str = "matched",
    *,
    curves: Mapping[str, RevenueCurve] | None = None,
    settings: CurveSettings | None = None,
    billing: str | None = None,
    caps: str | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> Plan:
    """The plan for a market.

    Args:
        rule: "matched", "published", "resampled", "vcg-fee", or "scalar" for OPT-SB under the
            better of full and null disclosure.
        curves: Curves that are already fitted, by key. The rest are fitted with `settings`.
        billing: "proportional" or "flat". The published rule bills flat unless told otherwise.
        caps: "average" or "matched", to fit other curves than those that the rule is meant for.
    """
    keys, settings = needed_curves(market, rule, caps), settings or CurveSettings()
    billing = billing or PLAN_RULES[rule].billing
    require_choice("billing", billing, BILLINGS)
    if rule == "scalar":
        disclosures = market.segments.full, market.segments.null
        plans = [scalar_plan(market, disclosure, settings, seed) for disclosure in disclosures]
        return best_earning(market, plans, _TRIAL_AUCTIONS, seed)
    if rule == "vcg-fee":
        return best_fee_plan(market, billing, seed)
    by_key = dict(curves or {})
    missing = [key for key in keys if key not in by_key]
    by_key |= fit_curves(market, settings, seed, run_tasks, missing)
    fitted = [by_key[key] for key in keys]

    weight = fitted[0].settings.utility_weight
    if rule == "matched":
        ladders = best_ladders(market, [curve.nested for curve in fitted], weight)
    else:
        ladders = [curve.ladder for curve in fitted]
    if keys == [POPULATION]:
        tariffs = pooled_tariffs(market, ladders[0], fitted[0].groups, weight)
        priors = fitted[0].groups.priors
    else:
        tariffs = tariffs_by_prior(market, ladders, weight)
        priors = np.arange(len(market.priors))
    open_prices = open_prices_for(market, tariffs, priors) if rule == "matched" else None
    proportional = billing == "proportional"
    engine = (
        ResampledRule(tariffs, resampling_for(market, fitted), proportional)
        if rule == "resampled"
        else LayeredRule(tariffs, rule == "matched", proportional, open_prices)
    )
    # The curves forecast nothing where quantiles are not uniform, as under the published rule.
    is_uniform = rule != "published" and not market.has_levels
    expected = forecast(market, ladders, weight) if is_uniform else None
    (mechanism,) = mechanisms_where(rule=rule)
    plan = Plan(rule, billing, *listing(market), engine, weight, expected, mechanism)
    return for_contexts(plan, market)


def scalar_plan(market: Market, disclosure: Partition, settings: CurveSettings, seed: int) -> Plan:
    """OPT-SB under a disclosure. A winner pays the least that it could have bid, layer by layer."""
    engine = ScalarRule.optimal(market, disclosure, settings, seed)
    mechanism = scalar_mechanism(len(disclosure), len(market.segments))
    plan = Plan("scalar", "flat", *listing(market), engine, mechanism=mechanism)
    return for_contexts(plan, market)


def todays_plan(market: Market) -> Plan:
    """Today's auction, to serve. Where reserves vary within a segment, it has the lowest."""
    return _position_plan(market, market.lowest_reserves, pricing_rule(market.pricing).logged_name)


def tuned_plan(market: Market, reserves: np.ndarray) -> Plan:
    """What `with_raised_reserves` simulates, to serve."""
    if market.contexts is None:
        return _position_plan(market, reserves, GSP_TUNED)
    places = np.append(np.zeros(len(market.contexts), np.int64), 1)
    today = _position_plan(market, market.lowest_reserves, GSP_TUNED)
    plan = routed(today, market, [todays_branch(market)], places)
    assert plan.contexts is not None
    return replace(plan, contexts=replace(plan.contexts, reserves=np.array(reserves, float)))


def _position_plan(market: Market, reserves: np.ndarray, mechanism: str) -> Plan:
    """It prices everyone alike, so it admits a newcomer even if the market describes none."""
    segments, slot_effects, names, qualities = listing(market)
    if market.newcomer is None:
        qualities = np.append(qualities, market.shares @ qualities)
    engine = PositionRule(np.array(reserves, float), market.pricing)
    listed = segments, slot_effects, names, qualities
    return Plan(market.pricing, "flat", *listed, engine, mechanism=mechanism)


def partitioned(
    market: Market,
    rule: str,
    information: Partition,
    disclosure: Partition,
    settings: CurveSettings,
    billing: str | None = None,
    seed: int = 0,
) -> Mechanism:
    """IBPA that tells only blocks of `information` apart, with a plan for each disclosed block."""
    require_feasible(market.segments, information, disclosure)
    averaging, everyone = market.segments.averaging(information), np.arange(len(market.everyone))
    parts = []
    for block in range(len(disclosure)):
        inside = disclosure.block_of == block
        blocks = np.unique(information.block_of[inside])
        sub_market = view(market, information, blocks, settings.block_draws, seed)
        plan = build_plan(sub_market, rule, settings=settings, billing=billing, seed=seed)
        segments = np.where(inside, np.searchsorted(blocks, information.block_of), -1)
        parts.append(Part(plan, segments, everyone, averaging[:, blocks], len(plan.slot_effects)))
    return Adapter(parts)
