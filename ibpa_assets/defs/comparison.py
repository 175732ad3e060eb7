"""The comparison of mechanisms, the plan, and who gains or loses by it."""

from __future__ import annotations

import math
from dataclasses import asdict
from itertools import permutations

import dagster as dg

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_MATCHED, IBPA_ROBUST, today_name
from ibpa_assets.counterfactual import Comparison, simulate
from ibpa_assets.counterfactual.checks import earning_above_welfare, without_usable_figures
from ibpa_assets.counterfactual.uplift import falls_short
from ibpa_assets.decision.promotion import mechanism_for
from ibpa_assets.defs.design import candidate_file, mechanism_of, mechanisms_of
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.settings.study import MAIN_PRECISION, precision_of, study_of
from ibpa_assets.tracking.comparisons import EXPERIMENT, log_comparison
from ibpa_assets.warehouse.sql import fill_sql


@table_asset(
    "counterfactuals",
    deps=["logs", "market", "mechanisms", "hedge"],
    tables=[
        "counterfactual_metrics",
        "uplifts",
        "simulation",
        "segment_outcomes",
        "advertiser_outcomes",
    ],
    checks={"finite": "Every mechanism has a revenue, a standard error and a fill rate."},
    warnings={"revenue_within_welfare": "No mechanism earns more than the surplus it creates."},
)
def counterfactual_metrics(step: Step) -> None:
    """Revenue, welfare and allocation rate per auction under each mechanism, on the same draws."""
    market, study = step.market, study_of(step.settings)
    comparison = simulate(
        market,
        mechanisms_of(step),
        study.auctions,
        step.seed,
        step.run_tasks,
        precision=precision_of(step.settings, MAIN_PRECISION),
        watched=[IBPA_ROBUST, IBPA_MATCHED],
    )
    rows = comparison.metrics()
    simulation = {
        "auctions": comparison.auctions,
        "equilibrium": study.equilibrium_in(market),
        "slots": step.settings.slots,
        "today": today_name(market),
        "seed": step.seed,
    }
    tracking = step.pipeline.tracking
    params = asdict(study.curves) | simulation | {"market_fingerprint": market.fingerprint}
    run_id = log_comparison(tracking, rows, params, step.tracking_tags)
    step.write("counterfactual_metrics", [row | {"mlflow_run_id": run_id} for row in rows])
    step.write("simulation", [simulation])
    step.con.execute("ALTER TABLE simulation ALTER slots TYPE INTEGER")
    _write_uplifts(step, comparison)
    step.write("segment_outcomes", comparison.by_segment())
    step.write("advertiser_outcomes", comparison.by_advertiser())
    _check_metrics(step, rows)
    _announce(step, comparison, today_name(market))
    step.show(
        run_in_mlflow=dg.MetadataValue.url(tracking.link(EXPERIMENT, run_id)),
        **{f"revenue of {row['mechanism']}": row["revenue"] for row in rows},
    )


def _write_uplifts(step: Step, comparison: Comparison) -> None:
    rows = []
    for mechanism, baseline in permutations(comparison.mechanisms, 2):
        uplift, error = comparison.uplift(mechanism, baseline)
        rows.append(
            {"mechanism": mechanism, "baseline": baseline, "uplift": uplift, "uplift_se": error}
        )
    step.write("uplifts", rows)
    step.con.execute("UPDATE uplifts SET uplift = NULL, uplift_se = NULL WHERE isnan(uplift)")


def _announce(step: Step, comparison: Comparison, today: str) -> None:
    robust, exact = (comparison.uplift(name, today)[0] for name in (IBPA_ROBUST, IBPA_MATCHED))
    if not math.isnan(robust):
        step.preliminary(
            f"{IBPA_ROBUST} earns {robust:+.1%} over {today}, and {IBPA_MATCHED} {exact:+.1%}."
        )


