"""The steps in order: from logs to a market, and from a market to a decision."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ibpa_assets.analysis.logs import BidLogs
from ibpa_assets.analysis.results import (
    BidSample,
    Compared,
    EstimatedMarket,
    Primitives,
    Spending,
)
from ibpa_assets.analysis.step import Keys, Result, Step
from ibpa_assets.analysis.steps import (
    budgets,
    decision,
    design,
    evidence,
    plans,
    primitives,
    rehearsal,
)
from ibpa_assets.analysis.steps import market as markets
from ibpa_assets.analysis.steps.contexts import ContextTable, contexts
from ibpa_assets.budgets import BudgetOutcomes
from ibpa_assets.budgets.given import StatedBudget
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual import Comparison
from ibpa_assets.counterfactual.earnings import Earnings
from ibpa_assets.decision import Evidence, Recommendation
from ibpa_assets.decision.candidate import Candidate
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.estimation.values.intervals import SegmentTotals
from ibpa_assets.evidence.backtesting import Backtest
from ibpa_assets.evidence.tables import SensitivityTable, UpliftIntervals
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.outlook import OutlookRow
from ibpa_assets.rehearsal.reserves import TunedReserves
from ibpa_assets.robust import StressTest


@dataclass
class Runner:
    """Calls steps in this process under one set of keys, and keeps what each has to say."""

    keys: Keys
    run_tasks: RunTasks = run_serially
    findings: list[Findings] = field(default_factory=list)

    def __call__(self, step: Step[Result], *results: Any) -> Result:
        """The step's result, or None if it was skipped."""
        found = step.run(dict(zip(step.inputs, results, strict=True)), self.keys, self.run_tasks)
        for name, verdict in found.findings.verdicts.items():
            if name in step.checks and not verdict.passed:
                raise RuntimeError(f"{step.name} failed its check {name}: {verdict.message}")
        self.findings.append(found.findings)
        return found.result

    @property
    def warnings(self) -> list[str]:
        return [message for findings in self.findings for message in findings.warnings]

    @property
    def notes(self) -> list[str]:
        return [message for findings in self.findings for message in findings.notes]


@dataclass(frozen=True, eq=False)
class Basis:
    """A market, and as much of the logs behind it as later steps need. A given market has none."""

    market: Market
    coverage: Coverage
    sample: BidSample | None = None
    payments: budgets.LoggedPayments | None = None
    totals: SegmentTotals | None = None
    auctions: LoggedAuctions | None = None

    @classmethod
    def given(cls, market: Market) -> Basis:
        return cls(market, Coverage("given", len(market.segments)))


@dataclass(frozen=True, eq=False)
class Decided:
    """The advice and the candidate, with the results behind them. A skipped step leaves None."""

    advice: Recommendation
    grounds: decision.Grounds
    candidate: Candidate
    evidence: Evidence
    comparison: Comparison
    reserves: list[dict[str, Any]]
    backtest: Backtest | None
    intervals: UpliftIntervals | None
    sensitivity: SensitivityTable | None
    stress: StressTest | None
    pacing: BudgetOutcomes
    outlook: list[OutlookRow]
    contexts: ContextTable | None


def estimate(logs: BidLogs, per_thousand: bool, currency: str | None, run: Runner) -> Basis:
    """From bid logs to a market. With `per_thousand`, bids are for a thousand impressions."""
    means = run(primitives.bid_summary, logs)
    traffic = run(primitives.segment_probabilities, logs)
    clicks = run(primitives.slot_effects, logs)
    qualities = run(primitives.quality_scores, logs, means, clicks).qualities
    behaviour = run(primitives.bidding_behaviour, logs, clicks, qualities).judgement.behaviour
    bounds = run(primitives.value_bounds, logs, clicks, qualities, behaviour)
    pooled = run(primitives.valuation_distributions, bounds)
    known = Primitives(logs, means, traffic, clicks, behaviour, pooled)
    from_bids = run(markets.market, known, None, None).bids
    assert from_bids is not None
    payments = run(budgets.logged_payments, logs, from_bids.sample, qualities)
    sizes = traffic.auctions.tolist()
    coverage = Coverage("bids", len(sizes), sum(sizes), sizes, (), per_thousand, currency=currency)
    market, sample = from_bids.estimate.market, from_bids.sample
    return Basis(market, coverage, sample, payments, bounds.totals, from_bids.auctions)


