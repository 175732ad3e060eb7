"""Commands that work on a market file: curve, compare, audit and plan."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ibpa_assets.auction.mechanisms import (
    GSP_FD,
    IBPA_MATCHED,
    IBPA_PUBLISHED,
    IBPA_RESAMPLED,
    IBPA_ROBUST,
    PLAN_RULES,
    VCG_FEE,
)
from ibpa_assets.cli.common import Json, Scheduler, Seed, Workers, note, print_json, print_table
from ibpa_assets.cli.market_options import (
    Auctions,
    Billing,
    Doubt,
    Equilibrium,
    Levels,
    MarketFile,
    Menus,
    Rule,
    Solver,
    UtilityFloor,
    UtilityWeight,
    market_in,
    unpaced_market_in,
)
from ibpa_assets.market.pricing_rules import EQUILIBRIA

_SHOWN_Q = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.75, 1.0)
_COMPARISON = {
    "mechanism": ("Mechanism", None),
    "revenue": ("Revenue", "#.5g"),
    "revenue_se": ("± error", "#.2g"),
    "revenue_vs_gsp_fd": (f"vs {GSP_FD}", "+.1%"),
    "advertiser_welfare": ("Advertiser welfare", "#.5g"),
    "total_welfare": ("Total welfare", "#.5g"),
    "allocation_rate": ("Slots filled", ".1%"),
}
_AUDIT = {
    "scenario": ("Scenario", None),
    "mean_gain": ("Mean gain", "+.1%"),
    "mean_gain_sampling_se": ("±", ".1%"),
    "worst_gain": ("Worst gain", "+.1%"),
    "worst_gain_se": ("±", ".1%"),
    "revenue_lost": ("Revenue lost", ".1%"),
    "losing_share": ("Lose money", ".1%"),
    "withheld_share": ("Withheld", ".1%"),
}


def curve(
    market: MarketFile,
    menus: Menus = "additive",
    solver: Solver = "gradient",
    caps: Annotated[
        str, typer.Option(metavar="average|matched", help="A cap on average or in every segment.")
    ] = "average",
    levels: Levels = 100,
    utility_weight: UtilityWeight = 0.0,
    home: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Track the fits in this home's MLflow. Or set IBPA_HOME."),
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Fit each advertiser's revenue curve, per impression and before its quality score."""
    from ibpa_assets.compute import task_runner
    from ibpa_assets.errors import require_choice
    from ibpa_assets.pricing import CurveSettings, curve_tasks
    from ibpa_assets.pricing.fitting import curve_keys
    from ibpa_assets.pricing.settings import CAPS

    require_choice("caps", caps, CAPS)
    settings = CurveSettings(menus, solver, levels, utility_weight=utility_weight)
    known = market_in(market)
    tasks = curve_tasks(known, settings, seed, curve_keys(known, caps))
    with task_runner(scheduler, workers) as run_tasks:
        curves = list(run_tasks([task.fit for task in tasks], "Fitting revenue curves"))
    if home or os.environ.get("IBPA_HOME"):
        from ibpa_assets.tracking.curves import log_curve_fit
        from ibpa_assets.tracking.store import Tracking
        from ibpa_assets.warehouse import Home

        tracking = Tracking(Home.find(home, None))
        for task, fitted in zip(tasks, curves, strict=True):
            log_curve_fit(tracking, task, fitted, {"market": market.name})
    # `prior_index` can end with the newcomer's, which is not listed.
    listed = list(zip(known.advertisers, (curves[i] for i in known.prior_index), strict=False))
    if json:
        print_json(
            [{"advertiser": a.name, "q": c.q, "revenue": a.scale * c.revenue} for a, c in listed]
        )
        return
    rows = [
        {"advertiser": a.name, "peak at q": c.q[c.revenue.argmax()]}
        | {f"q={q:g}": a.scale * c.at(q) for q in _SHOWN_Q}
        for a, c in listed
    ]
    formats = dict.fromkeys(list(rows[0])[1:], "#.4g")
    print_table(rows, title="Revenue per impression when served with chance q", formats=formats)


