"""The advice, the plan that follows from it, and the checks before that plan is put in force."""

from __future__ import annotations

from dataclasses import replace

from ibpa_assets.analysis.options import AdviceOptions, PromotionOptions, RuleOptions
from ibpa_assets.analysis.results import Compared, PlanInForce
from ibpa_assets.analysis.step import Found, step
from ibpa_assets.analysis.steps.plans import stressed
from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.auction.mechanisms import IBPA_ROBUST
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.counterfactual import simulate
from ibpa_assets.decision import Evidence, Recommendation, recommend
from ibpa_assets.decision.candidate import Candidate, candidate_mechanism
from ibpa_assets.decision.promotion import Check, allowing_for_error, checks_on, revenue_check
from ibpa_assets.market import Market


@step()
def recommendation(evidence: Evidence, options: AdviceOptions) -> Found[Recommendation]:
    """The simplest safe step that brings most of the gain, with its worst case and main doubt."""
    advice = recommend(
        replace(
            evidence,
            rule=options.rule,
            backtest_tolerance=options.backtest_tolerance,
            daily_requests=evidence.coverage.daily_requests(
                options.sampled_share, options.log_days
            ),
        )
    )
    facts = {key: getattr(advice, key) for key in ("action", "mechanism", "uplift", "worst_uplift")}
    return Found(advice, Findings(facts=facts))


@step(warnings={"ahead_of_scalar_bids": "The best scalar-bid auction earns no more than the plan."})
def auction_plan(
    compared: Compared, advice: Recommendation, options: RuleOptions
) -> Found[Candidate]:
    """The candidate: the plan of a stated rule, or else the advised one, or else the robust one."""
    name = candidate_mechanism(advice, compared.earnings, options.rule)
    plan, earned = compared.plan(name), compared.earnings.by_mechanism[name]
    if plan.rule == "scalar" and plan.forecast is None:  # which monitoring needs after launch
        utility = earned.total_welfare - earned.revenue
        plan = replace(plan, forecast=Forecast(earned.revenue, utility))
    candidate = Candidate(plan, name, compared.earnings)
    uplift, _ = candidate.uplift_over_scalar
    finding = (
        f"{name} earns {uplift:+.1%} against {candidate.best_scalar}, the best scalar-bid auction."
    )
    is_behind = candidate.scalar_wins
    if is_behind and name == IBPA_ROBUST:  # its search has weighed the scalar plans already
        is_behind, finding = False, f"{finding} It gives that up to allow for error."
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
    options: PromotionOptions,
    run_tasks: RunTasks,
) -> Found[dict[str, Check]]:
    """Whether the candidate is to replace the plan in force. The results are published either way.

    It must be advised, pass the back-test and the incentive audit, and on the new estimates earn no
    less than the plan in force. A robust plan must pass the stress test too. Before launch it may
    earn less than a riskier plan in force. After launch, a candidate must beat that plan.
    """
    evidence = replace(evidence, backtest_tolerance=options.backtest_tolerance)
    checks, findings = checks_on(candidate.mechanism, advice, evidence), Findings()
    new, old = candidate.plan, current.plan
    if old is None or old.hash == new.hash:
        unopposed = Check(True, "It is the current plan." if old else current.absence)
        return Found(checks | {"revenue": unopposed})
    if lost := [name for name in old.segments.names if name not in new.segments.index]:
        findings.warn(
            f"The new plan lacks {len(lost)} of the current plan's segments, such as {lost[0]!r}."
            " A server that loads it refuses requests for them."
        )
    both = {"new": new, "current": old.for_market(market)}
    comparison = simulate(market, both, options.auctions, options.seed, run_tasks)
    checks["revenue"] = revenue_check(
        *comparison.uplift("new", "current"),
        current.version,
        options.revenue_tolerance,
        must_beat=evidence.is_launched,
    )
    if candidate.mechanism == IBPA_ROBUST and not evidence.is_launched:
        checks = allowing_for_error(
            checks, current.version, lambda: stressed(market, both, options, run_tasks)
        )
    return Found(checks, findings)
