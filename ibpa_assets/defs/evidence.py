"""How far to trust the comparison: the back-test, intervals and sensitivity to assumptions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ibpa_assets.counterfactual import Study
from ibpa_assets.counterfactual.study import LOGGED, RULE_OF
from ibpa_assets.defs.estimation.stages import Stages
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.defs.study import coarse_study_of, study_of
from ibpa_assets.evidence import backtesting, bootstrap
from ibpa_assets.evidence import sensitivity as scenarios
from ibpa_assets.evidence.inputs import EstimationInputs, revenues_of

_BASELINES = (LOGGED, "GSP-tuned", "GSP-FD", "OPT-SB-FD")
_MATCHED = "IBPA-matched"
_MOST_IN_FAILED_SEGMENTS = 0.2
_MOST_ON_TOP_BIDS = 0.05


def _case(step: Step, study: Study) -> EstimationInputs:
    stages = Stages.of(step)
    return EstimationInputs(
        stages.sample,
        stages.clicks,
        stages.labels,
        step.settings,
        study,
        stages.estimate.values.pooling,
        step.settings.slots,
        step.seed,
    )


def _too_thin(step: Step, what: str, fewest: int) -> bool:
    if (auctions := len(Stages.of(step).sample)) < fewest:
        step.skip(f"There is no {what}: it needs {fewest} auctions, and there are {auctions}.")
    return step.skipped


@table_asset(
    "evidence",
    deps=["market"],
    optional="backtest",
    warnings={
        "gsp_matches_logs": "Simulated GSP has the revenue, prices and fill rate of held-out logs.",
        "segments_match_logs": "So it does in the segments that hold most of the traffic.",
    },
)
def backtest(step: Step) -> None:
    """Today's auction, simulated on an estimate from three quarters of the logs, against the
    revenue, prices and fill rate that the other quarter implies."""
    if _too_thin(step, "back-test", backtesting.FEWEST_AUCTIONS):
        return
    study = study_of(step.settings)
    auctions = min(max(study.auctions, 50_000), 400_000)
    result = backtesting.backtest(_case(step, study), auctions, step.run_tasks)
    step.write("backtest", result.rows)
    step.effort(replace(study, auctions=auctions))
    step.con.execute("ALTER TABLE backtest ALTER segment TYPE VARCHAR")
    gaps = ", ".join(
        f"{row['measure'].replace('_', ' ')} {_percent(row['gap'])}" for row in result.overall
    )
    held_out = "the latest days" if result.by_days else "a random quarter of the auctions"
    finding = f"Simulated GSP against the logs of {held_out}: {gaps}."
    passed = all(row["passed"] for row in result.overall)
    tolerance = step.settings.backtest_tolerance
    if passed and any(abs(row["gap"] or 0) > tolerance for row in result.overall):
        step.warn(f"{finding} That passes only because the logs are too few to rule out chance.")
    if not passed and step.settings.valuation_rule == "intervals" and Stages.of(step).slots > 1:
        finding += " The intervals rule is biased: try valuation_rule lowest or highest."
    step.check("gsp_matches_logs", passed, finding)
    step.check(
        "segments_match_logs",
        result.failed_share <= _MOST_IN_FAILED_SEGMENTS,
        f"{result.failed_share:.0%} of held-out auctions are in segments that the simulation "
        "does not reproduce.",
    )
    step.show(**{f"gap in {row['measure']}": row["gap"] for row in result.overall})


def _percent(gap: float | None) -> str:
    return "zero in the logs" if gap is None else f"{gap:+.1%}"


@table_asset(
    "evidence",
    deps=["market", "counterfactual_metrics"],
    tables=["uplift_intervals", "bootstrap_revenues"],
    optional="bootstrap",
)
def uplift_intervals(step: Step) -> None:
    """A 90% interval for every uplift, from a bootstrap over days that repeats estimation and
    curve fitting. Simulation error stands apart."""
    stages = Stages.of(step)
    if _too_thin(step, "bootstrap", bootstrap.FEWEST_AUCTIONS):
        return
    study = replace(coarse_study_of(step.settings), mechanisms=study_of(step.settings).mechanisms)
    replicates = step.settings.bootstrap_replicates
    result = bootstrap.bootstrap(_case(step, study), stages.report, replicates, step.run_tasks)
    rows = []
    for row in step.rows("FROM uplifts ORDER BY mechanism, baseline"):
        pair, uplift = (row["mechanism"], row["baseline"]), row["uplift"]
        interval = None if uplift is None else result.interval(*pair, uplift)
        lower, upper, error = interval or (None, None, None)
        rows.append(
            {"mechanism": pair[0], "baseline": pair[1], "uplift": uplift}
            | {"lower": lower, "upper": upper, "level": bootstrap.LEVEL}
            | {"bootstrap_se": error, "simulation_se": row["uplift_se"]}
            | {"replicates": replicates, "resampled": result.resampled}
        )
    step.write("uplift_intervals", rows)
    step.write(
        "bootstrap_revenues",
        [
            {"replicate": number, "mechanism": mechanism, "revenue": revenue}
            for number, comparison in enumerate(result.replicates, 1)
            for mechanism, revenue in revenues_of(comparison).items()
        ],
    )
    step.effort(study, replicates)
    step.show(resampled=result.resampled, units=result.units)
    if result.resampled == "auctions" and stages.sample.day.max() >= 0:
        step.note(
            f"The logs do not spread over {bootstrap.FEWEST_DAYS} days, so the bootstrap draws "
            "auctions. Its intervals leave out changes from day to day."
        )


@table_asset(
    "evidence",
    deps=["market", "counterfactual_metrics"],
    tables=["sensitivity", "top_bid_dependence"],
    optional="sensitivity",
    warnings={"not_decided_by_top_bids": "Little revenue rests on the highest 0.1% of bids."},
)
def sensitivity(step: Step) -> None:
    """The uplifts under other valuation rules, GSP equilibria, correlations and caps on top
    values, and the revenue that rests on the highest 0.1% of bids."""
    planned = [name for name, rule in RULE_OF.items() if rule == step.settings.rule]
    ours = tuple(dict.fromkeys([_MATCHED, *planned]))
    study = replace(coarse_study_of(step.settings), mechanisms=(*_BASELINES, *ours))
    main = step.con.execute("SELECT mechanism, revenue FROM counterfactual_metrics").fetchall()
    result = scenarios.sensitivity(_case(step, study), step.run_tasks).anchored(dict(main))
    step.write("sensitivity", _scenario_rows(result, ours))
    shares = {
        name: 1 - result.without_top[name] / revenue if revenue else 0.0
        for name, revenue in result.base.items()
    }
    step.write(
        "top_bid_dependence",
        [
            {"mechanism": name, "threshold": result.threshold, "revenue": result.base[name]}
            | {"revenue_without": result.without_top[name], "share": share}
            for name, share in shares.items()
        ],
    )
    step.effort(study, len(result.scenarios) - len(result.base_settings) + 2)
    worst = max(shares, key=lambda name: abs(shares[name]))
    row = next(row for row in result.simulated.metrics() if row["mechanism"] == worst)
    noise = 2**0.5 * row["revenue_se"] / (row["revenue"] or 1)
    step.check(
        "not_decided_by_top_bids",
        abs(shares[worst]) <= max(_MOST_ON_TOP_BIDS, 3 * noise),
        f"Cutting the highest 0.1% of bids to {result.threshold:,.4g} moves revenue by at most "
        f"{-shares[worst]:+.1%}, under {worst}.",
    )


def _scenario_rows(result: scenarios.Sensitivity, ours: tuple[str, ...]) -> list[dict[str, Any]]:
    return [
        {
            "assumption": assumption,
            "setting": setting,
            "is_base": result.base_settings[assumption] == setting,
            "mechanism": mechanism,
            "baseline": baseline,
            "revenue": revenues[mechanism],
            "baseline_revenue": revenues[baseline],
            "uplift": revenues[mechanism] / revenues[baseline] - 1 if revenues[baseline] else None,
            "simulation_se": (
                result.simulated.uplift(mechanism, baseline)[1] if result.base[baseline] else None
            ),
        }
        for (assumption, setting), revenues in result.scenarios.items()
        for mechanism in ours
        for baseline in _BASELINES
    ]
