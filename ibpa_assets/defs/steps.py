"""An asset for each step of the analysis. What a step takes decides what its asset depends on."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import dagster as dg

from ibpa_assets.analysis.options import CurveOptions
from ibpa_assets.analysis.step import Step, options_of
from ibpa_assets.analysis.steps import (
    budgets,
    contexts,
    decision,
    design,
    evidence,
    market,
    monitoring,
    plans,
    primitives,
    rehearsal,
    sweeps,
)
from ibpa_assets.decision.drift import SegmentEstimates
from ibpa_assets.defs import curves, pilot, promotion
from ibpa_assets.defs.launch import LaunchRecord
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.recipe import Making, recipe, step_recipe
from ibpa_assets.errors import InputError
from ibpa_assets.ingest import read_budgets
from ibpa_assets.market import Market
from ibpa_assets.tracking.comparisons import EXPERIMENT, log_comparison
from ibpa_assets.warehouse import Connection, open_published
from ibpa_assets.warehouse import results as kept
from ibpa_assets.warehouse.store import Store, Writer


def _market(making: Making) -> None:
    """The home keeps the launch market and its auctions, which outlive the bids from before."""
    sources, pipeline = making.call(market.market), making.pipeline
    assert sources is not None
    kept.market.write_sources.write(making.store, sources)
    if sources.decisions and pipeline.scenario is None:
        LaunchRecord(pipeline.home).keep(sources.decisions.launch.market, sources.decisions.before)


def _tracked_comparison(making: Making) -> None:
    simulation, pipeline = making.call(design.counterfactual_metrics), making.pipeline
    assert simulation is not None
    params = asdict(options_of(CurveOptions, pipeline.settings).curves) | simulation.row()
    params["market_fingerprint"] = making.read(Market).fingerprint
    metrics = simulation.comparison.metrics()
    run_id = log_comparison(pipeline.tracking, metrics, params, pipeline.tracking_tags)
    kept.design.write_simulation.write(making.store, simulation, run_id)
    link = pipeline.tracking.link(EXPERIMENT, run_id)
    making.findings.show(run_in_mlflow=dg.MetadataValue.url(link))


def _budgets_from_file(making: Making) -> None:
    settings, stated = making.pipeline.settings, None
    if settings.budgets is not None:
        bidders = [advertiser.name for advertiser in making.read(Market).advertisers]
        currency = making.pipeline.log_summary["currency"]
        stated = read_budgets(settings.budgets, settings, currency, bidders) or None
    if given := making.call(budgets.advertiser_budgets, stated=stated):
        kept.budgets.write_budgets.write(making.store, given)


def _drift_since_last_run(making: Making) -> None:
    if moved := making.call(monitoring.drift, before=_last_estimates(making.pipeline)):
        kept.monitoring.write_drift.write(making.store, moved)


def _last_estimates(pipeline: Pipeline) -> SegmentEstimates | None:
    """Those that were last published, if they are of the same kind of logs."""

    def kind_of_logs(con: Connection) -> list[object]:
        query = """SELECT key, value FROM run_settings
            WHERE key IN ('segment_by', 'synthetic') OR key = 'context_by' AND value <> '[]'
            ORDER BY key"""
        return list(con.execute(query).fetchall())

    try:
        with open_published(pipeline.home) as published:
            is_alike = kind_of_logs(published) == kind_of_logs(pipeline.con)
            return kept.primitives.read_segment_estimates(Store(published)) if is_alike else None
    except InputError:
        return None


def winners_and_losers(making: Making) -> None:
    """How the candidate changes spend, clicks and utility from today's auction, for each advertiser
    and each segment."""
    kept.decision.write_changes(making.store)
    counts = """SELECT count(*) FILTER (spend_after > spend_before) AS advertisers_paying_more,
        count(*) FILTER (utility_after < utility_before) AS advertisers_worse_off FROM {table}"""
    making.findings.show(**making.store.rows("advertiser_changes", counts)[0])


# By Dagster's group, each step whose asset only calls it and stores its result.
_GROUPS: dict[str, list[tuple[Step[Any], Writer]]] = {
    "estimation": [
        (primitives.bid_summary, kept.primitives.write_means),
        (primitives.segment_probabilities, kept.primitives.write_traffic),
        (primitives.bidder_counts, kept.primitives.write_bidder_counts),
        (primitives.slot_counts, kept.primitives.write_slot_counts),
        (primitives.slot_effects, kept.primitives.write_click_model),
        (primitives.quality_scores, kept.primitives.write_qualities),
        (primitives.bidding_behaviour, kept.primitives.write_bidders),
        (primitives.value_bounds, kept.primitives.write_bounds),
        (primitives.valuation_distributions, kept.primitives.write_pooled_values),
        (market.simulated_market, kept.market.write_market),
    ],
    "mechanism": [
        (design.mechanisms, kept.design.write_designs),
        (design.hedge, kept.design.write_hedge),
        (sweeps.clearing_prices, kept.sweeps.write_clearing_prices),
        (plans.rule_audits, kept.evidence.write_rule_audits),
    ],
    "counterfactuals": [
        (design.gsp_reserves, kept.design.write_reserves),
        (sweeps.ex_ante_bound, kept.sweeps.write_bound),
        (plans.stress_test, kept.evidence.write_stress),
        (plans.joint_stress, kept.evidence.write_joint_stress),
    ],
    "sweeps": [
        (sweeps.disclosure_sweep, kept.sweeps.write_disclosure),
        (sweeps.information_sweep, kept.sweeps.write_information),
        (sweeps.welfare_frontier, kept.sweeps.write_frontier),
        (sweeps.correlation_sweep, kept.sweeps.write_correlation),
    ],
    "evidence": [
        (evidence.backtest, kept.evidence.write_backtest),
        (evidence.uplift_intervals, kept.evidence.write_intervals),
        (evidence.sensitivity, kept.evidence.write_sensitivity),
        (evidence.held_out_advertisers, kept.evidence.write_held_out),
    ],
    "rehearsal": [
        (rehearsal.reserve_tuning, kept.rehearsal.write_tuning),
        (rehearsal.rehearsal, kept.rehearsal.write_rehearsals),
        (rehearsal.advertiser_outlook, kept.rehearsal.write_outlook),
    ],
    "budgets": [
        (budgets.logged_payments, kept.budgets.write_payments),
        (budgets.advertiser_spend, kept.budgets.write_spend),
        (budgets.budget_outcomes, kept.budgets.write_pacing),
    ],
    "learning": [
        (monitoring.realised_revenue, kept.monitoring.write_realised),
        (monitoring.decision_backtest, kept.monitoring.write_decision_backtest),
        (plans.lasting_shading, kept.evidence.write_shading),
    ],
    "release": [
        (decision.recommendation, kept.decision.write_advice),
        (decision.assumptions, kept.decision.write_grounds),
        (decision.auction_plan, kept.decision.write_candidate),
    ],
}

RECIPES = [
    *(step_recipe(group, *pair) for group, pairs in _GROUPS.items() for pair in pairs),
    # These do more than call their step and store its result.
    step_recipe("estimation", market.market, kept.market.write_sources, _market),
    curves.RECIPE,
    step_recipe("rehearsal", contexts.contexts, kept.rehearsal.write_contexts, also=["logs"]),
    step_recipe(
        "mechanism", plans.incentive_audit, kept.evidence.write_audits, also=["rule_audits"]
    ),
    step_recipe(
        "counterfactuals",
        design.counterfactual_metrics,
        kept.design.write_simulation,
        _tracked_comparison,
        also=["logs"],
    ),
    recipe(
        "counterfactuals",
        winners_and_losers,
        deps=["counterfactual_metrics", "auction_plan"],
        tables=list(kept.decision.CHANGES.values()),
        reusable=True,
    ),
    step_recipe(
        "budgets",
        budgets.advertiser_budgets,
        kept.budgets.write_budgets,
        _budgets_from_file,
        given=["stated"],
        reusable=False,
    ),
    step_recipe(
        "release",
        monitoring.drift,
        kept.monitoring.write_drift,
        _drift_since_last_run,
        also=["logs"],
        reusable=False,
    ),
    pilot.RECIPE,
    promotion.RECIPE,
]
