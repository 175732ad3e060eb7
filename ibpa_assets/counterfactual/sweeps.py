"""The comparison repeated over disclosure, information, the weight on utility, and correlation.

The first two are the paper's sections "GSP Benchmarks" and "Revenue and Information Granularity".

Each sweep takes a `precision`. With one, it simulates only as many of the study's auctions as bring
the standard errors of its comparisons down to that (see `simulate`).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.mechanisms import GSP_FD, GSP_TUNED, IBPA_MATCHED, OPT_SB_FD, today_name
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual.design import design_mechanisms
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.study import Study
from ibpa_assets.market import Market, Partition

Rows = list[dict[str, Any]]

_MOST_SUBSETS = 128
# What a sweep's rows call the scalar-bid mechanisms, which disclose all that the publisher knows.
_SCALAR_LABELS = {"GSP": GSP_FD, "OPT-SB": OPT_SB_FD}
_FIGURES = ("revenue", "revenue_se", "advertiser_welfare", "total_welfare", "allocation_rate")
_REFITTED = "refitted"
# With a precision, reserves are chosen on one auction in this many. That loses them under 0.1%.
_RESERVE_SHARE, _FEWEST_FOR_RESERVES = 4, 25_000


class _Regime(NamedTuple):
    """A subset of the segments' attributes, and the blocks that it tells apart."""

    label: str
    attributes: int
    partition: Partition


def disclosure_sweep(
    market: Market,
    study: Study,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    *,
    precision: float | None = None,
) -> Rows:
    """GSP and OPT-SB when each subset of attributes is disclosed. `best` marks each one's peak.

    Past 128 subsets, those of the sizes nearest to none and to all are kept.
    """
    regimes = _regimes(market, _subsets(list(market.segments.attributes)))
    sweep = _Sweep(market, study, seed, precision)
    rows = sweep.by_regime("disclosure", regimes, _SCALAR_LABELS, run_tasks)
    best = [
        max((row for row in rows if row["mechanism"] == label), key=lambda row: row["revenue"])
        for label in _SCALAR_LABELS
    ]
    return [row | {"best": row in best} for row in rows]


def information_sweep(
    market: Market,
    study: Study,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    *,
    precision: float | None = None,
) -> Rows:
    """Revenue as the publisher learns one attribute after another.

    GSP and OPT-SB disclose what it knows, and IBPA keeps it private. A publisher can always ignore
    what it knows, so `best_revenue` is the most earned with this information or less.
    """
    names = tuple(market.segments.attributes)
    regimes = _regimes(market, [names[:size] for size in range(len(names) + 1)])
    labels = _SCALAR_LABELS | {IBPA_MATCHED: IBPA_MATCHED}
    sweep = _Sweep(market, study, seed, precision)
    rows = sweep.by_regime("information", regimes, labels, run_tasks)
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
    *,
    precision: float | None = None,
) -> Rows:
    """The matched rule as its objective gives more weight to advertiser utility."""
    sweep = _Sweep(market, study, seed, precision)
    studies = [
        sweep.study_of([IBPA_MATCHED], curves=replace(study.curves, utility_weight=weight))
        for weight in weights
    ]
    by_study = sweep.simulate_together(studies, run_tasks, "Tracing the welfare frontier")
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
    *,
    precision: float | None = None,
) -> Rows:
    """The matched rule if values had another correlation across segments.

    `revenue` is with a plan fitted to the true correlation, and `misfit_revenue` with the plan
    fitted to the market's own, if bidders stay truthful. `baseline` is today's auction.
    """
    # Under full disclosure only the segment's own values matter, so these need no refitting.
    names = [GSP_FD, GSP_TUNED, OPT_SB_FD, IBPA_MATCHED]
    sweep = _Sweep(market, study, seed, precision)
    fixed = design_mechanisms(market, sweep.study_of(names), seed, run_tasks=run_tasks)
    tasks = [partial(sweep.at_correlation, fixed, each) for each in correlations]
    return list(run_tasks(tasks, "Sweeping correlation"))


@dataclass(frozen=True, eq=False)
class _Sweep:
    """What all the points of a sweep share."""

    market: Market
    study: Study
    seed: int
    precision: float | None

    def study_of(self, names: Sequence[str], **changes: Any) -> Study:
        """A study that designs only these mechanisms, with no floor or partitions unless given."""
        plain: dict[str, Any] = {"utility_floor": None, "information": None, "disclosure": ()}
        if self.precision:
            fewer = max(self.study.auctions // _RESERVE_SHARE, _FEWEST_FOR_RESERVES)
            plain["auctions"] = min(fewer, self.study.auctions)
        return replace(self.study, mechanisms=tuple(names), **plain | changes)

    def by_regime(
        self, column: str, regimes: list[_Regime], labels: Mapping[str, str], run_tasks: RunTasks
    ) -> Rows:
        """A row for each regime as the publisher's information, and each mechanism in `labels`."""
        names = list(labels.values())
        studies = [self.study_of(names, information=regime.partition) for regime in regimes]
        by_study = self.simulate_together(studies, run_tasks, f"Sweeping {column}")
        return [
            {column: regime.label, "attributes": regime.attributes, "blocks": len(regime.partition)}
            | {"mechanism": label}
            | figures[name]
            for regime, figures in zip(regimes, by_study, strict=True)
            for label, name in labels.items()
        ]

    def simulate_together(
        self, studies: Sequence[Study], run_tasks: RunTasks, label: str
    ) -> list[dict[str, dict[str, float]]]:
        """For each study, the figures of each of its mechanisms, all on the same draws."""
        tasks = [partial(design_mechanisms, self.market, study, self.seed) for study in studies]
        mechanisms = {
            f"{i} {name}": designed[name]
            for i, designed in enumerate(run_tasks(tasks, label))
            for name in studies[i].mechanisms
        }
        auctions, precision = self.study.auctions, self.precision
        comparison = simulate(
            self.market, mechanisms, auctions, self.seed, run_tasks, precision=precision
        )
        figures = {
            row["mechanism"]: {key: row[key] for key in _FIGURES}
            | {"auctions": comparison.auctions}
            for row in comparison.metrics()
        }
        return [
            {name: figures[f"{i} {name}"] for name in study.mechanisms}
            for i, study in enumerate(studies)
        ]

    def at_correlation(self, fixed: Mapping[str, Mechanism], correlation: float) -> dict[str, Any]:
        """One row of the sweep: the `fixed` mechanisms, and a plan refitted to this correlation."""
        market, seed, today = self.market, self.seed, today_name(self.market)
        moved, refitted = market.with_correlation(correlation), fixed[IBPA_MATCHED]
        if any(prior.correlation != correlation for prior in market.priors):
            refitted = design_mechanisms(moved, self.study_of([IBPA_MATCHED]), seed)[IBPA_MATCHED]
        mechanisms = {**fixed, _REFITTED: refitted}
        comparison = simulate(
            moved, mechanisms, self.study.auctions, seed, precision=self.precision
        )
        metrics = {row["mechanism"]: row for row in comparison.metrics()}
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
        baselines = {
            "uplift": today,
            "uplift_over_tuned": GSP_TUNED,
            "uplift_over_opt_sb": OPT_SB_FD,
        }
        for column, baseline in baselines.items():
            row[column], row[f"{column}_se"] = comparison.uplift(_REFITTED, baseline)
        return row | {"auctions": comparison.auctions}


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
