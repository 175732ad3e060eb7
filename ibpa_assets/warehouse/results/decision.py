"""The advice, the candidate, who gains or loses by it, and whether it was promoted."""

from __future__ import annotations

from ibpa_assets.analysis.steps.decision import Grounds
from ibpa_assets.auction import Plan
from ibpa_assets.decision import Recommendation
from ibpa_assets.decision.candidate import Candidate
from ibpa_assets.decision.promotion import Checks
from ibpa_assets.warehouse.results.design import read_earnings
from ibpa_assets.warehouse.sql import fill_sql
from ibpa_assets.warehouse.store import Row, Store, Table, reads, record, writes

RECOMMENDATION = Table(
    "recommendation",
    """action VARCHAR, mechanism VARCHAR, uplift DOUBLE, worst_uplift DOUBLE, reason VARCHAR,
    worst_scenario VARCHAR, daily_gain DOUBLE, worst_daily_gain DOUBLE, daily_revenue DOUBLE,
    doubt VARCHAR, day_one_uplift DOUBLE, served_uplift DOUBLE, low_uplift DOUBLE,
    high_uplift DOUBLE, left_out VARCHAR, left_out_uplift DOUBLE""",
)
ASSUMPTIONS = Table(
    "assumptions",
    """assumption VARCHAR, assumed VARCHAR, low_uplift DOUBLE, high_uplift DOUBLE,
    settled_by VARCHAR, in_range BOOLEAN, mechanism VARCHAR""",
)
GAIN_SOURCES = Table(
    "gain_sources", "source VARCHAR, uplift DOUBLE, daily_gain DOUBLE, mechanism VARCHAR"
)
AUCTION_PLAN = Table(
    "auction_plan",
    """rule VARCHAR, mechanism VARCHAR, billing VARCHAR, hash VARCHAR, revenue DOUBLE,
    revenue_se DOUBLE, best_scalar VARCHAR, best_scalar_revenue DOUBLE, uplift_over_scalar DOUBLE,
    uplift_over_scalar_se DOUBLE, scalar_wins BOOLEAN""",
)
_CHANGES = """mechanism VARCHAR, baseline VARCHAR, spend_before DOUBLE, spend_after DOUBLE,
    spend_change DOUBLE, clicks_before DOUBLE, clicks_after DOUBLE, clicks_change DOUBLE,
    utility_before DOUBLE, utility_after DOUBLE, utility_change DOUBLE"""
CHANGES = {
    unit: Table(f"{unit}_changes", f"{unit} VARCHAR, {_CHANGES}")
    for unit in ("advertiser", "segment")
}
# The champion is the plan in force afterwards, if any.
PROMOTION = Table(
    "promotion",
    """version INTEGER, hash VARCHAR, promoted BOOLEAN, champion_version INTEGER,
    champion_hash VARCHAR, previous_hash VARCHAR, reason VARCHAR, mlflow_run_id VARCHAR""",
)
PROMOTION_CHECKS = Table(
    "promotion_checks", "name VARCHAR, passed BOOLEAN, message VARCHAR, required BOOLEAN"
)
CANDIDATE = "plan.ibpa"


@writes(RECOMMENDATION)
def write_advice(store: Store, advice: Recommendation) -> None:
    store.write(RECOMMENDATION, [advice._asdict()])


@reads("recommendation")
def read_advice(store: Store) -> Recommendation | None:
    return record(Recommendation, row) if (row := store.one(RECOMMENDATION)) else None


@writes(ASSUMPTIONS, GAIN_SOURCES)
def write_grounds(store: Store, grounds: Grounds) -> None:
    store.write(ASSUMPTIONS, [row._asdict() for row in grounds.assumptions])
    store.write(GAIN_SOURCES, [row._asdict() for row in grounds.sources])


@writes(AUCTION_PLAN, files=[CANDIDATE])
def write_candidate(store: Store, candidate: Candidate) -> None:
    plan, earned = candidate.plan, candidate.earnings.by_mechanism
    uplift, error = candidate.uplift_over_scalar
    row = {
        "rule": candidate.rule,
        "mechanism": candidate.mechanism,
        "billing": plan.billing,
        "hash": plan.hash,
        "revenue": earned[candidate.mechanism].revenue,
        "revenue_se": earned[candidate.mechanism].revenue_se,
        "best_scalar": candidate.best_scalar,
        "best_scalar_revenue": earned[candidate.best_scalar].revenue,
        "uplift_over_scalar": uplift,
        "uplift_over_scalar_se": error,
        "scalar_wins": candidate.scalar_wins,
    }
    plan.save(store.file(CANDIDATE))
    store.write(AUCTION_PLAN, [row])


@reads("auction_plan", "counterfactual_metrics")
def read_candidate(store: Store) -> Candidate:
    mechanism = store.one(AUCTION_PLAN)["mechanism"]
    return Candidate(Plan.load(store.file(CANDIDATE)), mechanism, read_earnings(store))


def write_changes(store: Store) -> None:
    """From today's auction to the candidate, out of the tables of `counterfactual_metrics`."""
    (pair,) = store.rows(
        AUCTION_PLAN, "SELECT mechanism, today AS baseline FROM {table}, simulation"
    )
    for unit, table in CHANGES.items():
        store.write_query(table, fill_sql("results/changes.sql", unit=unit), **pair)


@writes(PROMOTION, PROMOTION_CHECKS)
def write_promotion(store: Store, checks: Checks, decision: Row) -> None:
    rows = [
        {"name": name, "passed": each.passed, "message": each.message, "required": each.required}
        for name, each in checks.items()
    ]
    store.write(PROMOTION, [decision])
    store.write(PROMOTION_CHECKS, rows)