def compare(
    basis: Basis, money: Spending, run: Runner, tuned: TunedReserves | None = None
) -> tuple[Market, Compared, Comparison]:
    """The market to simulate, the mechanisms designed for it, and what each earns there."""
    market = run(markets.simulated_market, EstimatedMarket(basis.market))
    curves = run(design.revenue_curves, market, None)
    tuned = tuned or run(rehearsal.reserve_tuning, basis.auctions)
    designs = run(design.mechanisms, market, curves, tuned, basis.auctions)
    hedged = run(design.hedge, market, curves, designs, basis.auctions, money).hedged
    comparison = run(design.counterfactual_metrics, market, designs, hedged).comparison
    return market, Compared(designs, hedged, Earnings.of(comparison)), comparison


def spending(basis: Basis, stated: list[StatedBudget] | None, run: Runner) -> Spending:
    """What each advertiser spends in a day, and its `stated` budget beside that."""
    spend = run(budgets.advertiser_spend, basis.payments, basis.coverage) or []
    given = run(budgets.advertiser_budgets, stated, basis.market, spend, basis.coverage)
    return Spending(basis.coverage, spend, given)


def analyse(basis: Basis, stated: list[StatedBudget] | None, run: Runner) -> Decided:
    """From a market, and any `stated` budgets, to the advice and the candidate plan."""
    money = spending(basis, stated, run)
    spend, given = money.spend, money.budgets
    tuned = run(rehearsal.reserve_tuning, basis.auctions)
    market, compared, comparison = compare(basis, money, run, tuned)
    backtest = run(evidence.backtest, basis.sample)
    sensitivity = run(evidence.sensitivity, basis.sample, compared)
    audits = run(plans.incentive_audit, market, compared)
    stress = run(plans.stress_test, market, compared)
    pacing = run(budgets.budget_outcomes, market, compared, given, spend, basis.coverage)
    rehearsed = run(rehearsal.rehearsal, basis.auctions, compared, tuned, money)
    verdicts = rehearsed.rehearsal if rehearsed else None
    intervals = run(evidence.uplift_intervals, basis.sample, compared, basis.auctions, verdicts)
    gathered = Evidence(
        coverage=basis.coverage,
        earnings=compared.earnings,
        hedge=compared.robust.hedge,
        backtest=backtest.verdict if backtest else None,
        audits=audits or [],
        stress=stress,
        joint=run(plans.joint_stress, market, compared, pacing, money),
        intervals=intervals.rows if intervals else [],
        sensitivity=sensitivity.rows if sensitivity else [],
        spend=spend,
        budgets=given,
        pacing=pacing,
        rehearsal=verdicts,
        served=None,
    )
    advice = run(decision.recommendation, gathered)
    candidate = run(decision.auction_plan, market, compared, gathered, advice)
    outlooks = rehearsed.advertisers if rehearsed else []
    return Decided(
        advice=advice,
        grounds=run(decision.assumptions, market, gathered, advice),
        candidate=candidate,
        evidence=gathered,
        comparison=comparison,
        reserves=run(design.gsp_reserves, market, compared.robust),
        backtest=backtest,
        intervals=intervals,
        sensitivity=sensitivity,
        stress=stress,
        pacing=pacing,
        outlook=run(rehearsal.advertiser_outlook, outlooks, candidate, [], basis.coverage),
        contexts=run(contexts, market, candidate, basis.auctions),
    )
