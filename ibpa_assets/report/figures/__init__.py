"""Charts, and which one each asset shows in Dagster."""

from __future__ import annotations

from ibpa_assets.report.figures import (
    behaviour,
    budgets,
    contexts,
    data,
    evidence,
    launch,
    outcomes,
    rehearsal,
    stress,
    sweeps,
)
from ibpa_assets.report.results import Results
from ibpa_assets.warehouse.sql import Connection

ASSET_CHARTS = {
    "logs": data.daily_volume,
    "bid_summary": data.advertiser_bids,
    "segment_probabilities": data.segment_shares,
    "bidder_counts": data.bidder_counts,
    "slot_counts": data.slot_counts,
    "slot_effects": data.slot_effects,
    "bidding_behaviour": behaviour.bid_to_value,
    "quality_scores": data.quality_scores,
    "valuation_distributions": data.valuations,
    "market": data.advertiser_scales,
    "revenue_curves": data.revenue_curves,
    "counterfactual_metrics": outcomes.revenue,
    "rehearsal": rehearsal.uplifts,
    "contexts": contexts.uplifts,
    "hedge": stress.candidates,
    "stress_test": stress.by_values,
    "joint_stress": stress.outlook,
    "ex_ante_bound": outcomes.bound,
    "winners_and_losers": outcomes.advertiser_changes,
    "clearing_prices": outcomes.clearing_prices,
    "gsp_reserves": outcomes.reserves,
    "budget_outcomes": budgets.capped_shares,
    "uplift_intervals": evidence.intervals,
    "sensitivity": evidence.sensitivity,
    "backtest": evidence.backtest,
    "incentive_audit": evidence.audit,
    "realised_revenue": launch.realised_revenue,
    "pilot_results": launch.pilot_uplift,
    "drift": evidence.drift,
    "disclosure_sweep": sweeps.disclosure,
    "information_sweep": sweeps.information,
    "welfare_frontier": sweeps.frontier,
    "correlation_sweep": sweeps.correlation,
}


def plot_asset(con: Connection, asset_name: str) -> bytes | None:
    """A PNG for an asset, or None if it has no chart or its tables hold nothing to draw."""
    chart = ASSET_CHARTS.get(asset_name)
    return chart.png(Results(con)) if chart else None