def _check_metrics(step: Step, rows: list[dict]) -> None:
    def verdict(name: str, faulty: list[str], fault: str, fine: str) -> None:
        step.check(name, not faulty, f"{fault}: {', '.join(faulty)}." if faulty else fine)

    verdict(
        "finite",
        without_usable_figures(rows),
        "No usable figures for",
        f"All {len(rows)} have usable figures.",
    )
    verdict(
        "revenue_within_welfare",
        earning_above_welfare(rows),
        "Advertisers pay more than their ads are worth to them under",
        "Revenue is at most total welfare under every mechanism.",
    )


@table_asset("counterfactuals", deps=["market", "mechanisms"])
def gsp_reserves(step: Step) -> None:
    """The per-click reserve for each segment behind `GSP-tuned`, which can be applied today."""
    tuned = mechanism_of(step, GSP_TUNED)
    assert isinstance(tuned, Gsp)
    step.write(
        "gsp_reserves", {"segment": step.market.segments.names, "reserve_per_click": tuned.reserves}
    )


@table_asset(
    "mechanism",
    deps=["mechanisms", "hedge", "counterfactual_metrics"],
    warnings={"ahead_of_scalar_bids": "The best scalar-bid auction earns no more than the plan."},
)
def auction_plan(step: Step) -> None:
    """The plan that the online auction would load, beside the best scalar-bid auction."""
    metrics = {row["mechanism"]: row for row in step.rows("FROM counterfactual_metrics")}
    revenues = {name: row["revenue"] for name, row in metrics.items()}
    mechanism = mechanism_for(step.settings.rule, revenues)
    scalar = mechanism_for("scalar", revenues)
    plan = mechanism_of(step, mechanism)
    assert isinstance(plan, Plan)
    plan.save(candidate_file(step))
    uplift, error = _stored_uplift(step, mechanism, scalar)
    behind = falls_short(uplift, error)
    row = {
        "rule": step.settings.rule,
        "mechanism": mechanism,
        "billing": plan.billing,
        "hash": plan.hash,
        "revenue": revenues[mechanism],
        "revenue_se": metrics[mechanism]["revenue_se"],
        "best_scalar": scalar,
        "best_scalar_revenue": revenues[scalar],
        "uplift_over_scalar": uplift,
        "uplift_over_scalar_se": error,
        "scalar_wins": behind,
    }
    step.write("auction_plan", [row])
    finding = f"{mechanism} earns {uplift:+.1%} against {scalar}, the best scalar-bid auction."
    if behind and mechanism == IBPA_ROBUST:  # its search has weighed the scalar plans already
        step.check("ahead_of_scalar_bids", True, f"{finding} It gives that up to allow for error.")
    else:
        advice = " To make that one the plan, use --rule scalar." if behind else ""
        step.check("ahead_of_scalar_bids", not behind, finding + advice)
    step.show(hash=plan.hash, uplift_over_scalar=uplift)


def _stored_uplift(step: Step, mechanism: str, baseline: str) -> tuple[float, float]:
    """The uplift and its standard error, or NaN where the baseline earns nothing."""
    if mechanism == baseline:
        return 0.0, 0.0
    query = "FROM uplifts WHERE mechanism = ? AND baseline = ?"
    (row,) = step.rows(query, [mechanism, baseline])
    return (math.nan, math.nan) if row["uplift"] is None else (row["uplift"], row["uplift_se"])


@table_asset(
    "counterfactuals",
    deps=["counterfactual_metrics", "auction_plan"],
    tables=["advertiser_changes", "segment_changes"],
)
def winners_and_losers(step: Step) -> None:
    """How the plan changes spend, clicks and utility from today's auction, for each advertiser and
    each segment."""
    (pair,) = step.rows("SELECT mechanism, today AS baseline FROM auction_plan, simulation")
    for unit in ("advertiser", "segment"):
        step.con.execute(fill_sql("results/changes.sql", unit=unit), pair)
    (counts,) = step.rows(
        """SELECT count(*) FILTER (spend_after > spend_before) AS advertisers_paying_more,
            count(*) FILTER (utility_after < utility_before) AS advertisers_worse_off
        FROM advertiser_changes"""
    )
    step.show(**counts)
