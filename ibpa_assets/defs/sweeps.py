"""The upper bound, the clearing prices, and the comparison repeated under other conditions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ibpa_assets import counterfactual
from ibpa_assets.counterfactual.checks import shares_of_bound
from ibpa_assets.defs.curves import curves_of
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.settings.study import SWEEP_PRECISION, coarse_study_of, precision_of

Rows = list[dict[str, Any]]


@table_asset("mechanism", deps=["market", "revenue_curves"])
def clearing_prices(step: Step) -> None:
    """What one more impression of each segment would earn, which shows where audience is scarce."""
    step.write("clearing_prices", counterfactual.clearing_prices(step.market, curves_of(step)))


@table_asset("counterfactuals", deps=["market", "revenue_curves", "counterfactual_metrics"])
def ex_ante_bound(step: Step) -> None:
    """The bound from the proof of Theorem 1, and the share of it that each rule earns.

    It bounds truthful mechanisms whose menus are of the class in the column `menus`. The published
    rule is not truthful, and can exceed it.
    """
    bound = counterfactual.ex_ante_bound(step.market, curves_of(step), step.seed)
    metrics = step.rows("SELECT mechanism, revenue FROM counterfactual_metrics")
    rows = shares_of_bound({row["mechanism"]: row["revenue"] for row in metrics}, bound)
    step.write("ex_ante_bound", [row | {"menus": step.settings.menus} for row in rows])
    step.show(bound=bound)


@table_asset("sweeps", deps=["market"], optional="disclosure")
def disclosure_sweep(step: Step) -> None:
    """What GSP and OPT-SB earn when each subset of the attributes is disclosed to bidders."""
    rows = _sweep(step, counterfactual.disclosure_sweep, "disclosure")
    step.show(**{f"best for {row['mechanism']}": row["disclosure"] for row in rows if row["best"]})


@table_asset("sweeps", deps=["market"], optional="information")
def information_sweep(step: Step) -> None:
    """Revenue as the publisher learns one attribute after another, in the order of segment_by."""
    _sweep(step, counterfactual.information_sweep, "information")


@table_asset("sweeps", deps=["market"], optional="frontier")
def welfare_frontier(step: Step) -> None:
    """Revenue against advertiser welfare, as the plan gives more weight to advertisers' utility."""
    _sweep(step, counterfactual.welfare_frontier, "utility_weight")


@table_asset("sweeps", deps=["market"], optional="correlation")
def correlation_sweep(step: Step) -> None:
    """The uplift if values are correlated across segments, which logs cannot tell, and the cost of
    fitting the plan to the wrong correlation."""
    _sweep(step, counterfactual.correlation_sweep, "correlation")


def _sweep(step: Step, sweep: Callable[..., Rows], varied: str) -> Rows:
    study = coarse_study_of(step.settings)
    precision = precision_of(step.settings, SWEEP_PRECISION)
    rows = sweep(step.market, study, step.seed, step.run_tasks, precision=precision)
    step.write(step.name, rows)
    simulated = replace(study, auctions=max(row["auctions"] for row in rows))
    step.effort(simulated, repeats=len({row[varied] for row in rows}))
    return rows
