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
    """The paper's menus M(q), one level for each of a rising list of caps q.

    Attributes:
        menus: Level k has one row for each group: `k * groups` up to `(k + 1) * groups`.
        q: The cap that each level respects. Shape [levels].
        revenue: Money per impression and bidder. Shape [levels].
        utility: What the bidder keeps, in the same units.
        served: The chance of being served in each segment. On a revenue curve it is by level k
            alone, and after `match` by any level up to k. Shape [levels, segments].
        clearing_prices: What one more impression would earn. Shape [levels, segments].
    """

    menus: Menus
    q: np.ndarray
    revenue: np.ndarray
    utility: np.ndarray
    served: np.ndarray
    clearing_prices: np.ndarray

    def gains(self, utility_weight: float) -> np.ndarray:
        """The objective at each level."""
        return self.revenue + utility_weight * self.utility

    def slopes(self, utility_weight: float) -> np.ndarray:
        """The paper's Phi'(q): the marginal revenue of the quantiles that each level adds."""
        return np.diff(self.gains(utility_weight), prepend=0) / np.diff(self.q, prepend=0)

    def select(self, levels: np.ndarray) -> Ladder:
        groups = len(self.menus.fees) // max(len(self.q), 1)
        rows = (levels[:, None] * groups + np.arange(groups)).ravel()
        return Ladder(take(self.menus, rows), *(part[levels] for part in self._measures))

    def candidates(self) -> list[Candidate]:
        """Each level as a candidate at its own cap."""
        return [
            Candidate(q, self.select(np.array([k])).menus, self.clearing_prices[k])
            for k, q in enumerate(self.q)
        ]

    def hull(self, utility_weight: float) -> Ladder:
        """The levels that beat every lottery over the others."""
        return self.select(concave_hull(self.q, self.gains(utility_weight)))

    @property
    def _measures(self) -> tuple[np.ndarray, ...]:
        return self.q, self.revenue, self.utility, self.served, self.clearing_prices


def merge(ladders: Sequence[Ladder]) -> Ladder:
    """All their levels in one list, to be put in order by `hull`."""
    measures = zip(*(ladder._measures for ladder in ladders), strict=True)
    return Ladder(concatenate([ladder.menus for ladder in ladders]), *map(np.concatenate, measures))


def score_candidates(problem: Problem, candidates: Sequence[Candidate]) -> Ladder:
    """Each candidate as a level of its own, scored on draws that no solver has seen."""
    menus = concatenate([candidate.menus for candidate in candidates])
    sales = _score(problem, menus, cumulative=False)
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
    """The ladder for the matched rule, whose caps count everyone that a tighter level serves too.

    Let m_t(k) be the mass that any of the levels up to k serves in segment t. Level k's cap becomes
    the largest m_t(k) over segments, and only the hull of revenue against those caps is kept.
    Dropping a level frees the bids that only it served, so the masses are measured again until no
    level drops.
    """
    while len(ladder.q):
        sales = _score(problem, ladder.menus, cumulative=True)
        # Rounding must not let a mass fall, or the quantiles would overlap.
        reached = np.maximum.accumulate(sales.reached, axis=0)
        q, prices = reached.max(axis=1), ladder.clearing_prices
        measured = Ladder(ladder.menus, q, sales.revenue, sales.utility, reached, prices)
        kept = concave_hull(q, measured.gains(problem.settings.utility_weight))
        ladder = measured.select(kept)
        # Levels dropped from the loose end were not counted in the masses of the others.
        if np.array_equal(kept, np.arange(len(kept))):
            break
    return ladder


def match_posted(problem: Problem, ladder: Ladder) -> Ladder:
    """`match` for separate prices or the pure bundle, which needs no draws.

    Their prices only fall as the cap rises, so each level serves everyone that a tighter one does.
    """
    reached = np.maximum.accumulate(ladder.served, axis=0)
    measured = replace(ladder, q=reached.max(axis=1), served=reached)
    return measured.hull(problem.settings.utility_weight)


def _score(problem: Problem, menus: Menus, cumulative: bool) -> Sales:
    return score_menus(menus, problem.groups, problem.scoring, problem.probabilities, cumulative)