def compare(
    market: MarketFile,
    auctions: Auctions = 1_000_000,
    equilibrium: Equilibrium = None,
    resampled: Annotated[bool, typer.Option("--resampled", help=f"Add {IBPA_RESAMPLED}.")] = False,
    information: Annotated[
        str | None,
        typer.Option(metavar="ATTR,ATTR|none", help="What the publisher sees. Defaults to all."),
    ] = None,
    disclosure: Annotated[
        str, typer.Option(metavar="ATTR,ATTR|all|none", help="What IBPA tells bidders.")
    ] = "none",
    menus: Menus = "additive",
    solver: Solver = "gradient",
    levels: Levels = 100,
    billing: Billing = None,
    utility_weight: UtilityWeight = 0.0,
    utility_floor: UtilityFloor = None,
    doubt: Doubt = 1.0,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Simulate GSP, the optimal scalar-bid auction and IBPA on the same draws."""
    from ibpa_assets import counterfactual
    from ibpa_assets.compute import task_runner
    from ibpa_assets.market import Partition
    from ibpa_assets.pricing import CurveSettings

    known = market_in(market)

    def partition(given: str) -> Partition:
        named = {"all": known.segments.full, "none": known.segments.null}
        if given in named and given not in known.segments.attributes:
            return named[given]
        return known.segments.partition([name.strip() for name in given.split(",")])

    study = counterfactual.Study(
        curves=CurveSettings(menus, solver, levels, utility_weight=utility_weight),
        auctions=auctions,
        equilibrium=equilibrium,
        mechanisms=counterfactual.MECHANISMS + ((IBPA_RESAMPLED,) if resampled else ()),
        billing=billing,
        utility_floor=utility_floor,
        information=None if information is None else partition(information),
        disclosure=partition(disclosure),
        doubt=doubt,
    )
    if study.needs_one_plan(known):
        study = replace(study, mechanisms=(*study.mechanisms, IBPA_ROBUST))
    with task_runner(scheduler, workers) as run_tasks:
        rows = counterfactual.compare(known, study, seed, run_tasks).metrics()
    if json:
        print_json(rows)
        return
    _print(rows, _COMPARISON, f"Per auction, over {auctions:,} simulated auctions")
    played = study.equilibrium_in(known)
    proviso = " only at a known value level" if known.unknown_level else ""
    print(
        f"\n{IBPA_PUBLISHED} is the published rule, which bidders may be able to game;"
        f" {IBPA_MATCHED} is truthful{proviso}."
    )
    print(f"GSP is in its {played} equilibrium: {EQUILIBRIA[played]}.")
    if IBPA_ROBUST in study.mechanisms:
        print(f"{VCG_FEE} sets each bidder's fee from its rivals' bids, so no lie pays.")
        print(f"{IBPA_ROBUST} is truthful too, and allows for wrong values: see ibpa stress.")


def audit(
    market: MarketFile,
    rule: Rule = None,
    types: Annotated[int, typer.Option(metavar="N", help="How many bidders to sample.")] = 256,
    other_rivals: Annotated[
        bool,
        typer.Option(
            "--other-rivals",
            help="Also try a fixed roster, drifted priors, a new name and a second ad.",
        ),
    ] = False,
    menus: Menus = "additive",
    levels: Levels = 100,
    billing: Billing = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Search for misreports that pay, and score the best on fresh draws."""
    from ibpa_assets import counterfactual
    from ibpa_assets.compute import task_runner
    from ibpa_assets.incentives.other_rivals import binding_audits
    from ibpa_assets.incentives.result import COMMON_FACTOR, Audited, deciding_audit
    from ibpa_assets.pricing import CurveSettings
    from ibpa_assets.robust import build_plan, default_rule

    known, settings = unpaced_market_in(market), CurveSettings(menus, levels=levels)
    rule = default_rule(known) if rule is None else rule
    with task_runner(scheduler, workers) as run:
        built = build_plan(
            known, rule, settings=settings, billing=billing, seed=seed, run_tasks=run
        )
        options: dict[str, Any] = {"types": types, "seed": seed, "run_tasks": run}
        audit_all = counterfactual.audit_scenarios if other_rivals else binding_audits
        audits = audit_all(built, known, **options)
    audited = {"rule": rule, "mechanism": built.mechanism}
    rows = {name: audited | {"scenario": name} | result.row() for name, result in audits.items()}
    deciding = deciding_audit([Audited(rule, *each) for each in audits.items()], rule)
    assert deciding is not None
    if json:
        main = rows.pop(deciding.rivals)
        print_json(main | ({"other_rivals": list(rows.values())} if other_rivals else {}))
        return
    title = f"Gain from lying under the {rule} rule, as a share of truthful utility"
    _print(list(rows.values()), _AUDIT, title)
    verdict = "No lie was found to pay" if deciding.audit.truthful else "Lying pays"
    if deciding.rivals == COMMON_FACTOR:
        print(f"\n{verdict} for bidders who see the auction's value level.")
    else:
        print(f"\n{verdict} against the rivals that the plan assumes.")


def plan(
    market: MarketFile,
    out: Annotated[Path, typer.Option("--out", metavar="PLAN", help="Where to write the plan.")],
    rule: Rule = None,
    menus: Menus = "additive",
    solver: Solver = "gradient",
    caps: Annotated[
        str | None,
        typer.Option(metavar="average|matched", help="Defaults to the caps that the rule needs."),
    ] = None,
    levels: Levels = 100,
    billing: Billing = None,
    utility_weight: UtilityWeight = 0.0,
    utility_floor: UtilityFloor = None,
    doubt: Doubt = 1.0,
    auctions: Auctions = 500_000,
    scheduler: Scheduler = None,
    workers: Workers = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Write the plan that the online auction loads, and compare it with the best scalar one."""
    from ibpa_assets.auction import needed_curves
    from ibpa_assets.compute import task_runner
    from ibpa_assets.counterfactual import Study, meeting_floor, simulate
    from ibpa_assets.counterfactual.uplift import falls_short
    from ibpa_assets.errors import InputError
    from ibpa_assets.pricing import CurveSettings
    from ibpa_assets.robust import build_plan, default_rule, robust_plan

    known = unpaced_market_in(market)
    rule = default_rule(known) if rule is None else rule
    if out.exists() and out.samefile(market):
        raise InputError("the plan would overwrite the market file", "Choose another --out.", out)
    if rule in ("scalar", "vcg-fee") and (utility_weight or utility_floor):
        cause = f"a {rule} plan maximises revenue alone"
        raise InputError(cause, "Use an IBPA rule, such as robust, to weigh utility.")
    settings = CurveSettings(menus, solver, levels, utility_weight=utility_weight)
    study = Study(settings, auctions, billing=billing, utility_floor=utility_floor, doubt=doubt)
    with task_runner(scheduler, workers) as run:
        settings = meeting_floor(known, settings, study.utility_floor, seed)
        options: dict[str, Any] = {"settings": settings, "billing": billing, "seed": seed}
        if rule == "robust":
            needed_curves(known, PLAN_RULES[rule].engine, caps)  # refuses other caps
            built, choice = robust_plan(
                known,
                doubt=doubt,
                utility_floor=utility_floor,
                auctions=auctions,
                run_tasks=run,
                **options,
            )
            note(choice.reason)
        else:
            built = build_plan(known, rule, caps=caps, run_tasks=run, **options)
        scalar = built if rule == "scalar" else build_plan(known, "scalar", seed=seed)
        result = simulate(known, {"plan": built, "scalar": scalar}, auctions, seed, run)
    built.save(out)
    metrics, scalar_metrics = result.metrics()
    uplift, error = result.uplift("plan", "scalar")
    scalar_wins = falls_short(uplift, error)
    if scalar_wins and rule != "robust":
        note(f"This plan earns {-uplift:.1%} less than the best scalar-bid auction.")
        note("To write that one as the plan, use --rule scalar.")
    if not PLAN_RULES[rule].truthful or (known.unknown_level and rule in ("matched", "resampled")):
        note(f"Bidders may be able to game the {rule} rule. Check it with ibpa audit.")
    if json:
        print_json(
            {"plan": out, "hash": built.hash, "rule": rule, "billing": built.billing}
            | {"mechanism": built.mechanism}
            | {key: metrics[key] for key in ("revenue", "revenue_se", "advertiser_welfare")}
            | {"best_scalar_revenue": scalar_metrics["revenue"], "scalar_wins": scalar_wins}
        )
        return
    print(f"Wrote plan {built.hash} ({rule} rule, {built.billing} billing) to {out}.")
    print(f"Its mechanism is {built.mechanism}.")
    against = f", {uplift:+.1%} (± {error:.1%}) against the best scalar-bid auction"
    print(f"It earns {metrics['revenue']:#.5g} an auction{'' if rule == 'scalar' else against}.")


def _print(rows: list[dict], columns: dict[str, tuple[str, str | None]], title: str) -> None:
    headings = {key: heading for key, (heading, _) in columns.items()}
    formats = {key: spec for key, (_, spec) in columns.items() if spec}
    print_table(rows, title=title, columns=headings, formats=formats)
