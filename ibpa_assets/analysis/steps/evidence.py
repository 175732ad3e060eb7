"""How far to trust a market from bids: the back-test, intervals, and other assumptions."""

from __future__ import annotations

from dataclasses import replace

from ibpa_assets.analysis.options import BacktestOptions, BootstrapOptions, SimulationOptions
from ibpa_assets.analysis.results import BidSample, Compared
from ibpa_assets.analysis.step import Found, skipped, step
from ibpa_assets.auction.mechanisms import (
    GSP_FD,
    GSP_TUNED,
    IBPA_MATCHED,
    IBPA_ROBUST,
    OPT_SB_FD,
    OPT_SB_ND,
    mechanisms_where,
)
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.counterfactual import Study
from ibpa_assets.evidence import backtesting, bootstrap, held_out, tables
from ibpa_assets.evidence.model_error import ModelError
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.verdicts import Rehearsal
from ibpa_assets.robust import stress

# Enough that simulation error is small beside the tolerance, and no more than that calls for.
_FEWEST_BACKTEST_AUCTIONS, _MOST_BACKTEST_AUCTIONS = 50_000, 400_000
_SIMULATED_PER_LOGGED = 3  # which is twelve for each one that is held out
_BOOTSTRAP_AUCTIONS = 100_000
_BASELINES = (GSP_TUNED, GSP_FD, OPT_SB_FD)  # a study adds today's auction by itself
# The plans that can be advised and whose revenue depends on how values move across segments.
_HELD_FIXED = (IBPA_ROBUST, OPT_SB_ND)


def _without_bids(what: str) -> str:
    return f"There is no {what}, because the market does not come from logs of bids."


def _too_thin(what: str, fewest: int, sample: BidSample) -> str:
    return f"There is no {what}: it needs {fewest} auctions, and there are {len(sample.log)}."


def _repeated(options: SimulationOptions, sample: BidSample, usual: int) -> Study:
    """The coarse study, on the `usual` number of auctions unless they are crowded."""
    study = options.coarse_study
    if options.effort == "full":
        return study
    return replace(study, auctions=options.in_a_crowd(usual, sample.log.bidders.mean()))


@step(
    warnings={
        "gsp_matches_logs": "Today's auction as simulated has the revenue of held-out logs.",
        "segments_match_logs": "So it does in the segments that hold most of the traffic.",
    },
    optional="backtest",
    otherwise=_without_bids("back-test on bids"),
)
def backtest(
    sample: BidSample, options: BacktestOptions, run_tasks: RunTasks
) -> Found[backtesting.Backtest]:
    """Today's auction, simulated on an estimate from three quarters of the logs, against the
    revenue, prices and fill rate that the other quarter implies."""
    if len(sample.log) < backtesting.FEWEST_AUCTIONS:
        return skipped(_too_thin("back-test", backtesting.FEWEST_AUCTIONS, sample))
    wanted = min(options.auctions, _SIMULATED_PER_LOGGED * len(sample.log))
    auctions = min(max(wanted, _FEWEST_BACKTEST_AUCTIONS), _MOST_BACKTEST_AUCTIONS)
    study = replace(options.study, auctions=auctions)
    inputs = sample.inputs(study, None, options.seed)
    result = backtesting.backtest(inputs, auctions, run_tasks, options.backtest_tolerance)
    return Found(result, replace(result.findings(), effort=options.effort_of(study)))


@step(optional="bootstrap", otherwise=_without_bids("bootstrap"))
def uplift_intervals(
    sample: BidSample,
    compared: Compared,
    logged: LoggedAuctions,
    rehearsal: Rehearsal,
    options: BootstrapOptions,
    run_tasks: RunTasks,
) -> Found[tables.UpliftIntervals]:
    """A 90% interval for every uplift, from estimating again on halves of the days, and of the
    advertisers whose bids stand. It also allows for the model's misfit in the rehearsal."""
    if len(sample.log) < bootstrap.FEWEST_AUCTIONS:
        return skipped(_too_thin("bootstrap", bootstrap.FEWEST_AUCTIONS, sample))
    study = _repeated(options, sample, _BOOTSTRAP_AUCTIONS)
    replicates = options.bootstrap_replicates
    result = tables.uplift_intervals(
        sample.inputs(study, options.slots, options.seed),
        sample.report,
        compared.tried(options),
        compared.earnings,
        replicates,
        run_tasks,
        options.stopping_at(bootstrap.PRECISION, is_coarse=True),
        ModelError(rehearsal.misfits(), logged.markup),
        compared.advisable(options.rule),
    )
    effort = options.effort_of(replace(study, auctions=result.bootstrap.auctions), replicates)
    return Found(result, replace(result.findings(), effort=effort))


@step(
    warnings={"not_decided_by_top_bids": "Little revenue rests on the highest 0.1% of bids."},
    optional="sensitivity",
    otherwise=_without_bids("sensitivity table"),
)
def sensitivity(
    sample: BidSample, compared: Compared, options: SimulationOptions, run_tasks: RunTasks
) -> Found[tables.SensitivityTable]:
    """The uplifts under other valuation rules, GSP equilibria, correlations and caps on top
    values, and the revenue that rests on the highest 0.1% of bids.

    The exact rules are fitted anew to each assumption. `IBPA-robust` and `OPT-SB-ND` stay fixed.
    """
    tried = compared.tried(options)
    stated = [name for name in options.stated if name in mechanisms_where(family="ibpa")]
    usual = [] if options.decision_only else [*_BASELINES, IBPA_MATCHED]
    refitted = tuple(name for name in dict.fromkeys([*usual, *stated]) if name in tried)
    # As precise as the stress test, whose scenarios stand beside these in the worst case.
    study = replace(_repeated(options, sample, stress.AUCTIONS), mechanisms=refitted)
    held = (*_HELD_FIXED, *mechanisms_where(family="fee", rule=options.rule or "robust"))
    fixed = {name: tried[name] for name in held if name in tried}
    inputs = sample.inputs(study, options.slots, options.seed)
    result = tables.sensitivity_table(inputs, compared.earnings.revenues, fixed, run_tasks)
    effort = options.effort_of(study, result.analysis.comparisons)
    return Found(result, replace(result.findings(), effort=effort))


@step(
    warnings={"holds_for_other_advertisers": "A plan earns as much from unseen advertisers."},
    optional="sensitivity",
    is_extra=True,
    otherwise=_without_bids("test on held-out advertisers"),
)
def held_out_advertisers(
    sample: BidSample, options: SimulationOptions, run_tasks: RunTasks
) -> Found[list[dict[str, object]]]:
    """Where bids stand: plans fitted to half of the advertisers, and scored on the other half."""
    study = replace(options.coarse_study, mechanisms=(GSP_TUNED, OPT_SB_FD, IBPA_MATCHED))
    inputs = sample.inputs(study, options.slots, options.seed)
    if not (rows := held_out.held_out_advertisers(inputs, run_tasks)):
        return skipped("No advertisers are held out, since too few keep their bids.")
    findings = held_out.check_held_out(rows, IBPA_MATCHED)
    return Found(rows, replace(findings, effort=options.effort_of(study, 2)))
