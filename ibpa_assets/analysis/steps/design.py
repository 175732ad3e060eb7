"""The mechanisms: fitted to the market, and simulated on the same auctions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from ibpa_assets import robust
from ibpa_assets.analysis.options import CurveOptions, HedgeOptions, SimulationOptions, StudyOptions
from ibpa_assets.analysis.results import Curves, Designs, Hedged, Hedging, Simulation, Spending
from ibpa_assets.analysis.step import Found, step
from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.gsp import with_raised_reserves
from ibpa_assets.auction.mechanisms import (
    GSP_TUNED,
    IBPA_MATCHED,
    IBPA_ROBUST,
    mechanisms_where,
    today_name,
)
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.counterfactual import design_mechanisms, meeting_floor, simulate
from ibpa_assets.counterfactual.checks import (
    earning_above_welfare,
    is_concave,
    without_usable_figures,
)
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings, CurveTask, RevenueCurve, curve_tasks
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.contexts import where_it_gains
from ibpa_assets.rehearsal.reserves import TunedReserves
from ibpa_assets.robust.hedging import hedged_reserves
from ibpa_assets.robust.search import choose_reserve_level

_PRECISION = 0.001  # of an uplift: one in the last digit that the report prints


class CurveFitter(Protocol):
    """Gives each task's curve in order, and may recall a fit that it has made before."""

    def __call__(self, tasks: Sequence[CurveTask]) -> Sequence[RevenueCurve]: ...


@step(
    checks={"concave": "What each curve maximises starts at zero, never falls and is concave."},
    is_extra=True,  # a plan that needs them then fits its own
)
def revenue_curves(
    market: Market, fitter: CurveFitter | None, options: CurveOptions, run_tasks: RunTasks
) -> Found[Curves]:
    """The most that each advertiser can be made to pay when it is served with chance at most q.

    Advertisers whose priors differ by a scale share one fit.
    """
    tasks = curve_tasks(market, _settings_of(market, options), options.seed)
    fits = fitter(tasks) if fitter else run_tasks([t.fit for t in tasks], "Fitting revenue curves")
    curves = {task.key: curve for task, curve in zip(tasks, fits, strict=True)}
    findings, bent = Findings(), [key for key, curve in curves.items() if not is_concave(curve)]
    finding = f"Not concave: {', '.join(bent)}." if bent else f"All {len(curves)} are concave."
    findings.check("concave", not bent, finding)
    return Found(Curves(curves), findings)


def _settings_of(market: Market, options: CurveOptions) -> CurveSettings:
    return meeting_floor(market, options.curves, options.utility_floor, options.seed)


@step()
def mechanisms(
    market: Market,
    curves: Curves | None,
    tuned: TunedReserves | None,
    logged: LoggedAuctions | None,
    options: StudyOptions,
    run_tasks: RunTasks,
) -> Found[Designs]:
    """Each mechanism that takes the market as exact, with its reserves or menus fitted to it.

    Where there are logs, `GSP-tuned` has the reserves that those chose. The scalar plans keep
    today's auction in any context where they would not beat it. A run for the decision only has
    those that could be advised, and the scalar plans that they are measured against.
    """
    study = options.study
    if study.utility_floor and curves:  # they meet it already, so its weight is not sought again
        study = replace(study, curves=curves.settings, utility_floor=None)
    if options.decision_only:
        needed = {today_name(market), GSP_TUNED, *mechanisms_where(rule="scalar"), *options.stated}
        study = replace(study, mechanisms=tuple(n for n in study.mechanisms if n in needed))
    names = study.mechanism_names(market)
    if tuned:
        study = replace(study, mechanisms=tuple(n for n in study.mechanisms if n != GSP_TUNED))
    fitted = curves.by_key if curves else None
    made = design_mechanisms(market, study, options.seed, curves=fitted, run_tasks=run_tasks)
    if tuned:
        made[GSP_TUNED] = with_raised_reserves(market, tuned.reserves, study.equilibrium)
    for name in mechanisms_where(family="scalar", role="default"):
        if isinstance(plan := made.get(name), Plan):
            made[name] = where_it_gains(plan, market, logged, options.seed)
    designs = ((name, made[name]) for name in names)
    return Found(Designs({name: m for name, m in designs if isinstance(m, Plan | Gsp)}))


