"""What advertisers spend in a day, their budgets, and what each mechanism earns under those."""

from __future__ import annotations

from typing import Any

from ibpa_assets.budgets import given, outcomes
from ibpa_assets.budgets.days import daily_requests
from ibpa_assets.budgets.logged_spend import logged_spend
from ibpa_assets.defs.design import mechanisms_of
from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.learning.market import is_learned, skip_if_learned
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.errors import InputError
from ibpa_assets.ingest import read_budgets
from ibpa_assets.robust.stressed_markets import VALUES, stresses_for
from ibpa_assets.warehouse.estimation import arrays
from ibpa_assets.warehouse.sql import identifier, table_names
from ibpa_assets.warehouse.streaming import stream_auctions

_MILLE = 1000  # impressions that a CPM bid pays for
_MAY_BE_NULL = ("revenue", "uplift", "clicks_change", "value_change", "start_gap")


@table_asset("budgets", deps=["logs", "slot_effects", "quality_scores", "market"], needs_bids=True)
def advertiser_spend(step: Step) -> None:
    """What each advertiser spends in a day of all the traffic, and whether that looks capped."""
    if skip_if_learned(step, "spend by advertiser"):
        return
    labels, (logs,) = arrays.read_labels(step.con), step.rows("SELECT impressions FROM log_summary")
    qualities, sampled_share = arrays.read_qualities(step.con, labels), step.settings.sampled_share
    spend = logged_spend(
        map(qualities.fill, stream_auctions(step.con)),
        arrays.read_click_model(step.con, labels),
        step.estimated_market.pricing,
        money_factor=1 / sampled_share / _auctions_a_price_buys(step),
        days_covered=step.settings.log_days,
    )
    if spend is None:
        step.skip("The logs have no dates, so there is no money a day. Set log_days to get it.")
        return
    rows = spend.rows(labels.with_anonymous())
    step.write("advertiser_spend", rows)
    record(step, given.on_logged_spend(rows, spend.ads_shown, logs["impressions"], sampled_share))


@table_asset(
    "budgets",
    deps=["logs", "market", "advertiser_spend"],
    warnings={"budgets_agree_with_logs": "No budget is at odds with its advertiser's spend."},
)
def advertiser_budgets(step: Step) -> None:
    """The given budgets and return targets, beside each advertiser's logged spend."""
    if (path := step.settings.budgets) is None:
        step.skip("No budgets were given.")
        return
    (logs,) = step.rows("SELECT currency FROM log_summary")
    stated = read_budgets(path, step.settings, logs["currency"])
    given.require_known(stated, step.market)
    spend = rows_if_any(step, "advertiser_spend")
    if not spend and not is_learned(step):
        cause = "daily budgets cannot be compared with logs that have no dates"
        raise InputError(cause, "Give the logs a time column, or set log_days.", path)
    rows = given.beside_logged_spend(step.market, stated, spend)
    step.write("advertiser_budgets", rows)
    set_types(step, "advertiser_budgets", target_roas="DOUBLE", daily_spend="DOUBLE", state="TEXT")
    record(step, given.disagreements(rows, spend))


@table_asset(
    "budgets",
    deps=[
        "logs",
        "market",
        "mechanisms",
        "hedge",
        "counterfactual_metrics",
        "auction_plan",
        "advertiser_spend",
        "advertiser_budgets",
    ],
    tables=["budget_outcomes", "autobidder_outcomes", "open_auction_outcomes"],
    warnings={"converged": "A pacing equilibrium was found for every mechanism and scenario."},
)
def budget_outcomes(step: Step) -> None:
    """What each mechanism earns once advertisers pace their bids: with parts of today's spend
    capped, and under any budgets given."""
    unpaced = {
        row["mechanism"]: outcomes.Totals(row["revenue"], row["total_welfare"], row["clicks"])
        for row in step.rows("FROM counterfactual_metrics")
    }
    full_effort = step.settings.effort == "full"
    result = outcomes.budget_outcomes(
        **_market_and_budgets(step),
        mechanisms=mechanisms_of(step),
        auctions=outcomes.auctions_beside(step.market, step.settings.auctions, full_effort),
        unpaced=unpaced,
        seed=step.seed,
        run_tasks=step.run_tasks,
    )
    for table, rows in result.tables().items():
        step.write(table, rows)
        set_types(step, table, **dict.fromkeys(_MAY_BE_NULL, "DOUBLE"))
    step.check("converged", *result.convergence())


def _market_and_budgets(step: Step) -> dict[str, Any]:
    """Budgets stand against the spend in bid logs, or after launch against that under the plan."""
    market = step.market
    if not (stated := rows_if_any(step, "advertiser_budgets")):
        return {"market": market}
    if is_learned(step):
        (plan,) = step.rows("SELECT mechanism FROM auction_plan")
        limited = given.with_stated_budgets(market, stated, requests_a_day(step))
        return {"market": limited, "logged": plan["mechanism"]}
    budgets = given.against_logged_spend(market, stated, step.rows("FROM advertiser_spend"))
    scenarios = stresses_for(market, step.settings.doubt)
    lowest_first = [each for each in scenarios if each.kind == VALUES and each.within_doubt]
    ends = lowest_first[0], lowest_first[-1]
    stressed = {end.name: end.market for end in ends if end.value_factor != 1}
    return {"market": market, "budgets": budgets, "stressed": stressed}


def requests_a_day(step: Step) -> float:
    """In a run with decision logs, for an asset that declares `logs`. In thousands for CPM bids."""
    days = step.rows("FROM decision_days")
    requests = daily_requests(days, step.settings.sampled_share, step.settings.log_days)
    return requests / _auctions_a_price_buys(step)


def _auctions_a_price_buys(step: Step) -> int:
    return _MILLE if step.rows("FROM log_summary WHERE per_thousand") else 1


def rows_if_any(step: Step, table: str) -> list[dict[str, Any]]:
    """The rows of a table that its asset drops when it is skipped."""
    return step.rows(f"FROM {identifier(table)}") if table in table_names(step.con) else []


def set_types(step: Step, table: str, **types: str) -> None:
    """For columns that may be all NULL, and would then get no type of their own."""
    for column, kind in types.items():
        step.con.execute(f"ALTER TABLE {table} ALTER {column} TYPE {kind}")
