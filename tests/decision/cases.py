"""Invented evidence, for cases that no quick analysis would produce."""

from dataclasses import fields, replace

from ibpa_assets.budgets.result import BudgetOutcome, BudgetOutcomes
from ibpa_assets.counterfactual import Audit
from ibpa_assets.counterfactual.earnings import Earned, Earnings
from ibpa_assets.decision import Evidence
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.evidence.backtesting import BacktestVerdict
from ibpa_assets.incentives.result import Audited
from ibpa_assets.robust import Hedge, StressTest
from ibpa_assets.robust.stress import StressResult

TODAY, TUNED, SCALAR, ROBUST = "GSP-logged", "GSP-tuned", "OPT-SB-ND", "IBPA-robust"
PASSED, FAILED = BacktestVerdict(True, 0.02, "Close."), BacktestVerdict(False, 0.3, "Far off.")
INCONCLUSIVE = BacktestVerdict(True, 0.15, "Within noise.")


def run(tuned=(0.1, 0.0), scalar=(0.2, -0.3), robust=(0.5, 0.1), today=TODAY, exact=None, **other):
    """Each mechanism is a gain and a worst case."""
    gains = {TUNED: tuned, SCALAR: scalar, ROBUST: robust, "IBPA-matched": exact or robust}
    earned = {name: Earned(1 + gain, 0.001, 3, 1) for name, (gain, _) in gains.items()}
    uplifts = {(name, today): (gain, 0.001) for name, (gain, _) in gains.items()}
    stressed = tuple(
        StressResult("low", "values", 0.7, True, name, 1 + worst, worst, 0.001)
        for name, (_, worst) in gains.items()
    )
    evidence = Evidence(
        coverage=Coverage("bids", segments=6, auctions=50_000),
        earnings=Earnings(today, earned, uplifts),
        hedge=Hedge(0.8, 0.12),
        backtest=PASSED,
        audits=audits(),
        stress=StressTest(stressed, today),
        intervals=[],
        sensitivity=[],
        spend=[{"daily_spend": 2000.0, "looks_capped": False}],
        budgets=None,
        pacing=None,
    )
    return replace(evidence, **other)


def audits(*failing):
    clean = Audit(**dict.fromkeys((field.name for field in fields(Audit)), 0.0))
    return [
        Audited(name, "assumed", replace(clean, mean_gain=0.2 * (name in failing)))
        for name in (ROBUST, SCALAR, "IBPA-matched")
    ]


def budgets(case="given", today=1.0, gap=0.0, robust=0.0, **uplifts):
    """Today's auction earns 1 without budgets, and `today` with them."""
    uplifts = {TODAY: 0.0, TUNED: 0.0, SCALAR: 0.0, ROBUST: robust} | uplifts
    paced = (
        BudgetOutcome(case, name, today, uplift, 0.0, 0.0, 0.6, start_gap=gap)
        for name, uplift in uplifts.items()
    )
    return BudgetOutcomes((BudgetOutcome("none capped", TODAY, 1.0, 0, 0, 0, 0), *paced), TODAY)
