"""Each mechanism of a study, fitted to a market."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from ibpa_assets.auction import Gsp, build_plan, needed_curves
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.building import partitioned, scalar_plan
from ibpa_assets.counterfactual.comparison import Comparison
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.study import LOGGED, RULE_OF, Study
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings, RevenueCurve, fit_curves
from ibpa_assets.tasks import RunTasks, run_serially

_FLOOR_STEPS = 7


def compare(
    market: Market, study: Study | None = None, seed: int = 0, run_tasks: RunTasks = run_serially
) -> Comparison:
    """Design every mechanism of the study, and simulate them all on the same auctions."""
    study = study or Study()
    mechanisms = design_mechanisms(market, study, seed, run_tasks=run_tasks)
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
    names, (information, disclosure) = study.mechanism_names(market), study.partitions(market)
    whole = len(information) == len(market.segments) and len(disclosure) == 1
    if study.utility_floor and not whole:
        raise InputError("a utility floor needs full information and no disclosure")
    settings = meeting_floor(market, study.curves, study.utility_floor, seed)
    known = {
        key: curve
        for key, curve in (curves or {}).items()
        if curve.settings.utility_weight == settings.utility_weight
    }
    needs = {n: needed_curves(market, RULE_OF[n]) for n in names if n in RULE_OF and whole}
    missing = [key for keys in needs.values() for key in keys if key not in known]
    known |= fit_curves(market, settings, seed, run_tasks, missing)

    def task(name: str) -> Callable[[], Mechanism]:
        if name in needs:
            own = {key: known[key] for key in needs[name]}
            return partial(build_plan, market, RULE_OF[name], curves=own, billing=study.billing)
        if name in RULE_OF:
            regime = information, disclosure, settings, study.billing, seed
            return partial(partitioned, market, RULE_OF[name], *regime)
        if name == LOGGED:
            return partial(Gsp.logged, market, study.equilibrium)
        told = {"ND": market.segments.null, "PD": disclosure}.get(name[-2:], information)
        if name.startswith("OPT-SB"):
            return partial(scalar_plan, market, told, study.curves, seed)
        rules = study.equilibrium, name == "GSP-tuned", study.auctions, seed
        return partial(Gsp.optimised, market, told, *rules)

    designed = run_tasks([task(name) for name in names], "Designing mechanisms")
    return dict(zip(names, designed, strict=True))


def meeting_floor(
    market: Market, settings: CurveSettings, floor: float | None, seed: int = 0
) -> CurveSettings:
    """The settings with the least weight on utility that leaves advertisers `floor` an auction.

    The weight is the floor's Lagrange multiplier. It is found by bisection on the matched rule.
    """

    def utility(weight: float) -> float:
        plan = build_plan(market, settings=replace(settings, utility_weight=weight), seed=seed)
        return plan.forecast[1] if plan.forecast else 0.0

    low, high = settings.utility_weight, 1.0
    if not floor or utility(low) >= floor:
        return settings
    if (most := utility(high)) < floor:
        cause = f"no plan leaves advertisers {floor:g} an auction"
        raise InputError(cause, f"The plan that maximises total welfare leaves them {most:.4g}.")
    for _ in range(_FLOOR_STEPS):
        middle = (low + high) / 2
        low, high = (low, middle) if utility(middle) >= floor else (middle, high)
    return replace(settings, utility_weight=high)
