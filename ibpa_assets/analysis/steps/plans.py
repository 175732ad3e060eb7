"""Trying the plans: against lies, and against a market that is not as estimated."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ibpa_assets import learning, robust
from ibpa_assets.analysis.options import AuditOptions, DoubtOptions, HedgeOptions, StudyOptions
from ibpa_assets.analysis.results import Compared, DecisionSample, Designs, Hedged, Spending
from ibpa_assets.analysis.step import Found, skipped, step
from ibpa_assets.auction import Plan, build_plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.mechanisms import IBPA_ROBUST, MECHANISM_TABLE
from ibpa_assets.budgets import BudgetOutcomes
from ibpa_assets.budgets.cases import GIVEN
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.incentives.audit import audit
from ibpa_assets.incentives.other_rivals import audit_scenarios, binding_audits
from ibpa_assets.incentives.result import ASSUMED, COMMON_FACTOR, Audited, deciding_audit
from ibpa_assets.learning.shading import QUICK_FACTORS, LastingShading, audit_requests
from ibpa_assets.market import Market
from ibpa_assets.robust import joint_scores
from ibpa_assets.robust.choice import is_tolerable
from ibpa_assets.robust.joint_scores import JointStress
from ibpa_assets.robust.stress import AUCTIONS, USUAL_PLANS


@step(
    warnings={"truthful": "No lie pays in the market as it is believed to be."},
    optional="audit",
)
def incentive_audit(
    market: Market, compared: Compared, options: AuditOptions, run_tasks: RunTasks
) -> Found[list[Audited]]:
    """What the best misreport gains under each plan that could be advised, scored on fresh draws.

    Bidders see their context and any common factor. The plan of the run's rule is also audited
    where it promises nothing: against a fixed roster and drifted priors, under a new name, and with
    a second ad. Those do not block promotion, so a run for the decision only leaves them out. The
    stress test counts what new names cost.
    """
    name, effort = compared.under(options.rule), _audit_effort(options, run_tasks)
    audit_in = binding_audits if options.decision_only else audit_scenarios
    by_rivals = audit_in(compared.plan(name, market), market, **effort)
    audits = [Audited(name, rivals, result) for rivals, result in by_rivals.items()]
    audits += [
        _audited(other, compared.plan(other, market), market, effort)
        for other in (IBPA_ROBUST, compared.under("scalar"))
        if other != name and other in compared.tried(options)
    ]
    deciding, findings = deciding_audit(audits, name), Findings()
    assert deciding is not None
    findings.check("truthful", deciding.audit.truthful, deciding.finding)
    findings.show(mean_gain=deciding.audit.mean_gain, worst_gain=deciding.audit.worst_gain)
    return Found(audits, findings)


@step(optional="audit", is_extra=True)
def rule_audits(
    market: Market, designs: Designs, options: AuditOptions, run_tasks: RunTasks
) -> Found[list[Audited]]:
    """What the best misreport gains under each exact IBPA rule and `VCG-fee`, but the run's own."""
    effort = _audit_effort(options, run_tasks)
    return Found(
        [
            _audited(name, mechanism, market, effort)
            for name, mechanism in designs.by_name.items()
            if isinstance(mechanism, Plan)
            and MECHANISM_TABLE[name].family in ("ibpa", "fee")
            and MECHANISM_TABLE[name].rule != options.rule
        ]
    )


def _audited(name: str, plan: Plan, market: Market, effort: dict[str, Any]) -> Audited:
    scenario = COMMON_FACTOR if market.has_levels else ASSUMED
    return Audited(name, scenario, audit(plan, market, **effort))


def _audit_effort(options: AuditOptions, run_tasks: RunTasks) -> dict[str, Any]:
    sizes = {"types": options.audit_types, "draws": options.audit_draws}
    return sizes | {"seed": options.seed, "run_tasks": run_tasks}


