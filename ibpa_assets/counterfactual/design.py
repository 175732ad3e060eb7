"""Each mechanism of a study, fitted to a market."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name

from ibpa_assets.auction import build_plan, needed_curves
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.mechanisms import MECHANISM_TABLE, PLAN_RULES, MechanismEntry
from ibpa_assets.budgets import pace
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual.comparison import Comparison
from ibpa_assets.counterfactual.designers import DesignRequest
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.study import Study
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings, RevenueCurve, fit_curves
from ibpa_assets.robust.outcomes import simulated_forecast

_BISECTIONS = 7  # each refits the curves; seven place the weight on utility within 1/128


def compare(
    market: Market, study: Study | None = None, seed: int = 0, run_tasks: RunTasks = run_serially
) -> Comparison:
    """Design every mechanism of the study, and simulate them all on the same auctions.

    Advertisers with budgets pace their bids under each mechanism.
    """
    study = study or Study()
    mechanisms = design_mechanisms(market, study, seed, run_tasks=run_tasks)
    mechanisms = pace(market, mechanisms, study.auctions, seed, run_tasks)
    return simulate(market, mechanisms, study.auctions, seed, run_tasks)


def design_mechanisms(
    market: Market,
    study: Study,
    seed: int = 0,
    *,
    curves: Mapping[str, RevenueCurve] | None = None,
    run_tasks: RunTasks = run_serially,
) -> dict[str, Mechanism]:
    """The mechanisms by name. IBPA and OPT-SB are plans, unless partitions split them.

    Of `curves`, those with the study's weight on utility are used, and the rest are fitted.
    """
    entries = [MECHANISM_TABLE[name] for name in study.mechanism_names(market)]
    one_plan = study.needs_one_plan(market)
    if study.utility_floor and not one_plan:
        raise InputError("a utility floor needs full information and no disclosure")
    settings = meeting_floor(market, study.curves, study.utility_floor, seed)

    fitted = {
        key: curve
        for key, curve in (curves or {}).items()
        if curve.settings.utility_weight == settings.utility_weight
    }
    needs = {entry.name: _curve_keys(market, entry) if one_plan else [] for entry in entries}
    missing = [key for keys in needs.values() for key in keys if key not in fitted]
    fitted |= fit_curves(market, settings, seed, run_tasks, missing)

    tasks = []
    for entry in entries:
        its_curves = {key: fitted[key] for key in needs[entry.name]}
        request = DesignRequest(entry, market, study, settings, its_curves, seed)
        tasks.append(partial(resolve_name(entry.designer), request))
    designed = run_tasks(tasks, "Designing mechanisms")
    return {entry.name: mechanism for entry, mechanism in zip(entries, designed, strict=True)}


def meeting_floor(
    market: Market, settings: CurveSettings, floor: float | None, seed: int = 0
) -> CurveSettings:
    """The settings with the least weight on utility that leaves advertisers `floor` an auction.

    Plans maximise revenue + weight * utility, so the weight is the floor's Lagrange multiplier.
    Utility rises with it, and it is found by bisection on the matched rule's forecast.
    """

    def utility(weight: float) -> float:
        plan = build_plan(market, settings=replace(settings, utility_weight=weight), seed=seed)
        _, advertiser_utility = plan.forecast or simulated_forecast(market, plan, seed)
        return advertiser_utility

    low, high = settings.utility_weight, 1.0
    if not floor or utility(low) >= floor:
        return settings
    if (most := utility(high)) < floor:
        cause = f"no plan leaves advertisers {floor:g} an auction"
        raise InputError(cause, f"The plan that maximises total welfare leaves them {most:.4g}.")
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if utility(middle) >= floor:
            high = middle
        else:
            low = middle
    return replace(settings, utility_weight=high)


def _curve_keys(market: Market, entry: MechanismEntry) -> list[str]:
    return needed_curves(market, PLAN_RULES[entry.rule].engine) if entry.rule else []
