"""The one step that the results support."""

from __future__ import annotations

from ibpa_assets.decision import Evidence, recommend
from ibpa_assets.decision.evidence import TABLES
from ibpa_assets.defs.budgets import requests_a_day, rows_if_any, set_types
from ibpa_assets.defs.learning.market import is_learned
from ibpa_assets.defs.step import Step, table_asset

_MONEY = ("daily_gain", "worst_daily_gain", "daily_revenue")


@table_asset(
    "release",
    deps=[
        "logs",
        "segment_probabilities",
        "market",
        "counterfactual_metrics",
        "hedge",
        "auction_plan",
        "backtest",
        "decision_backtest",
        "incentive_audit",
        "stress_test",
        "uplift_intervals",
        "sensitivity",
        "advertiser_spend",
        "advertiser_budgets",
        "budget_outcomes",
    ],
)
def recommendation(step: Step) -> None:
    """The simplest safe step that brings most of the gain, with its worst case and main doubt."""
    tables = {table: rows_if_any(step, table) for table in TABLES}
    requests = requests_a_day(step) if is_learned(step) else None
    advice = recommend(Evidence(tables.__getitem__, step.settings.backtest_tolerance, requests))
    step.write("recommendation", [advice._asdict()])
    set_types(step, "recommendation", worst_scenario="TEXT", **dict.fromkeys(_MONEY, "DOUBLE"))
    step.show(action=advice.action, uplift=advice.uplift, worst_uplift=advice.worst_uplift)
