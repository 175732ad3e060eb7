"""The paper's other results: the bound, clearing prices, and the comparison under other conditions.

The recommendation rests on none of them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ibpa_assets import counterfactual
from ibpa_assets.analysis.options import StudyOptions
from ibpa_assets.analysis.results import Curves
from ibpa_assets.analysis.step import Found, step
from ibpa_assets.auction.mechanisms import IBPA_MATCHED
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.counterfactual.checks import shares_of_bound
from ibpa_assets.counterfactual.earnings import Earnings
from ibpa_assets.market import Market
from ibpa_assets.robust.candidates import MOST_FACTOR_FOR_MENUS

Rows = list[dict[str, Any]]

_PRECISION = 0.003  # of an uplift, which is well under the error of the sweeps' coarse menus


@step(is_extra=True)
def clearing_prices(market: Market, curves: Curves) -> Found[Rows]:
    """What one more impression of each segment would earn, which shows where audience is scarce."""
    return Found(counterfactual.clearing_prices(market, curves.by_key))


@step(is_extra=True)
def ex_ante_bound(market: Market, curves: Curves, earnings: Earnings) -> Found[Rows]:
    """The bound from the proof of Theorem 1, and the share of it that each rule earns.

    It bounds truthful mechanisms whose menus are of the class in the column `menus`. The published
    rule is not truthful, and can exceed it.
    """
    fit = next(iter(curves.by_key.values()))
    bound = counterfactual.ex_ante_bound(market, curves.by_key, fit.seed)
    rows = [
        row | {"menus": fit.settings.menus} for row in shares_of_bound(earnings.revenues, bound)
    ]
    return Found(rows, Findings(facts={"bound": bound}))


@step(optional="disclosure", is_extra=True)
def disclosure_sweep(market: Market, options: StudyOptions, run_tasks: RunTasks) -> Found[Rows]:
    """What GSP and OPT-SB earn when each subset of the attributes is disclosed to bidders."""
    found = _sweep(counterfactual.disclosure_sweep, "disclosure", market, options, run_tasks)
    best = [row for row in found.result if row["best"]]
    found.findings.show(**{f"best for {row['mechanism']}": row["disclosure"] for row in best})
    return found


@step(optional="information", is_extra=True)
def information_sweep(market: Market, options: StudyOptions, run_tasks: RunTasks) -> Found[Rows]:
    """Revenue as the publisher learns one attribute after another, in the order of segment_by."""
    return _sweep(counterfactual.information_sweep, "information", market, options, run_tasks)


@step(optional="frontier", is_extra=True)
def welfare_frontier(market: Market, options: StudyOptions, run_tasks: RunTasks) -> Found[Rows]:
    """Revenue against advertiser welfare, as the plan gives more weight to advertisers' utility."""
    return _sweep(counterfactual.welfare_frontier, "utility_weight", market, options, run_tasks)


@step(optional="correlation", is_extra=True)
def correlation_sweep(market: Market, options: StudyOptions, run_tasks: RunTasks) -> Found[Rows]:
    """The uplift if values are correlated across segments, which logs cannot tell, and the cost of
    fitting the plan to the wrong correlation."""
    return _sweep(counterfactual.correlation_sweep, "correlation", market, options, run_tasks)


def _sweep(
    sweep: Callable[..., Rows],
    varied: str,
    market: Market,
    options: StudyOptions,
    run_tasks: RunTasks,
) -> Found[Rows]:
    study = options.coarse_study
    precision = options.stopping_at(_PRECISION, is_coarse=True)
    rows = sweep(market, study, options.seed, run_tasks, precision=precision)
    simulated = replace(study, auctions=max(row["auctions"] for row in rows))
    effort = options.effort_of(simulated, repeats=len({row[varied] for row in rows}))
    findings = Findings(effort=effort)
    if market.unknown_level > MOST_FACTOR_FOR_MENUS and varied != "disclosure":
        findings.note(
            f"Bids under {IBPA_MATCHED} are taken as truthful here, though bidders who see the"
            " auction's value level may gain by lying."
        )
    return Found(rows, findings)
