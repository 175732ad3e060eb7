"""Spend, budgets, and what each mechanism earns under them."""

from __future__ import annotations

from typing import cast

import numpy as np
import pyarrow as pa

from ibpa_assets.analysis.steps.budgets import LoggedPayments
from ibpa_assets.budgets.given import BudgetRow, GivenBudgets
from ibpa_assets.budgets.logged_spend import Payments, SpendRow
from ibpa_assets.budgets.result import BudgetOutcome, BudgetOutcomes
from ibpa_assets.warehouse.bid_logs import StoredBidLogs
from ibpa_assets.warehouse.results.design import SIMULATION
from ibpa_assets.warehouse.results.logs import LOG_SUMMARY
from ibpa_assets.warehouse.store import Store, Table, as_rows, reads, record, writes

LOGGED_PAYMENTS = Table(
    "logged_payments",
    """day DATE, advertiser VARCHAR, auctions_that_day BIGINT, bids BIGINT, ads_shown BIGINT,
    spend DOUBLE, squared_payments DOUBLE, clicks DOUBLE""",
)
ADVERTISER_SPEND = Table(
    "advertiser_spend",
    """advertiser VARCHAR, daily_spend DOUBLE, daily_spend_se DOUBLE, active_share DOUBLE,
    looks_capped BOOLEAN, daily_clicks DOUBLE""",
)
ADVERTISER_BUDGETS = Table(
    "advertiser_budgets",
    """advertiser VARCHAR, daily_budget DOUBLE, target_roas DOUBLE, daily_spend DOUBLE,
    state VARCHAR""",
)
_OUTCOME = """scenario VARCHAR, mechanism VARCHAR, revenue DOUBLE, uplift DOUBLE,
    clicks_change DOUBLE, value_change DOUBLE, capped_share DOUBLE, converged BOOLEAN,
    rounds BIGINT, missed_share DOUBLE, start_gap DOUBLE"""
_OUTCOME_TABLES = [
    Table(name, _OUTCOME)
    for name in ("budget_outcomes", "autobidder_outcomes", "open_auction_outcomes")
]
_BY_CELL = Payments._fields[2:]  # those with a number for each day and advertiser


@writes(LOGGED_PAYMENTS)
def write_payments(store: Store, logged: LoggedPayments) -> None:
    """A row for each day on which an advertiser bid."""
    payments = logged.payments
    day, advertiser = np.nonzero(payments.bids)
    days = payments.days[day].astype(np.int32)
    cells = {
        "day": pa.array(days, pa.date32(), mask=days < 0),
        "advertiser": np.array(logged.advertisers, object)[advertiser],
        "auctions_that_day": payments.auctions[day],
    }
    sums = {key: getattr(payments, key)[day, advertiser] for key in _BY_CELL}
    store.write(LOGGED_PAYMENTS, cells | sums)


@reads("logs", "logged_payments")
def read_payments(store: Store) -> LoggedPayments | None:
    if not store.has(LOGGED_PAYMENTS):
        return None
    query = "SELECT * REPLACE (coalesce(day - DATE '1970-01-01', -1) AS day) FROM logged_payments"
    cells = store.con.sql(query).fetchnumpy()
    names = StoredBidLogs(store.con).labels.with_anonymous()
    place = {name: index for index, name in enumerate(names)}
    days, first, day = np.unique(cells["day"], return_index=True, return_inverse=True)
    sums = np.zeros((len(_BY_CELL), len(days), len(names)))
    sums[:, day, [place[name] for name in cells["advertiser"]]] = [cells[key] for key in _BY_CELL]
    payments = Payments(days, np.asarray(cells["auctions_that_day"])[first], *sums)
    return LoggedPayments(payments, names, store.one(LOG_SUMMARY)["impressions"])


write_spend = as_rows(ADVERTISER_SPEND)


@reads("advertiser_spend")
def read_spend(store: Store) -> list[SpendRow]:
    return cast(list[SpendRow], store.rows(ADVERTISER_SPEND))


@writes(ADVERTISER_BUDGETS)
def write_budgets(store: Store, budgets: GivenBudgets) -> None:
    store.write(ADVERTISER_BUDGETS, budgets.rows)


@reads("advertiser_budgets")
def read_budgets(store: Store) -> GivenBudgets | None:
    if not (rows := store.rows(ADVERTISER_BUDGETS)):
        return None
    failed = "FROM {table} WHERE asset = 'advertiser_budgets' AND NOT passed"
    return GivenBudgets(cast(list[BudgetRow], rows), not store.rows("check_results", failed))


@writes(*_OUTCOME_TABLES)
def write_pacing(store: Store, outcomes: BudgetOutcomes) -> None:
    rows = outcomes.tables()
    for table in _OUTCOME_TABLES:
        store.write(table, rows.get(table.name, []))


@reads("budget_outcomes", "counterfactual_metrics")
def read_pacing(store: Store) -> BudgetOutcomes | None:
    rows = [row for table in _OUTCOME_TABLES for row in store.rows(table)]
    outcomes = tuple(record(BudgetOutcome, row) for row in rows)
    return BudgetOutcomes(outcomes, store.one(SIMULATION).get("today", "")) if rows else None
