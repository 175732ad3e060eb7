"""The comparison of mechanisms, the plan, and who gains or loses by it."""

from __future__ import annotations

import math
from dataclasses import asdict
from itertools import permutations

import dagster as dg

from ibpa_assets.counterfactual.study import LOGGED, RULE_OF
from ibpa_assets.defs.design import comparison_of, mechanisms_of
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.defs.study import study_of
from ibpa_assets.tracking.comparisons import EXPERIMENT, log_comparison
from ibpa_assets.warehouse.sql import fill_sql

_SCALAR = ("OPT-SB-FD", "OPT-SB-ND")


@table_asset(
    "counterfactuals",
    deps=["revenue_curves"],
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
    study, comparison = study_of(step.settings), comparison_of(step)
    rows = comparison.metrics()
    names = [row["mechanism"] for row in rows]
    simulation = {
        "auctions": study.auctions,
        "equilibrium": study.equilibrium,
        "slots": step.settings.slots,
        "today": LOGGED if LOGGED in names else "GSP-FD",
        "seed": step.seed,
    }
    tracking = step.pipeline.tracking
    params = asdict(study.curves) | simulation | {"market_fingerprint": step.market.fingerprint}
    run_id = log_comparison(tracking, rows, params, step.tracking_tags)
    step.write("counterfactual_metrics", [row | {"mlflow_run_id": run_id} for row in rows])
    step.write("simulation", [simulation])
    step.con.execute("ALTER TABLE simulation ALTER slots TYPE INTEGER")
    uplifts = {pair: comparison.uplift(*pair) for pair in permutations(names, 2)}
    step.write(
        "uplifts",
        [
            {"mechanism": mechanism, "baseline": baseline, "uplift": uplift, "uplift_se": error}
            for (mechanism, baseline), (uplift, error) in uplifts.items()
        ],
    )
    step.con.execute("UPDATE uplifts SET uplift = NULL, uplift_se = NULL WHERE isnan(uplift)")
    step.write("segment_outcomes", comparison.by_segment())
    step.write("advertiser_outcomes", comparison.by_advertiser())
    _check_metrics(step, rows)
    step.show(
        run_in_mlflow=dg.MetadataValue.url(tracking.link(EXPERIMENT, run_id)),
        **{f"revenue of {row['mechanism']}": row["revenue"] for row in rows},
    )


def _check_metrics(step: Step, rows: list[dict]) -> None:
    def verdict(name: str, faulty: list[str], fault: str, fine: str) -> None:
        step.check(name, not faulty, f"{fault}: {', '.join(faulty)}." if faulty else fine)

    unusable = [
        row["mechanism"]
        for row in rows
        if not math.isfinite(row["revenue"] + row["revenue_se"] + row["total_welfare"])
        or not 0 <= row["allocation_rate"] <= 1
    ]
    verdict("finite", unusable, "No usable figures for", f"All {len(rows)} have usable figures.")
    # A flat price can exceed the value of one impression, so the bound holds only on average.
    excessive = [
        row["mechanism"]
        for row in rows
        if row["revenue"] > row["total_welfare"] * (1 + 1e-9) + 3 * row["revenue_se"]
    ]
    verdict(
        "revenue_within_welfare",
        excessive,
        "Advertisers pay more than their ads are worth to them under",
        "Revenue is at most total welfare under every mechanism.",
    )


@table_asset("counterfactuals", deps=["counterfactual_metrics"])
def gsp_reserves(step: Step) -> None:
    """The per-click reserve for each segment behind `GSP-tuned`, which can be applied today."""
    reserves = mechanisms_of(step)["GSP-tuned"].reserves
    step.write(
        "gsp_reserves", {"segment": step.market.segments.names, "reserve_per_click": reserves}
    )


@table_asset(
    "mechanism",
    deps=["revenue_curves", "counterfactual_metrics"],
    warnings={"ahead_of_scalar_bids": "The best scalar-bid auction earns no more than the plan."},
)
def auction_plan(step: Step) -> None:
    """The plan that the online auction would load, beside the best scalar-bid auction."""
    comparison, rule = comparison_of(step), step.settings.rule
    metrics = {row["mechanism"]: row for row in comparison.metrics()}
    scalar = max(_SCALAR, key=lambda name: metrics[name]["revenue"])
    mechanism = next((name for name, own in RULE_OF.items() if own == rule), scalar)
    plan = step.pipeline.memo["plan"] = mechanisms_of(step)[mechanism]
    plan.save(step.pipeline.work_file("plan.ibpa"))
    uplift, error = comparison.uplift(mechanism, scalar)
    behind = uplift + 2 * error < 0
    row = {
        "rule": rule,
        "mechanism": mechanism,
        "billing": plan.billing,
        "hash": plan.hash,
        "revenue": metrics[mechanism]["revenue"],
        "revenue_se": metrics[mechanism]["revenue_se"],
        "best_scalar": scalar,
        "best_scalar_revenue": metrics[scalar]["revenue"],
        "uplift_over_scalar": uplift,
        "uplift_over_scalar_se": error,
        "scalar_wins": bool(behind),
    }
    step.write("auction_plan", [row])
    found = f"{mechanism} earns {uplift:+.1%} against {scalar}, the best scalar-bid auction."
    advice = " To make that one the plan, use --rule scalar." if behind else ""
    step.check("ahead_of_scalar_bids", not behind, found + advice)
    step.show(hash=plan.hash, uplift_over_scalar=uplift)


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
