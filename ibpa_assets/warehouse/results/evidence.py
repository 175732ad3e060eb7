"""Audits, the stress test, the back-test, intervals and sensitivity."""

from __future__ import annotations

from typing import cast

from ibpa_assets.auction.mechanisms import MECHANISM_TABLE
from ibpa_assets.core.findings import Verdict
from ibpa_assets.evidence.backtesting import Backtest, BacktestVerdict
from ibpa_assets.evidence.tables import (
    IntervalRow,
    SensitivityRow,
    SensitivityTable,
    UpliftIntervals,
)
from ibpa_assets.incentives.result import Audit, Audited
from ibpa_assets.learning.shading import LastingShading
from ibpa_assets.robust.joint_scores import JointResult, JointStress
from ibpa_assets.robust.stress import StressResult, StressTest
from ibpa_assets.warehouse.results.design import SIMULATION
from ibpa_assets.warehouse.results.monitoring import DECISION_BACKTEST
from ibpa_assets.warehouse.store import Row, Store, Table, as_rows, reads, record, writes

_AUDIT = """mechanism VARCHAR, rule VARCHAR, scenario VARCHAR, types BIGINT, mean_utility DOUBLE,
    mean_gain DOUBLE, mean_gain_se DOUBLE, mean_gain_sampling_se DOUBLE, worst_gain DOUBLE,
    worst_gain_se DOUBLE, revenue_lost DOUBLE, revenue_lost_se DOUBLE, lying_share DOUBLE,
    losing_share DOUBLE, withheld_share DOUBLE, truthful BOOLEAN"""
INCENTIVE_AUDIT, RULE_AUDITS = Table("incentive_audit", _AUDIT), Table("rule_audits", _AUDIT)
LASTING_SHADING = Table(
    "lasting_shading",
    """advertiser VARCHAR, size VARCHAR, spend_share DOUBLE, factor DOUBLE, gain DOUBLE,
    gain_se DOUBLE, spend_change DOUBLE, pays BOOLEAN""",
)
STRESS_TEST = Table(
    "stress_test",
    """scenario VARCHAR, kind VARCHAR, value_factor DOUBLE, within_doubt BOOLEAN, mechanism VARCHAR,
    revenue DOUBLE, uplift DOUBLE, uplift_se DOUBLE""",
)
JOINT_STRESS = Table(
    "joint_stress",
    """scenario VARCHAR, kind VARCHAR, mechanism VARCHAR, valuation_rule VARCHAR,
    correlation DOUBLE, uplift DOUBLE, lying_gain DOUBLE, lying_loss DOUBLE""",
)
BACKTEST = Table(
    "backtest",
    """segment VARCHAR, measure VARCHAR, held_out_auctions BIGINT, logged DOUBLE, logged_se DOUBLE,
    simulated DOUBLE, gap DOUBLE, passed BOOLEAN, training DOUBLE""",
)
UPLIFT_INTERVALS = Table(
    "uplift_intervals",
    """mechanism VARCHAR, baseline VARCHAR, uplift DOUBLE, lower DOUBLE, upper DOUBLE, level DOUBLE,
    bootstrap_se DOUBLE, simulation_se DOUBLE, replicates BIGINT, resampled VARCHAR,
    misfit_se DOUBLE, reading_se DOUBLE""",
)
BOOTSTRAP_REVENUES = Table(
    "bootstrap_revenues", "replicate BIGINT, mechanism VARCHAR, revenue DOUBLE"
)
SENSITIVITY = Table(
    "sensitivity",
    """assumption VARCHAR, setting VARCHAR, is_base BOOLEAN, mechanism VARCHAR, baseline VARCHAR,
    revenue DOUBLE, baseline_revenue DOUBLE, uplift DOUBLE, simulation_se DOUBLE,
    held_fixed BOOLEAN""",
)
TOP_BID_DEPENDENCE = Table(
    "top_bid_dependence",
    "mechanism VARCHAR, threshold DOUBLE, revenue DOUBLE, revenue_without DOUBLE, share DOUBLE",
)
HELD_OUT_ADVERTISERS = Table(
    "held_out_advertisers", "mechanism VARCHAR, fitted_uplift DOUBLE, held_out_uplift DOUBLE"
)


