"""The curves that a market needs, as independent tasks."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ibpa_assets.core.archive import digest
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import require_choice
from ibpa_assets.market import Market, Prior, Segments
from ibpa_assets.pricing.curve import RevenueCurve
from ibpa_assets.pricing.groups import population_groups
from ibpa_assets.pricing.ladder import (
    Ladder,
    match,
    match_posted,
    merge,
    score_candidates,
    with_clearing_prices,
)
from ibpa_assets.pricing.problem import Candidate, Problem
from ibpa_assets.pricing.settings import CAPS, CurveSettings
from ibpa_assets.pricing.solving import PURE_BUNDLE, SEPARATE, candidate_families, require_tractable

POPULATION = "matched/population"  # the key of the curve that all of a population shares


@dataclass(frozen=True, eq=False)
class CurveTask:
    """One curve to fit. `key` stays the same as estimates move; `fingerprint` does not."""

    key: str
    prior_index: int | None  # None for the population
    problem: Problem

    def __post_init__(self) -> None:
        require_tractable(self.problem)

    @property
    def caps(self) -> str:
        return "matched" if self.problem.matched else "average"

    @cached_property
    def prior_fingerprint(self) -> str:
        """Names the data alone, so that fits by different solvers can be paired."""
        problem = self.problem
        arrays = {"shares": problem.probabilities, "clicks": problem.segments.click_effects}
        priors = [prior.fingerprint for prior in problem.priors]
        return digest({"priors": priors}, arrays | problem.groups._asdict())[:16]

    @cached_property
    def fingerprint(self) -> str:
        problem = self.problem
        inputs = {"data": self.prior_fingerprint, "caps": self.caps, "seed": problem.seed}
        return digest(inputs | asdict(problem.settings), {})[:16]

    def fit(self, start: RevenueCurve | None = None) -> RevenueCurve:
        """Solve every level. The menus of `start`, an earlier fit, are tried and improved on."""
        began = time.perf_counter()
        problem = replace(self.problem)  # a copy, so that its draws are not kept with the task
        weight = problem.settings.utility_weight
        families = candidate_families(problem, self._usable(start))
        by_family = {
            name: score_candidates(problem, family).hull(weight)
            for name, family in families.items()
        }
        *_, solvers_family = families
        priced_by_segment = SEPARATE if solvers_family == PURE_BUNDLE else solvers_family
        by_family[PURE_BUNDLE] = with_clearing_prices(
            by_family[PURE_BUNDLE], by_family[priced_by_segment]
        )
        ladder = merge(list(by_family.values())).hull(weight)
        nested = []
        if problem.matched:
            # Menus of different families nest badly, so the matched rule may do better with one.
            nested.append(match(problem, ladder))
            for name, family in by_family.items():
                is_posted = name in (SEPARATE, PURE_BUNDLE)
                nested.append((match_posted if is_posted else match)(problem, family))
        return RevenueCurve(
            ladder,
            tuple(nested),
            problem.groups,
            self.caps,
            problem.settings,
            problem.seed,
            self.fingerprint,
            _convergence_rows(families[solvers_family]),
            time.perf_counter() - began,
        )

    def _usable(self, start: RevenueCurve | None) -> Ladder | None:
        """The earlier ladder, if its menus are of this class and for these groups and segments."""
        problem = self.problem
        if (
            start is None
            or start.settings.menus != problem.settings.menus
            or start.settings.solver != problem.settings.solver
            or start.ladder.served.shape[1] != len(problem.segments)
            or not np.array_equal(start.groups.priors, problem.groups.priors)
        ):
            return None
        return start.ladder


def _convergence_rows(candidates: Sequence[Candidate]) -> list[dict[str, Any]]:
    """A row for each level that a solver worked on. Posted prices are exact, and need none."""
    return [
        {"level": level, "q": float(candidate.cap)}
        | {name: np.asarray(value).item() for name, value in candidate.convergence.items()}
        for level, candidate in enumerate(candidates, 1)
        if candidate.convergence
    ]


def fit_curve(
    prior: Prior,
    segments: Segments,
    caps: str = "average",
    settings: CurveSettings | None = None,
    seed: int = 0,
) -> RevenueCurve:
    """One advertiser's normalised revenue curve."""
    require_choice("caps", caps, CAPS)
    problem = Problem((prior,), segments, caps == "matched", settings or CurveSettings(), seed)
    return CurveTask(f"{caps}/{prior.name}", 0, problem).fit()


def curve_keys(market: Market, caps: str) -> list[str]:
    """The key of each of the market's priors. A repeated or reserved name gets a number."""
    taken, keys = {POPULATION.split("/")[1]}, []
    for number, prior in enumerate(market.priors, 1):
        name = prior.name
        while name in taken:
            name = f"{name}#{number}"
        taken.add(name)
        keys.append(f"{caps}/{name}")
    return keys


def curve_tasks(
    market: Market,
    settings: CurveSettings | None = None,
    seed: int = 0,
    keys: Sequence[str] | None = None,
) -> list[CurveTask]:
    """A task for the population if there is one, and one for each prior and kind of cap."""
    settings, segments = settings or CurveSettings(), market.segments
    tasks = [
        CurveTask(key, i, Problem((market.priors[i],), segments, caps == "matched", settings, seed))
        for caps in CAPS
        for i, key in enumerate(curve_keys(market, caps))
        if keys is None or key in keys
    ]
    if market.bidders and (keys is None or POPULATION in keys):
        groups = population_groups(market, settings.bands)
        problem = Problem(market.priors, segments, True, settings, seed, groups)
        tasks.insert(0, CurveTask(POPULATION, None, problem))  # the longest task starts first
    return tasks


def fit_curves(
    market: Market,
    settings: CurveSettings | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    keys: Sequence[str] | None = None,
) -> dict[str, RevenueCurve]:
    """Every curve of `curve_tasks`, or just those with the given keys."""
    tasks = curve_tasks(market, settings, seed, keys)
    curves = run_tasks([task.fit for task in tasks], "Fitting revenue curves") if tasks else []
    return {task.key: curve for task, curve in zip(tasks, curves, strict=True)}
