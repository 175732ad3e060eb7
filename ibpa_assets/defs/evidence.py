"""How far to trust the comparison: the back-test, intervals and sensitivity to assumptions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ibpa_assets.auction.mechanisms import IBPA_MATCHED
from ibpa_assets.counterfactual import Study
from ibpa_assets.defs.design import mechanisms_of
from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.estimation.market import POOLING_FILE
from ibpa_assets.defs.learning.market import is_learned, skip_if_learned
from ibpa_assets.defs.step import HeadStart, Step, table_asset
from ibpa_assets.estimation.storage import load_pooling
from ibpa_assets.evidence import backtesting, bootstrap, held_out, tables
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.evidence.sensitivity import sensitivity_tasks
from ibpa_assets.settings.evidence import backtest_study, held_out_study, sensitivity_study
from ibpa_assets.settings.study import coarse_study_of, precision_of
from ibpa_assets.spare_time import Task
from ibpa_assets.warehouse.estimation import arrays
from ibpa_assets.warehouse.estimation.behaviour import read_behaviour

_READ_BY_INPUTS = ["logs", "slot_effects", "bidding_behaviour", "market"]


def _inputs(step: Step, study: Study) -> EstimationInputs:
    """The sample, the click model and the choices of pooling that `market` was made from."""
    options, labels = step.settings.estimation_options, arrays.read_labels(step.con)
    return EstimationInputs(
        arrays.read_sample(step.con, options.sample_bids, step.seed),
        arrays.read_click_model(step.con, labels),
        labels,
        options,
        study,
        read_behaviour(step.con, labels),
        pooling=load_pooling(step.pipeline.work_file(POOLING_FILE)),
        slots=step.settings.slots,
        seed=step.seed,
    )


def _main_revenues(step: Step) -> dict[str, float]:
    rows = step.rows("SELECT mechanism, revenue FROM counterfactual_metrics")
    return {row["mechanism"]: row["revenue"] for row in rows}


def _too_thin(step: Step, inputs: EstimationInputs, what: str, fewest: int) -> bool:
    if (auctions := len(inputs.log)) < fewest:
        step.skip(f"There is no {what}: it needs {fewest} auctions, and there are {auctions}.")
    return step.skipped


@table_asset(
    "evidence",
    deps=_READ_BY_INPUTS,
    optional="backtest",
    warnings={
        "gsp_matches_logs": "Today's auction as simulated has the revenue of held-out logs.",
        "segments_match_logs": "So it does in the segments that hold most of the traffic.",
    },
)
def backtest(step: Step) -> None:
    """Today's auction, simulated on an estimate from three quarters of the logs, against the
    revenue, prices and fill rate that the other quarter implies."""
    if skip_if_learned(step, "back-test on bids"):
        return
    inputs = _inputs(step, backtest_study(step.settings))
    if _too_thin(step, inputs, "back-test", backtesting.FEWEST_AUCTIONS):
        return
    result = backtesting.backtest(inputs, inputs.study.auctions, step.run_tasks)
    step.write("backtest", result.rows)
    step.con.execute("ALTER TABLE backtest ALTER segment TYPE VARCHAR")
    step.effort(inputs.study)
    record(step, result.findings())


def _bootstrap_tasks(step: Step) -> Sequence[Task]:
    inputs = None if is_learned(step) else _inputs(step, coarse_study_of(step.settings))
    if inputs is None or len(inputs.log) < bootstrap.FEWEST_AUCTIONS:
        return []
    report = arrays.read_clicks(step.con)
    return bootstrap.estimation_tasks(inputs, report, step.settings.bootstrap_replicates)


@table_asset(
    "evidence",
    deps=[*_READ_BY_INPUTS, "mechanisms", "hedge", "counterfactual_metrics"],
    tables=["uplift_intervals", "bootstrap_revenues"],
    optional="bootstrap",
    head_start=HeadStart("market", _bootstrap_tasks),
)
def uplift_intervals(step: Step) -> None:
    """A 90% interval for every uplift, from estimating again on halves of the days, and of the
    advertisers whose bids stand."""
    if skip_if_learned(step, "bootstrap"):
        return
    inputs = _inputs(step, coarse_study_of(step.settings))
    if _too_thin(step, inputs, "bootstrap", bootstrap.FEWEST_AUCTIONS):
        return
    report, uplifts = arrays.read_clicks(step.con), step.rows("FROM uplifts")
    replicates = step.settings.bootstrap_replicates
    precision = precision_of(step.settings, bootstrap.PRECISION)
    result = tables.uplift_intervals(
        inputs, report, mechanisms_of(step), uplifts, replicates, step.run_tasks, precision
    )
    step.write("uplift_intervals", result.rows)
    step.write("bootstrap_revenues", tables.replicate_rows(result.bootstrap, _main_revenues(step)))
    step.effort(replace(inputs.study, auctions=result.bootstrap.auctions), replicates)
    record(step, result.findings())


def _sensitivity_tasks(step: Step) -> Sequence[Task]:
    if is_learned(step):
        return []
    return sensitivity_tasks(_inputs(step, sensitivity_study(step.settings)))


@table_asset(
    "evidence",
    deps=[*_READ_BY_INPUTS, "counterfactual_metrics"],
    tables=["sensitivity", "top_bid_dependence"],
    optional="sensitivity",
    warnings={"not_decided_by_top_bids": "Little revenue rests on the highest 0.1% of bids."},
    head_start=HeadStart("market", _sensitivity_tasks),
)
def sensitivity(step: Step) -> None:
    """The uplifts under other valuation rules, GSP equilibria, correlations and caps on top
    values, and the revenue that rests on the highest 0.1% of bids."""
    if skip_if_learned(step, "sensitivity table"):
        return
    inputs = _inputs(step, sensitivity_study(step.settings))
    result = tables.sensitivity_table(inputs, _main_revenues(step), step.run_tasks)
    step.write("sensitivity", result.rows)
    step.write("top_bid_dependence", result.top_bid_rows())
    step.effort(inputs.study, result.analysis.comparisons)
    record(step, result.findings())


@table_asset(
    "evidence",
    deps=_READ_BY_INPUTS,
    optional="sensitivity",
    warnings={"holds_for_other_advertisers": "A plan earns as much from unseen advertisers."},
)
def held_out_advertisers(step: Step) -> None:
    """Where bids stand: plans fitted to half of the advertisers, and scored on the other half."""
    if skip_if_learned(step, "test on held-out advertisers"):
        return
    inputs = _inputs(step, held_out_study(step.settings))
    if not (rows := held_out.held_out_advertisers(inputs, step.run_tasks)):
        step.skip("No advertisers are held out, since too few keep their bids.")
        return
    step.write("held_out_advertisers", rows)
    step.effort(inputs.study, 2)
    record(step, held_out.check_held_out(rows, IBPA_MATCHED))