@step(
    warnings={"no_ratchet": "Bidding low until the plan is refitted gains at most 2%."},
    optional="audit",
    is_extra=True,
)
def lasting_shading(
    market: Market,
    decisions: DecisionSample | None,
    hedged: Hedged,
    options: StudyOptions,
    run_tasks: RunTasks,
) -> Found[LastingShading]:
    """What the largest advertiser and a small one gain by always bidding below their values, once
    the plan has been refitted to the decision logs. Before launch, those logs are simulated."""
    launch, logged = decisions or (market, None)
    requests, result = audit_requests(launch, logged, options.seed), None
    if requests is not None:
        fit = _coarse_fitter(hedged.hedge, options)
        result = learning.lasting_shading(
            launch, requests, fit, factors=QUICK_FACTORS, seed=options.seed, run_tasks=run_tasks
        )
    if result is None or not result.trials:
        return skipped("Lasting shading is not audited: too few advertisers bid often enough.")
    best, findings = result.best, Findings()
    findings.check(
        "no_ratchet",
        not result.pays,
        f"The best lasting shading is that of {best.advertiser!r} at {best.factor:.0%} of its"
        f" values. After a refit it changes its utility by {best.gain:+.1%} (standard error"
        f" {best.gain_se:.1%}).",
    )
    findings.show(best_gain=best.gain)
    return Found(result, findings)


def _coarse_fitter(hedge: robust.Hedge, options: StudyOptions) -> Callable[[Market], Plan]:
    curves = replace(options.coarse_study.curves, menus="additive")
    how: dict[str, Any] = {"settings": curves, "billing": options.billing, "seed": options.seed}
    if options.rule is None or options.rule == "robust":
        return partial(robust.hedged_plan, hedge=hedge, with_forecast=False, **how)
    return partial(build_plan, rule=options.rule, **how)


@step(
    warnings={"safe": "No one error costs the plan more than a quarter of what it would gain."},
    optional="stress",
)
def stress_test(
    market: Market, compared: Compared, options: DoubtOptions, run_tasks: RunTasks
) -> Found[robust.StressTest]:
    """What each plan earns, held fixed, if one thing is not as estimated, before budgets.

    Each scenario's uplift is over today's auction in that same scenario.
    """
    proposed, tried = compared.under(options.rule), compared.tried(options)
    plans = {name: tried[name] for name in (proposed, *USUAL_PLANS) if name in tried}
    test = stressed(market, plans, options, run_tasks)
    worst = test.worst(proposed)
    findings = Findings(facts={"worst_scenario": worst.scenario})
    gain, _ = compared.earnings.uplifts.get((proposed, test.today), (0.0, 0.0))
    is_safe = not worst.loses or is_tolerable(worst.uplift or 0, gain)
    findings.check("safe", is_safe, worst.as_worst_case())
    return Found(test, findings)


@step(optional="stress")
def joint_stress(
    market: Market,
    compared: Compared,
    pacing: BudgetOutcomes,
    spending: Spending,
    options: HedgeOptions,
    run_tasks: RunTasks,
) -> Found[JointStress]:
    """What each plan that could be advised earns, held fixed and after any budgets: in the markets
    that would give the same logs, and in fresh scenarios where several errors come together."""
    earnings = compared.earnings
    given = {each.mechanism: each.uplift for each in pacing.outcomes if each.scenario == GIVEN}
    unpaced = {a: uplift for (a, b), (uplift, _) in earnings.uplifts.items() if b == earnings.today}
    forecasts = {name: x for name, x in (given or unpaced).items() if x is not None}
    names = [name for name in compared.advisable(options.rule) if name in forecasts]
    if not names:
        return skipped("There is no joint stress test, since no plan has an uplift to test.")
    scores = joint_scores.joint_stress(
        market,
        {name: compared.mechanisms[name] for name in names},
        forecasts,
        doubt=options.doubt,
        auctions=options.in_a_crowd(joint_scores.AUCTIONS, market.bidder_counts.mean),
        equilibrium=options.equilibrium,
        budgets=spending.limits(market, options.log_days),
        seed=options.seed,
        run_tasks=run_tasks,
    )
    return Found(scores)


def stressed(
    market: Market, plans: Mapping[str, Mechanism], options: DoubtOptions, run_tasks: RunTasks
) -> robust.StressTest:
    return robust.stress_test(
        market,
        plans,
        doubt=options.doubt,
        auctions=options.in_a_crowd(AUCTIONS, market.bidder_counts.mean),
        equilibrium=options.equilibrium,
        seed=options.seed,
        run_tasks=run_tasks,
    )
