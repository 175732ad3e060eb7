"""Invented evidence, for cases that no quick analysis would produce."""

from dataclasses import fields, replace

from ibpa_assets.budgets.result import BudgetOutcome, BudgetOutcomes
from ibpa_assets.counterfactual import Audit
from ibpa_assets.counterfactual.earnings import Earned, Earnings
from ibpa_assets.decision import Evidence
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.evidence.backtesting import BacktestVerdict
from ibpa_assets.incentives.result import Audited
from ibpa_assets.rehearsal.scoring import Rehearsed
from ibpa_assets.rehearsal.verdicts import Rehearsal
from ibpa_assets.robust import Hedge, StressTest
from ibpa_assets.robust.joint_scores import JointResult, JointStress
from ibpa_assets.robust.stress import StressResult

TODAY, TUNED, SCALAR, ROBUST = "GSP-logged", "GSP-tuned", "OPT-SB-ND", "IBPA-robust"
PASSED, FAILED = BacktestVerdict(True, 0.02, "Close."), BacktestVerdict(False, 0.3, "Far off.")
INCONCLUSIVE = BacktestVerdict(True, 0.15, "Within noise.")


def run(
    tuned=(0.1, 0.0),
    scalar=(0.2, -0.3),
    robust=(0.5, 0.1),
    today=TODAY,
    exact=None,
    rehearsed=None,
    open_low=None,
    **other,
):
    """Each mechanism is a gain and a worst case. `open_low` is the robust plan's uplift at a
    correlation of 1, if that is open."""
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
        joint=None,
        intervals=[],
        sensitivity=[],
        spend=[{"daily_spend": 2000.0, "looks_capped": False}],
        budgets=None,
        pacing=None,
        rehearsal=None,
        served=None,
    )
    evidence = replace(evidence, **other)
    if evidence.has_budgets:
        paced = {name: evidence.paced("given", name) for name in gains}
        gains = {name: 2 * (each and each.uplift or 0.0,) for name, each in paced.items()}
    return replace(
        evidence,
        joint=evidence.stress and joint(gains, open_low),
        rehearsal=rehearsal(gains, **(rehearsed or {})),
    )


def joint(gains, open_low):
    """Each plan earns its gain in the estimate and in two joint scenarios, and its worst in one."""
    rows = []
    for name, (gain, worst) in gains.items():
        rows.append(JointResult("as estimated", "open", name, None, 0.0, gain))
        if open_low is not None:
            at_one = open_low if name == ROBUST else gain
            rows.append(JointResult("correlation 1", "open", name, None, 1.0, at_one))
        for scenario, uplift in ("mild", gain), ("fair", gain), ("harsh", worst):
            rows.append(JointResult(scenario, "joint", name, None, 0.5, uplift))
    return JointStress(tuple(rows))


def rehearsal(gains, **changes):
    """Each plan earns its forecast both ways, unless `changes` has other columns for it.

    Those are of its judged row, but for `day_one`, which is the uplift of the other.
    """
    rows = []
    for name, (gain, _) in gains.items():
        columns = dict(changes.get(name, {}))
        for bids, uplift in (
            ("as logged", columns.pop("day_one", gain)),
            ("values", columns.pop("uplift", gain)),
        ):
            rows.append(
                Rehearsed(
                    name, bids, 50_000, 1 + uplift, uplift, 0.0, 0.0, uplift, uplift, 0.0, 1.0
                )
            )
        judged = {"forecast": gain, "verdict": "agrees", "finding": "They part most in 'a'."}
        rows[-1] = replace(rows[-1], **judged | columns)
    return Rehearsal(rows)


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
