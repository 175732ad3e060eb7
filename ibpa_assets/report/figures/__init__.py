"""Charts, and which one each asset shows in Dagster."""

from __future__ import annotations

from ibpa_assets.report.figures import outcomes
from ibpa_assets.report.results import Results
from ibpa_assets.warehouse.sql import Connection

ASSET_CHARTS = {
    "counterfactual_metrics": outcomes.revenue,
    "clearing_prices": outcomes.clearing_prices,
    "gsp_reserves": outcomes.reserves,
    "winners_and_losers": outcomes.advertiser_changes,
    "ex_ante_bound": outcomes.bound,
}


def plot_asset(con: Connection, asset_name: str) -> bytes | None:
    """A PNG for an asset, or None if it has no chart or its tables hold nothing to draw."""
    chart = ASSET_CHARTS.get(asset_name)
    return chart.png(Results(con)) if chart else None
