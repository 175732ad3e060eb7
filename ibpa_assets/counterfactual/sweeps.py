"""The comparison repeated over disclosure, information, the weight on utility, and correlation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.counterfactual.design import design_mechanisms
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.study import LOGGED, Study
from ibpa_assets.market import Market, Partition
from ibpa_assets.tasks import RunTasks, run_serially

Rows = list[dict[str, Any]]

_MOST_SUBSETS = 128
_MATCHED = "IBPA-matched"
_SCALAR = {"GSP": "GSP-FD", "OPT-SB": "OPT-SB-FD"}
_FIGURES = ("revenue", "revenue_se", "advertiser_welfare", "total_welfare", "allocation_rate")


def disclosure_sweep(
    market: Market, study: Study, seed: int = 0, run_tasks: RunTasks = run_serially
) -> Rows:
    """GSP and OPT-SB when each subset of attributes is disclosed. `best` marks each one's peak.

    Past 128 subsets, those of the sizes nearest to none and to all are kept.
    """
    names = list(market.segments.attributes)
    subsets: list[tuple[str, ...]] = []
    for size in sorted(range(len(names) + 1), key=lambda size: min(size, len(names) - size)):
        if len(subsets) < _MOST_SUBSETS // 2 or 2 ** len(names) <= _MOST_SUBSETS:
            subsets += combinations(names, size)
    regimes = _regimes(market, sorted(subsets, key=len))
    rows = _by_regime(market, study, "disclosure", regimes, _SCALAR, seed, run_tasks)
    best = [
        max((r for r in rows if r["mechanism"] == m), key=lambda r: r["revenue"]) for m in _SCALAR
    ]
    return [row | {"best": row in best} for row in rows]


def information_sweep(
    market: Market, study: Study, seed: int = 0, run_tasks: RunTasks = run_serially
) -> Rows:
    """Revenue as the publisher learns one attribute after another.

    GSP and OPT-SB disclose what it knows, and IBPA keeps it private. A publisher can always ignore
    what it knows, so `best_revenue` is the most earned with this information or less.
    """
    names = tuple(market.segments.attributes)
    regimes = _regimes(market, [names[:size] for size in range(len(names) + 1)])
    mechanisms = _SCALAR | {_MATCHED: _MATCHED}
    rows = _by_regime(market, study, "information", regimes, mechanisms, seed, run_tasks)
    best = dict.fromkeys(mechanisms, 0.0)
    for row in rows:
        best[row["mechanism"]] = row["best_revenue"] = max(best[row["mechanism"]], row["revenue"])
    return rows


def welfare_frontier(
    market: Market,
    study: Study,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    weights: Sequence[float] = (0.0, 0.5, 0.75, 0.9, 0.97, 1.0),
) -> Rows:
    """The matched rule as its objective gives more weight to advertiser utility."""
    studies = [
        _only(study, [_MATCHED], curves=replace(study.curves, utility_weight=weight))
        for weight in weights
    ]
    figures = _simulate_together(market, studies, seed, run_tasks, "Tracing the welfare frontier")
    return [
        {"utility_weight": weight} | own[_MATCHED]
        for weight, own in zip(weights, figures, strict=True)
    ]


def correlation_sweep(
    market: Market,
    study: Study,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    correlations: Sequence[float] = (0.0, 0.25, 0.5, 0.75, 0.9),
) -> Rows:
    """The matched rule if values were correlated across segments, which logs cannot tell.

    `revenue` is with a plan fitted to the true correlation, and `misfit_revenue` with the plan
    fitted to the market's own, if bidders stay truthful. `baseline` is today's auction.
    """
    names = ["GSP-FD", "GSP-tuned", "OPT-SB-FD", _MATCHED]
    fixed = design_mechanisms(market, _only(study, names), seed, run_tasks=run_tasks)
    tasks = [partial(_at_correlation, market, study, fixed, rho, seed) for rho in correlations]
    return list(run_tasks(tasks, "Sweeping correlation"))


def _at_correlation(
    market: Market, study: Study, fixed: Mapping[str, Mechanism], correlation: float, seed: int
) -> dict[str, Any]:
    moved, refitted = market.with_correlation(correlation), fixed[_MATCHED]
    if any(prior.correlation != correlation for prior in market.priors):
        refitted = design_mechanisms(moved, _only(study, [_MATCHED]), seed)[_MATCHED]
    result = simulate(moved, {**fixed, "refitted": refitted}, study.auctions, seed)
    rows, today = (
        {r["mechanism"]: r for r in result.metrics()},
        LOGGED if market.reserves else "GSP-FD",
    )
    row = {
        "correlation": correlation,
        "fitted_correlation": sum(p.correlation for p in market.priors) / len(market.priors),
        "baseline": today,
        "revenue": rows["refitted"]["revenue"],
        "revenue_se": rows["refitted"]["revenue_se"],
        "misfit_revenue": rows[_MATCHED]["revenue"],
        "misfit_cost": -result.uplift(_MATCHED, "refitted")[0],
        "misfit_uplift": result.uplift(_MATCHED, today)[0],
    }
    baselines = {
        "uplift": today,
        "uplift_over_tuned": "GSP-tuned",
        "uplift_over_opt_sb": "OPT-SB-FD",
    }
    for key, baseline in baselines.items():
        row[key], row[f"{key}_se"] = result.uplift("refitted", baseline)
    return row


def _only(study: Study, names: Sequence[str], **changes: Any) -> Study:
    plain: dict[str, Any] = {"utility_floor": None, "information": None, "disclosure": ()}
    return replace(study, mechanisms=tuple(names), **plain | changes)


def _regimes(market: Market, subsets: list[tuple[str, ...]]) -> list[tuple[str, int, Partition]]:
    """Each subset's label, size and partition, ending with the finest."""
    segments = market.segments
    found = [
        (", ".join(names) or "none", len(names), segments.partition(names)) for names in subsets
    ]
    if len(found[-1][2]) < len(segments):
        found.append(("segment", found[-1][1] + 1, segments.full))
    return found


def _by_regime(
    market: Market,
    study: Study,
    column: str,
    regimes: list[tuple[str, int, Partition]],
    mechanisms: Mapping[str, str],
    seed: int,
    run_tasks: RunTasks,
) -> Rows:
    studies = [_only(study, list(mechanisms.values()), information=own) for *_, own in regimes]
    figures = _simulate_together(market, studies, seed, run_tasks, f"Sweeping {column}")
    return [
        {column: label, "attributes": size, "blocks": len(partition), "mechanism": shown}
        | own[name]
        for (label, size, partition), own in zip(regimes, figures, strict=True)
        for shown, name in mechanisms.items()
    ]


def _simulate_together(
    market: Market, studies: Sequence[Study], seed: int, run_tasks: RunTasks, label: str
) -> list[dict[str, dict[str, float]]]:
    """For each study, the figures of each of its mechanisms, all on the same draws."""
    tasks = [partial(design_mechanisms, market, study, seed) for study in studies]
    mechanisms = {
        f"{i} {name}": designed[name]
        for i, designed in enumerate(run_tasks(tasks, label))
        for name in studies[i].mechanisms
    }
    result = simulate(market, mechanisms, studies[0].auctions, seed, run_tasks)
    rows = {row["mechanism"]: {key: row[key] for key in _FIGURES} for row in result.metrics()}
    return [{name: rows[f"{i} {name}"] for name in s.mechanisms} for i, s in enumerate(studies)]
