"""Forecasts against what came later."""

from __future__ import annotations

from ibpa_assets.analysis.steps.monitoring import JudgedDay, JudgedForecast
from ibpa_assets.decision.drift import Drift
from ibpa_assets.warehouse.results.logs import DECISION_DAYS
from ibpa_assets.warehouse.store import Store, Table, writes

REALISED_REVENUE = Table(
    "realised_revenue", f"{DECISION_DAYS.schema}, gap DOUBLE, falls_short BOOLEAN"
)
DECISION_BACKTEST = Table(
    "decision_backtest",
    """held_out_requests BIGINT, forecast DOUBLE, replayed DOUBLE, replayed_se DOUBLE,
    replayed_as_bid DOUBLE, gap DOUBLE, passed BOOLEAN""",
)
DRIFT = Table(
    "drift",
    """segment VARCHAR, share_before DOUBLE, share_now DOUBLE, mean_before DOUBLE, mean_now DOUBLE,
    value_distance DOUBLE""",
)


@writes(REALISED_REVENUE)
def write_realised(store: Store, days: list[JudgedDay]) -> None:
    rows = [day._asdict() | {"gap": day.gap, "falls_short": short} for day, short in days]
    store.write(REALISED_REVENUE, rows)


@writes(DECISION_BACKTEST)
def write_decision_backtest(store: Store, judged: JudgedForecast) -> None:
    revenue, passed = judged
    store.write(DECISION_BACKTEST, [revenue._asdict() | {"gap": revenue.gap, "passed": passed}])


@writes(DRIFT)
def write_drift(store: Store, drift: Drift) -> None:
    store.write(DRIFT, drift.rows)
