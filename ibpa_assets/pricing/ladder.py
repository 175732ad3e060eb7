"""Menus in order from the tightest cap to the loosest, with what each one sells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.pricing.hull import concave_hull
from ibpa_assets.pricing.menus import Menus, concatenate, take
from ibpa_assets.pricing.problem import Candidate, Problem
from ibpa_assets.pricing.scoring import Sales, score_menus


@dataclass(frozen=True, eq=False)
class Ladder:
    """Level k has the rows `k * groups` to `(k + 1) * groups` of `menus`.

    `served[k, t]` is the chance of being served in segment t: by level k alone on a revenue curve,
    and by any level up to k on a ladder made for the matched rule. `q[k]` is the cap it respects.
    """

    menus: Menus
    q: np.ndarray
    revenue: np.ndarray
    utility: np.ndarray
    served: np.ndarray
    clearing_prices: np.ndarray

    def gains(self, utility_weight: float) -> np.ndarray:
        return self.revenue + utility_weight * self.utility

    def slopes(self, utility_weight: float) -> np.ndarray:
        """The marginal revenue of the quantiles that each level adds."""
        return np.diff(self.gains(utility_weight), prepend=0) / np.diff(self.q, prepend=0)

    def select(self, levels: np.ndarray) -> Ladder:
        groups = len(self.menus.fees) // max(len(self.q), 1)
        rows = (levels[:, None] * groups + np.arange(groups)).ravel()
        return Ladder(take(self.menus, rows), *(part[levels] for part in self._measures))

    def hull(self, utility_weight: float) -> Ladder:
        return self.select(concave_hull(self.q, self.gains(utility_weight)))

    @property
    def _measures(self) -> tuple[np.ndarray, ...]:
        return self.q, self.revenue, self.utility, self.served, self.clearing_prices


def merge(ladders: Sequence[Ladder]) -> Ladder:
    measures = zip(*(ladder._measures for ladder in ladders), strict=True)
    return Ladder(concatenate([x.menus for x in ladders]), *map(np.concatenate, measures))


def score_candidates(problem: Problem, candidates: Sequence[Candidate]) -> Ladder:
    """Each candidate as a level of its own, scored on draws that no solver has seen."""
    menus = concatenate([candidate.menus for candidate in candidates])
    sales = _score(problem, menus)
    prices = np.array([candidate.clearing_prices for candidate in candidates])
    q = problem.usage(sales.served)
    return Ladder(menus, q, sales.revenue, sales.utility, sales.served, prices)


def with_clearing_prices(bundle: Ladder, other: Ladder) -> Ladder:
    """The pure bundle has one price for all segments, so it borrows those of other menus."""
    if not len(other.q):
        return bundle
    prices = [np.interp(bundle.q, other.q, column) for column in other.clearing_prices.T]
    return replace(bundle, clearing_prices=np.transpose(prices))


def match(problem: Problem, ladder: Ladder) -> Ladder:
    """Charge each level for everyone that it or a tighter one serves, and keep the hull.

    Dropping a level frees the bids that only it served, so the masses are measured again until no
    level drops.
    """
    while len(ladder.q):
        sales = _score(problem, ladder.menus)
        # Rounding must not let a mass fall, or the quantiles would overlap.
        reached = np.maximum.accumulate(sales.reached, axis=0)
        q, prices = reached.max(axis=1), ladder.clearing_prices
        measured = Ladder(ladder.menus, q, sales.revenue, sales.utility, reached, prices)
        ladder = measured.hull(problem.settings.utility_weight)
        if len(ladder.q) == len(q):
            break
    return ladder


def _score(problem: Problem, menus: Menus) -> Sales:
    return score_menus(menus, problem.groups, problem.scoring, problem.probabilities)
