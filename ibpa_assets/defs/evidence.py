"""How far to trust the comparison: the back-test, intervals and sensitivity to assumptions."""

from __future__ import annotations

from ibpa_assets.counterfactual import Study
from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.estimation.market import POOLING_FILE
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.estimation.storage import load_pooling
from ibpa_assets.evidence import backtesting, bootstrap, tables
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.settings.evidence import backtest_study, bootstrap_study, sensitivity_study
from ibpa_assets.warehouse.estimation import arrays

_READ_BY_INPUTS = ["logs", "slot_effects", "market"]


def _inputs(step: Step, study: Study) -> EstimationInputs:
    """The sample, the click model and the choices of pooling that `market` was made from."""
    options, labels = step.settings.estimation_options, arrays.read_labels(step.con)
    return EstimationInputs(
        arrays.read_sample(step.con, options.sample_bids, step.seed),
        arrays.read_click_model(step.con, labels),
        labels,
        options,
        study,
        pooling=load_pooling(step.pipeline.work_file(POOLING_FILE)),
        slots=step.settings.slots,
        seed=step.seed,
    )


def _too_thin(step: Step, inputs: EstimationInputs, what: str, fewest: int) -> bool:
    if (auctions := len(inputs.log)) < fewest:
        step.skip(f"There is no {what}: it needs {fewest} auctions, and there are {auctions}.")
    return step.skipped


@table_asset(
    "evidence",
    deps=_READ_BY_INPUTS,
    optional="backtest",
    warnings={
        "gsp_matches_logs": "Simulated GSP has the revenue, prices and fill rate of held-out logs.",
        "segments_match_logs": "So it does in the segments that hold most of the traffic.",
    },
)
def backtest(step: Step) -> None:
    """Today's auction, simulated on an estimate from three quarters of the logs, against the
    revenue, prices and fill rate that the other quarter implies."""
    inputs = _inputs(step, backtest_study(step.settings))
    if _too_thin(step, inputs, "back-test", backtesting.FEWEST_AUCTIONS):
        return
    result = backtesting.backtest(inputs, inputs.study.auctions, step.run_tasks)
    step.write("backtest", result.rows)
    step.con.execute("ALTER TABLE backtest ALTER segment TYPE VARCHAR")
    step.effort(inputs.study)
    record(step, result.findings())


@table_asset(
    "evidence",
    deps=[*_READ_BY_INPUTS, "counterfactual_metrics"],
    tables=["uplift_intervals", "bootstrap_revenues"],
    optional="bootstrap",
)
def uplift_intervals(step: Step) -> None:
    """A 90% interval for every uplift, from a bootstrap over days that repeats estimation and
    curve fitting. Simulation error stands apart."""
    inputs = _inputs(step, bootstrap_study(step.settings))
    if _too_thin(step, inputs, "bootstrap", bootstrap.FEWEST_AUCTIONS):
        return
    report, uplifts = arrays.read_clicks(step.con), step.rows("FROM uplifts")
    replicates = step.settings.bootstrap_replicates
    result = tables.uplift_intervals(inputs, report, uplifts, replicates, step.run_tasks)
    step.write("uplift_intervals", result.rows)
    step.write("bootstrap_revenues", result.replicate_rows())
    step.effort(inputs.study, replicates)
    record(step, result.findings())


@table_asset(
    "evidence",
    deps=[*_READ_BY_INPUTS, "counterfactual_metrics"],
    tables=["sensitivity", "top_bid_dependence"],
    optional="sensitivity",
    warnings={"not_decided_by_top_bids": "Little revenue rests on the highest 0.1% of bids."},
)
def sensitivity(step: Step) -> None:
    """The uplifts under other valuation rules, GSP equilibria, correlations and caps on top
    values, and the revenue that rests on the highest 0.1% of bids."""
    inputs = _inputs(step, sensitivity_study(step.settings))
    main = step.con.execute("SELECT mechanism, revenue FROM counterfactual_metrics").fetchall()
    result = tables.sensitivity_table(inputs, dict(main), step.run_tasks)
    step.write("sensitivity", result.rows)
    step.write("top_bid_dependence", result.top_bid_rows())
    step.effort(inputs.study, result.analysis.comparisons)
    record(step, result.findings())
