"""The comparison repeated over disclosure, information, the weight on utility, and correlation.

The first two are the paper's sections "GSP Benchmarks" and "Revenue and Information Granularity".
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.counterfactual.design import design_mechanisms
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.study import Study
from ibpa_assets.market import Market, Partition
from ibpa_assets.mechanisms import GSP_FD, GSP_TUNED, IBPA_MATCHED, OPT_SB_FD, today_name
from ibpa_assets.tasks import RunTasks, run_serially

Rows = list[dict[str, Any]]

_MOST_SUBSETS = 128
# What a sweep's rows call the scalar-bid mechanisms, which disclose all that the publisher knows.
_SCALAR_LABELS = {"GSP": GSP_FD, "OPT-SB": OPT_SB_FD}
_FIGURES = ("revenue", "revenue_se", "advertiser_welfare", "total_welfare", "allocation_rate")
_REFITTED = "refitted"


class _Regime(NamedTuple):
    """A subset of the segments' attributes, and the blocks that it tells apart."""

    label: str
    attributes: int
    partition: Partition


def disclosure_sweep(
    market: Market, study: Study, seed: int = 0, run_tasks: RunTasks = run_serially
) -> Rows:
    """GSP and OPT-SB when each subset of attributes is disclosed. `best` marks each one's peak.

    Past 128 subsets, those of the sizes nearest to none and to all are kept.
    """
    regimes = _regimes(market, _subsets(list(market.segments.attributes)))
    rows = _by_regime(market, study, "disclosure", regimes, _SCALAR_LABELS, seed, run_tasks)
    best = [
        max((row for row in rows if row["mechanism"] == label), key=lambda row: row["revenue"])
        for label in _SCALAR_LABELS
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
    labels = _SCALAR_LABELS | {IBPA_MATCHED: IBPA_MATCHED}
    rows = _by_regime(market, study, "information", regimes, labels, seed, run_tasks)
    best_so_far = dict.fromkeys(labels, 0.0)
    for row in rows:
        label = row["mechanism"]
        best_so_far[label] = row["best_revenue"] = max(best_so_far[label], row["revenue"])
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
        _study_of(study, [IBPA_MATCHED], curves=replace(study.curves, utility_weight=weight))
        for weight in weights
    ]
    by_study = _simulate_together(market, studies, seed, run_tasks, "Tracing the welfare frontier")
    return [
        {"utility_weight": weight} | figures[IBPA_MATCHED]
        for weight, figures in zip(weights, by_study, strict=True)
    ]


def correlation_sweep(
    market: Market,
    study: Study,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    correlations: Sequence[float] = (0.0, 0.25, 0.5, 0.75, 0.9),
) -> Rows:
    """The matched rule if values had another correlation across segments.

    `revenue` is with a plan fitted to the true correlation, and `misfit_revenue` with the plan
    fitted to the market's own, if bidders stay truthful. `baseline` is today's auction.
    """
    # Under full disclosure only the segment's own values matter, so these need no refitting.
    names = [GSP_FD, GSP_TUNED, OPT_SB_FD, IBPA_MATCHED]
    fixed = design_mechanisms(market, _study_of(study, names), seed, run_tasks=run_tasks)
    tasks = [partial(_at_correlation, market, study, fixed, each, seed) for each in correlations]
    return list(run_tasks(tasks, "Sweeping correlation"))


def _at_correlation(
    market: Market, study: Study, fixed: Mapping[str, Mechanism], correlation: float, seed: int
) -> dict[str, Any]:
    """One row of the sweep: the `fixed` mechanisms, and a plan refitted to this correlation."""
    moved, refitted = market.with_correlation(correlation), fixed[IBPA_MATCHED]
    if any(prior.correlation != correlation for prior in market.priors):
        refitted = design_mechanisms(moved, _study_of(study, [IBPA_MATCHED]), seed)[IBPA_MATCHED]
    comparison = simulate(moved, {**fixed, _REFITTED: refitted}, study.auctions, seed)
    metrics, today = {row["mechanism"]: row for row in comparison.metrics()}, today_name(market)
    row = {
        "correlation": correlation,
        "fitted_correlation": sum(p.correlation for p in market.priors) / len(market.priors),
        "baseline": today,
        "revenue": metrics[_REFITTED]["revenue"],
        "revenue_se": metrics[_REFITTED]["revenue_se"],
        "misfit_revenue": metrics[IBPA_MATCHED]["revenue"],
        "misfit_cost": -comparison.uplift(IBPA_MATCHED, _REFITTED)[0],
        "misfit_uplift": comparison.uplift(IBPA_MATCHED, today)[0],
    }
    baselines = {"uplift": today, "uplift_over_tuned": GSP_TUNED, "uplift_over_opt_sb": OPT_SB_FD}
    for column, baseline in baselines.items():
        row[column], row[f"{column}_se"] = comparison.uplift(_REFITTED, baseline)
    return row


def _study_of(study: Study, names: Sequence[str], **changes: Any) -> Study:
    """The study with only these mechanisms, and with no floor or partitions unless given."""
    plain: dict[str, Any] = {"utility_floor": None, "information": None, "disclosure": ()}
    return replace(study, mechanisms=tuple(names), **plain | changes)


def _subsets(names: list[str]) -> list[tuple[str, ...]]:
    """Subsets from the smallest up. If there are too many, the middle sizes are left out."""
    all_fit = 2 ** len(names) <= _MOST_SUBSETS
    outermost_first = sorted(range(len(names) + 1), key=lambda size: min(size, len(names) - size))
    subsets: list[tuple[str, ...]] = []
    for size in outermost_first:
        if all_fit or len(subsets) < _MOST_SUBSETS // 2:
            subsets += combinations(names, size)
    return sorted(subsets, key=len)


def _regimes(market: Market, subsets: list[tuple[str, ...]]) -> list[_Regime]:
    """A regime for each subset, and then the segment itself if the attributes do not give it."""
    segments = market.segments
    regimes = [
        _Regime(", ".join(names) or "none", len(names), segments.partition(names))
        for names in subsets
    ]
    if len(regimes[-1].partition) < len(segments):
        regimes.append(_Regime("segment", regimes[-1].attributes + 1, segments.full))
    return regimes


def _by_regime(
    market: Market,
    study: Study,
    column: str,
    regimes: list[_Regime],
    labels: Mapping[str, str],
    seed: int,
    run_tasks: RunTasks,
) -> Rows:
    """A row for each regime as the publisher's information, and each mechanism in `labels`."""
    names = list(labels.values())
    studies = [_study_of(study, names, information=regime.partition) for regime in regimes]
    by_study = _simulate_together(market, studies, seed, run_tasks, f"Sweeping {column}")
    return [
        {column: regime.label, "attributes": regime.attributes, "blocks": len(regime.partition)}
        | {"mechanism": label}
        | figures[name]
        for regime, figures in zip(regimes, by_study, strict=True)
        for label, name in labels.items()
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
    metrics = simulate(market, mechanisms, studies[0].auctions, seed, run_tasks).metrics()
    figures = {row["mechanism"]: {key: row[key] for key in _FIGURES} for row in metrics}
    return [
        {name: figures[f"{i} {name}"] for name in study.mechanisms}
        for i, study in enumerate(studies)
    ]