@step()
def gsp_reserves(market: Market, hedged: Hedged) -> Found[list[dict[str, Any]]]:
    """The per-click reserve for each segment behind `GSP-tuned`, which can be applied today.

    With contexts it is that of value level 1, and 0 where today's reserve stays.
    """
    assert hedged.reserves.reserves is not None
    pairs = zip(market.segments.names, hedged.reserves.reserves.tolist(), strict=True)
    return Found([{"segment": name, "reserve_per_click": reserve} for name, reserve in pairs])


@step()
def hedge(
    market: Market,
    curves: Curves | None,
    designs: Designs,
    logged: LoggedAuctions | None,
    spending: Spending,
    options: HedgeOptions,
    run_tasks: RunTasks,
) -> Found[Hedging]:
    """How `IBPA-robust` and the tuned reserves allow for wrong estimates, and how every candidate
    fared in the search. With budgets, candidates are scored after advertisers pace their bids."""
    search: dict[str, Any] = {
        "doubt": options.doubt,
        "equilibrium": options.equilibrium,
        "auctions": options.auctions,
        "budgets": spending.limits(market, options.log_days),
        "seed": options.seed,
        "run_tasks": run_tasks,
    }
    plan, choice = robust.robust_plan(
        market,
        settings=curves.settings if curves else _settings_of(market, options),
        curves=curves.by_key if curves else None,
        utility_floor=options.utility_floor,
        billing=options.billing,
        **search,
    )
    plan, tuned = where_it_gains(plan, market, logged, options.seed), designs.by_name[GSP_TUNED]
    assert isinstance(tuned, Gsp)
    level = choose_reserve_level(market, tuned, **search)
    hedged = Hedged(plan, choice.hedge, hedged_reserves(market, tuned, level), level)
    facts = {"choice": choice.reason, "reserve_level": level}
    return Found(Hedging(hedged, choice), Findings(facts=facts))


@step(
    checks={"finite": "Every mechanism has a revenue, a standard error and a fill rate."},
    warnings={"revenue_within_welfare": "No mechanism earns more than the surplus it creates."},
)
def counterfactual_metrics(
    market: Market,
    designs: Designs,
    hedged: Hedged,
    options: SimulationOptions,
    run_tasks: RunTasks,
) -> Found[Simulation]:
    """Revenue, welfare and allocation rate per auction under each mechanism, on the same draws."""
    comparison = simulate(
        market,
        designs.by_name | hedged.mechanisms,
        options.auctions,
        options.seed,
        run_tasks,
        precision=options.stopping_at(_PRECISION),
        watched=[IBPA_ROBUST, *options.stated],
    )
    findings, today = _checked(comparison.metrics()), today_name(market)
    other = IBPA_MATCHED if IBPA_MATCHED in designs.by_name else GSP_TUNED
    hedging, others = (comparison.uplift(name, today)[0] for name in (IBPA_ROBUST, other))
    if not math.isnan(hedging):
        findings.headline = (
            f"Before budgets and if every assumption holds, {IBPA_ROBUST} earns {hedging:+.0%} over"
            f" {today}, and {other} {others:+.0%}."
        )
    played = options.study.equilibrium_in(market)
    return Found(Simulation(comparison, played, options.slots, options.seed), findings)


def _checked(metrics: list[dict[str, Any]]) -> Findings:
    findings = Findings(facts={f"revenue of {row['mechanism']}": row["revenue"] for row in metrics})

    def verdict(name: str, faulty: list[str], fault: str, fine: str) -> None:
        findings.check(name, not faulty, f"{fault}: {', '.join(faulty)}." if faulty else fine)

    verdict(
        "finite",
        without_usable_figures(metrics),
        "No usable figures for",
        f"All {len(metrics)} have usable figures.",
    )
    verdict(
        "revenue_within_welfare",
        earning_above_welfare(metrics),
        "Advertisers pay more than their ads are worth to them under",
        "Revenue is at most total welfare under every mechanism.",
    )
    return findings
