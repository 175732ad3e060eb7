"""The advice, the plan that follows from it, and the checks before that plan is put in force."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ibpa_assets.analysis.options import AdviceOptions, PromotionOptions, RuleOptions
from ibpa_assets.analysis.results import Compared, PlanInForce, Spending
from ibpa_assets.analysis.step import Found, step
from ibpa_assets.analysis.steps.plans import stressed
from ibpa_assets.auction import Plan
from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_ROBUST
from ibpa_assets.budgets.equilibrium import Pacing
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.outcomes import usual_auctions
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.counterfactual import simulate
from ibpa_assets.decision import Evidence, Recommendation, recommend
from ibpa_assets.decision.assumptions import Assumption, assumptions_of
from ibpa_assets.decision.candidate import Candidate, candidate_mechanism
from ibpa_assets.decision.gains import GainSource, gain_sources
from ibpa_assets.decision.promotion import (
    APPROVAL,
    IN_A_PILOT,
    Check,
    allowing_for_error,
    checks_on,
    in_other_money,
    over_the_limit,
    refit_check,
    revenue_check,
)
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.auctions import AfterLaunch, LoggedAuctions
from ibpa_assets.rehearsal.comparing import advertiser_changes, as_logged


@step()
def recommendation(evidence: Evidence, options: AdviceOptions) -> Found[Recommendation]:
    """The simplest safe step that no harder one clearly beats: its range, worst case and doubt."""
    advice = recommend(_as_set(evidence, options))
    shown = "action", "mechanism", "low_uplift", "high_uplift", "worst_uplift", "day_one_uplift"
    return Found(advice, Findings(facts={key: getattr(advice, key) for key in (*shown, "uplift")}))


class Grounds(NamedTuple):
    assumptions: list[Assumption]
    sources: list[GainSource]


@step()
def assumptions(
    market: Market, evidence: Evidence, advice: Recommendation, options: AdviceOptions
) -> Found[Grounds]:
    """What the advised plan's gain rests on, and where it comes from. If no change is advised, the
    plan is the candidate."""
    evidence, name = _as_set(evidence, options), advice.mechanism
    if name == evidence.today:
        name = candidate_mechanism(advice, evidence, options.rule)
    if (option := evidence.option(name)) is None:
        return Found(Grounds([], []))
    rows = assumptions_of(evidence, option, market.price_factor)
    return Found(Grounds(rows, gain_sources(evidence, option)))


def _as_set(evidence: Evidence, options: AdviceOptions) -> Evidence:
    return replace(
        evidence,
        rule=options.rule,
        backtest_tolerance=options.backtest_tolerance,
        daily_requests=evidence.coverage.daily_requests(options.log_days),
    )


@step(warnings={"ahead_of_scalar_bids": "The best scalar-bid auction earns no more than the plan."})
def auction_plan(
    market: Market,
    compared: Compared,
    evidence: Evidence,
    advice: Recommendation,
    options: RuleOptions,
) -> Found[Candidate]:
    """The candidate: the plan of a stated rule, or else the advised one, or else the robust one.
    Tuned reserves stand in for a robust plan that would lose under the given budgets."""
    name = candidate_mechanism(advice, evidence, options.rule)
    plan, earned = compared.plan(name, market), compared.earnings.by_mechanism[name]
    if plan.rule != "published" and plan.forecast is None:  # which monitoring needs after launch
        utility = earned.total_welfare - earned.revenue
        plan = replace(plan, forecast=Forecast(earned.revenue, utility))
    candidate = Candidate(
        replace(plan, currency=evidence.coverage.currency), name, compared.earnings
    )
    uplift, _ = candidate.uplift_over_scalar
    finding = (
        f"{name} earns {uplift:+.1%} against {candidate.best_scalar}, the best scalar-bid auction."
    )
    is_behind = candidate.scalar_wins
    if is_behind and name == IBPA_ROBUST:  # its search has weighed the scalar plans already
        is_behind, finding = False, f"{finding} It gives that up to allow for error."
    elif is_behind and name == GSP_TUNED:  # and so has the advice
        is_behind = False
    elif is_behind:
        finding += " To make that one the plan, use --rule scalar."
    findings = Findings(facts={"hash": candidate.plan.hash, "uplift_over_scalar": uplift})
    findings.check("ahead_of_scalar_bids", not is_behind, finding)
    return Found(candidate, findings)


@step(warnings={"fit_to_promote": "The plan is advised, and passed every check for promotion."})
def promotion(
    candidate: Candidate,
    current: PlanInForce,
    advice: Recommendation,
    evidence: Evidence,
    market: Market,
    logged: LoggedAuctions,
    options: PromotionOptions,
    run_tasks: RunTasks,
) -> Found[dict[str, Check]]:
    """Whether the candidate is to replace the plan in force. The results are published either way.

    It must be advised, and pass the back-test, the rehearsal and the incentive audit. A robust plan
    must pass the stress test too. Before launch it must earn no less than the plan in force on the
    new estimates, unless that plan is riskier. After launch it must beat that plan on requests
    that it was not fitted to.
    """
    evidence = replace(evidence, backtest_tolerance=options.backtest_tolerance)
    checks, findings = checks_on(candidate.mechanism, advice, evidence), Findings()
    new, old = candidate.plan, current.plan
    if old is not None and old.hash == new.hash:
        return Found(checks | {"revenue": Check(True, "It is the current plan.")})
    if old is None:
        checks["revenue"] = Check(True, current.absence)
    elif isinstance(logged, AfterLaunch):
        held_out = logged.take(logged.held_out)
        ours, theirs = (each.revenues for each in as_logged(held_out, [new, old], options.seed))
        tolerance = options.revenue_tolerance
        checks["revenue"] = refit_check(ours, theirs, held_out.coming, current.version, tolerance)
    else:
        spending = Spending(evidence.coverage, evidence.spend, evidence.budgets)
        budgets = spending.limits(market, options.log_days)
        against = candidate, current, market, budgets
        checks = _against_on_estimates(checks, *against, options, run_tasks)
    if old and (lost := [name for name in old.segments.names if name not in new.segments.index]):
        findings.warn(
            f"The new plan lacks {len(lost)} of the current plan's segments, such as {lost[0]!r}."
            " A server that loads it refuses requests for them."
        )
    if current.on_trial not in (None, new.hash):
        checks[APPROVAL] = Check(False, IN_A_PILOT)
    elif reason := _reason_to_wait(new, old, logged, options):
        checks[APPROVAL] = Check(False, reason)
    return Found(checks, findings)


def _against_on_estimates(
    checks: dict[str, Check],
    candidate: Candidate,
    current: PlanInForce,
    market: Market,
    budgets: Budgets | None,
    options: PromotionOptions,
    run_tasks: RunTasks,
) -> dict[str, Check]:
    assert current.plan is not None
    both = {"new": candidate.plan.for_market(market), "current": current.plan.for_market(market)}
    paced = both
    if budgets is not None:
        pacing = Pacing(market, min(usual_auctions(market), options.auctions), options.seed)
        paced = {name: pacing.solve(plan, budgets).paced for name, plan in both.items()}
    uplift = simulate(market, paced, options.auctions, options.seed, run_tasks).uplift(*both)
    checks = checks | {
        "revenue": revenue_check(*uplift, current.version, options.revenue_tolerance)
    }
    if candidate.mechanism != IBPA_ROBUST or budgets is not None:  # that stress test has none
        return checks
    return allowing_for_error(
        checks, current.version, lambda: stressed(market, both, options, run_tasks)
    )


def _reason_to_wait(
    new: Plan, old: Plan | None, logged: LoggedAuctions, options: PromotionOptions
) -> str | None:
    """Why a person must approve the new plan, if one must."""
    if options.require_approval:
        return "The setting require_approval is on."
    if old and (other_money := in_other_money(new, old)):
        return other_money
    if old and isinstance(logged, AfterLaunch) and new.takes_values != old.takes_values:
        return "Advertisers would have to change how they bid."
    if old is None or options.approval_limit is None:
        return None
    changes = advertiser_changes(logged, *as_logged(logged, [old, new], options.seed))
    return over_the_limit(changes, options.approval_limit)
