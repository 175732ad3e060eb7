"""From a market and its revenue curves to a plan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ibpa_assets.auction.adapter import Adapter, Part
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.interim_allocation import best_ladders, forecast
from ibpa_assets.auction.plan import Plan
from ibpa_assets.auction.resampled import ResampledRule, resampling_for
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.auction.tariffs import own_tariffs, pooled_tariffs
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Partition, Segments
from ibpa_assets.market.information import require_feasible, view
from ibpa_assets.pricing import CurveSettings, RevenueCurve, fit_curves
from ibpa_assets.pricing.fitting import POPULATION, curve_keys
from ibpa_assets.pricing.settings import CAPS, require_choice
from ibpa_assets.tasks import RunTasks, run_serially

RULES = ("matched", "published", "resampled", "scalar")
BILLINGS = ("proportional", "flat")
_STREAM, _TRIAL_AUCTIONS = 11, 200_000


def needed_curves(market: Market, rule: str, caps: str | None = None) -> list[str]:
    """The keys of the curves that a rule is built from."""
    require_choice("rule", rule, RULES)
    require_choice("caps", caps := caps or ("average" if rule == "published" else "matched"), CAPS)
    if rule == "scalar":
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
    """The plan for a market. Whatever `curves` lacks is fitted with `settings`.

    The published rule bills flat and the others proportionally, unless `billing` says otherwise.
    The rule "scalar" is OPT-SB under the better of full and null disclosure.
    """
    keys, settings = needed_curves(market, rule, caps), settings or CurveSettings()
    billing = billing or ("flat" if rule == "published" else "proportional")
    require_choice("billing", billing, BILLINGS)
    if rule == "scalar":
        disclosures = market.segments.full, market.segments.null
        return _best_earning(
            market, [scalar_plan(market, d, settings, seed) for d in disclosures], seed
        )
    known = dict(curves or {})
    known |= fit_curves(
        market, settings, seed, run_tasks, [key for key in keys if key not in known]
    )
    own = [known[key] for key in keys]
    weight, ladders = own[0].settings.utility_weight, [curve.ladder for curve in own]
    if rule == "matched":
        ladders = best_ladders(market, [curve.nested for curve in own], weight)
    if keys == [POPULATION]:
        tariffs = pooled_tariffs(market, ladders[0], own[0].groups, weight)
    else:
        tariffs = own_tariffs(market, ladders, weight)
    proportional = billing == "proportional"
    engine = (
        ResampledRule(tariffs, resampling_for(market, own), proportional)
        if rule == "resampled"
        else LayeredRule(tariffs, rule == "matched", proportional)
    )
    expected = None if rule == "published" else forecast(market, ladders, weight)
    return Plan(rule, billing, *_listing(market), engine, weight, expected)


def scalar_plan(market: Market, disclosure: Partition, settings: CurveSettings, seed: int) -> Plan:
    """OPT-SB under a disclosure. A winner pays the least that it could have bid, layer by layer."""
    engine = ScalarRule.optimal(market, disclosure, settings, seed)
    return Plan("scalar", "flat", *_listing(market), engine)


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
        seen = view(market, information, blocks, settings.block_draws, seed)
        plan = build_plan(seen, rule, settings=settings, billing=billing, seed=seed)
        segments = np.where(inside, np.searchsorted(blocks, information.block_of), -1)
        parts.append(Part(plan, segments, everyone, averaging[:, blocks], len(plan.slot_effects)))
    return Adapter(parts)


def _listing(market: Market) -> tuple[Segments, np.ndarray, tuple[str, ...], np.ndarray]:
    names = tuple(advertiser.name for advertiser in market.advertisers)
    return market.segments, market.slot_effects, names, market.qualities


def _best_earning(market: Market, plans: Sequence[Plan], seed: int) -> Plan:
    sampler, rng = AuctionSampler(market), np.random.default_rng([seed, _STREAM])
    revenues, effects = np.zeros(len(plans)), np.append(0.0, market.slot_effects)
    for size in sampler.batches(_TRIAL_AUCTIONS):
        auctions = sampler.draw(size, rng)
        rates = market.segments.click_effects[auctions.segments].repeat(np.diff(auctions.offsets))
        for i, plan in enumerate(plans):
            out = plan.run(auctions)
            revenues[i] += np.sum(rates * auctions.qualities * effects[out.slots] * out.prices)
    return plans[int(revenues.argmax())]