@writes(RULE_AUDITS)
def write_rule_audits(store: Store, audits: list[Audited]) -> None:
    store.write(RULE_AUDITS, _audit_rows(audits))


@writes(INCENTIVE_AUDIT)
def write_audits(store: Store, audits: list[Audited]) -> None:
    """With the rows of `rule_audits`, so that one table has every audit."""
    store.write(INCENTIVE_AUDIT, _audit_rows(audits) + store.rows(RULE_AUDITS))


def _audit_rows(audits: list[Audited]) -> list[Row]:
    return [
        {"mechanism": name, "rule": MECHANISM_TABLE[name].rule, "scenario": rivals} | audit.row()
        for name, rivals, audit in audits
    ]


@reads("incentive_audit")
def read_audits(store: Store) -> list[Audited]:
    rows = store.rows(INCENTIVE_AUDIT)
    return [Audited(row["mechanism"], row["scenario"], record(Audit, row)) for row in rows]


@writes(LASTING_SHADING)
def write_shading(store: Store, shading: LastingShading) -> None:
    store.write(LASTING_SHADING, shading.rows())


@writes(STRESS_TEST)
def write_stress(store: Store, test: StressTest) -> None:
    store.write(STRESS_TEST, test.rows())


@reads("stress_test", "counterfactual_metrics")
def read_stress(store: Store) -> StressTest | None:
    results = tuple(record(StressResult, row) for row in store.rows(STRESS_TEST))
    return StressTest(results, store.one(SIMULATION).get("today", "")) if results else None


@writes(JOINT_STRESS)
def write_joint_stress(store: Store, scores: JointStress) -> None:
    store.write(JOINT_STRESS, [result._asdict() for result in scores.results])


@reads("joint_stress")
def read_joint_stress(store: Store) -> JointStress | None:
    results = tuple(record(JointResult, row) for row in store.rows(JOINT_STRESS))
    return JointStress(results) if results else None


@writes(BACKTEST)
def write_backtest(store: Store, backtest: Backtest) -> None:
    store.write(BACKTEST, backtest.rows)


@reads("backtest", "decision_backtest")
def read_backtest_verdict(store: Store) -> BacktestVerdict | None:
    """Of whichever back-test the market's logs allow."""
    for table in (DECISION_BACKTEST, BACKTEST):
        checks = store.rows("check_results", "FROM {table} WHERE asset = ?", table.name)
        if checks:
            gaps = [row["gap"] for row in store.rows(table) if row.get("segment") is None]
            return BacktestVerdict.of((record(Verdict, row) for row in checks), gaps)
    return None


@writes(UPLIFT_INTERVALS, BOOTSTRAP_REVENUES)
def write_intervals(store: Store, intervals: UpliftIntervals) -> None:
    store.write(UPLIFT_INTERVALS, intervals.rows)
    store.write(BOOTSTRAP_REVENUES, intervals.replicate_rows())


@reads("uplift_intervals")
def read_intervals(store: Store) -> list[IntervalRow]:
    return cast(list[IntervalRow], store.rows(UPLIFT_INTERVALS))


@writes(SENSITIVITY, TOP_BID_DEPENDENCE)
def write_sensitivity(store: Store, table: SensitivityTable) -> None:
    store.write(SENSITIVITY, table.rows)
    store.write(TOP_BID_DEPENDENCE, table.top_bid_rows())


@reads("sensitivity")
def read_sensitivity(store: Store) -> list[SensitivityRow]:
    return cast(list[SensitivityRow], store.rows(SENSITIVITY))


write_held_out = as_rows(HELD_OUT_ADVERTISERS)
