"""Bayes-Nash equilibrium bids, for bidders who know only the distribution of their rivals' bids.

Every bidder of a population faces the same rivals. So its score (quality times bid) depends only
on its *worth* (quality times value) and its *floor* (quality times the reserve). Write u for the
chance that one rival scores lower, and alpha_k for the effect of slot k times the chance that the
page has that slot. A bidder with b rivals below it and the rest above has

    A_b(u) = sum over a of Pr(a + b rivals) * C(a + b, a) * (1 - u)^a * alpha_(a + 1),
    X(u)   = sum over b of A_b(u) * u^b                    (expected clicks at quality 1)

Under first price it pays its score, and the first-order condition is d(score * X) = worth * dX.
Under GSP it pays for the highest score y below its own, or its floor if that is more:

    C(u)   = sum over b of A_b(u) * I_b(u),
    I_b(u) = integral from 0 to u of max(y(w), floor) d(w^b)

and the condition is dC = worth * dX. Each is solved by iteration: ranks from scores, then scores
from ranks. Nothing here is shared with the estimator, which so has something independent to meet.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import comb

from ibpa_assets.errors import InputError

# Grid points. First price is quick to solve, and turns on how many bidders sit at each floor.
_WORTHS, _GSP_FLOORS, _FIRST_PRICE_FLOORS = 160, 10, 100
# Ranks from 0 to 1, closer together at both ends, where bids change fastest.
_RANKS = (1 - np.cos(np.linspace(0, np.pi, 241))) / 2
_LEAST_BID = 1e-3  # as a share of the value, since logs hold no bids of zero
_MOST_ROUNDS, _SETTLED = 200, 2e-4


@dataclass(frozen=True, eq=False)
class Competition:
    """`clicks[u]` is X, and `below[u, b]` is A_b, at each of the grid's ranks."""

    clicks: np.ndarray
    below: np.ndarray

    @classmethod
    def of(cls, rivals: np.ndarray, slot_effects: np.ndarray) -> Competition:
        """`rivals[m]` is the chance of m rivals. `slot_effects` allow for missing slots."""
        above, below = np.ogrid[: len(slot_effects), : len(rivals)]
        chance = np.append(rivals, np.zeros(len(slot_effects)))[above + below]
        weights = chance * comb(above + below, above) * slot_effects[:, None]
        by_below = (1 - _RANKS[:, None]) ** above.T @ weights
        return cls((by_below * _RANKS[:, None] ** below).sum(axis=1), by_below)


@dataclass(frozen=True, eq=False)
class Strategy:
    """The equilibrium's `scores[j, k]` at `floors[j]` and `worths[k]`."""

    floors: np.ndarray
    worths: np.ndarray
    scores: np.ndarray

    def bids(self, value: np.ndarray, quality: np.ndarray, reserve: float) -> np.ndarray:
        """Per click. A bidder whose value is under the reserve bids its value, and loses."""
        worth, floor = value * quality, reserve * quality
        place = np.interp(floor, self.floors, np.arange(len(self.floors)))
        bid = np.zeros(len(value))
        for j, scores in enumerate(self.scores):
            weight = np.maximum(1 - np.abs(place - j), 0)
            bid += weight * np.interp(worth, self.worths, scores) / quality
        return np.minimum(np.maximum(bid, np.maximum(reserve, _LEAST_BID * value)), value)


def solve_equilibrium(
    value: np.ndarray, quality: np.ndarray, reserve: float, competition: Competition, pricing: str
) -> Strategy:
    """The equilibrium among bidders drawn like the large sample `value` and `quality`."""
    eligible = value >= reserve
    if not eligible.any() or np.ptp(competition.clicks) < 1e-12:
        # Without competition any bid that meets the reserve does as well as a higher one.
        return Strategy(np.zeros(1), np.zeros(1), np.zeros((1, 1)))
    worth, floor = (value * quality)[eligible], reserve * quality[eligible]
    if pricing == "first-price":
        floors = np.unique(np.linspace(floor.min(), floor.max(), _FIRST_PRICE_FLOORS))
        respond, rows = _first_price_scores, 1
    else:
        floors = np.unique(np.quantile(floor, np.linspace(0, 1, _GSP_FLOORS)))
        respond, rows = _gsp_scores, len(floors)
    types = _Types.of(worth, floor, floors, len(value))
    scores = np.tile(types.worths, (rows, 1))
    for _ in range(_MOST_ROUNDS):
        previous, scores = scores, respond(types, scores, competition)
        if np.sum(types.mass * np.abs(scores - previous)) < _SETTLED * np.sum(types.mass * scores):
            return Strategy(floors[:rows], types.worths, scores)
    raise InputError("no equilibrium in rising bids was found for this market")


@dataclass(frozen=True, eq=False)
class _Types:
    """`mass[j, k]` of all bidders are near `floors[j]` and `worths[k]`. The rest cannot bid."""

    floors: np.ndarray
    worths: np.ndarray
    mass: np.ndarray

    @classmethod
    def of(
        cls, worth: np.ndarray, floor: np.ndarray, floors: np.ndarray, population: int
    ) -> _Types:
        worths = np.geomspace(worth.min(), worth.max() * (1 + 1e-9), _WORTHS)
        row = np.rint(np.interp(floor, floors, np.arange(len(floors)))).astype(int)
        column = np.searchsorted(worths, worth)
        mass = np.bincount(row * _WORTHS + column, minlength=len(floors) * _WORTHS)
        return cls(floors, worths, mass.reshape(-1, _WORTHS) / population)

    def rank_of(self, score: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The chance that a rival scores under `score`, when types bid `scores`."""
        rank = np.full(score.shape, 1 - self.mass.sum())
        for row, up_to in zip(scores, np.cumsum(self.mass, axis=1), strict=True):
            rank += np.interp(score, row, up_to, left=0)
        return rank


def _first_price_scores(types: _Types, scores: np.ndarray, competition: Competition) -> np.ndarray:
    """score = (integral of worth dX) / X, whatever the floor.

    A bidder whose floor is above that score bids the reserve, and so ranks above its worth. The
    share of a row's bidders that a score has passed rises smoothly between the rows' floors.
    """
    score, up_to = scores[0], np.cumsum(types.mass, axis=1)
    if len(types.floors) > 1:
        middles = (types.floors[1:] + types.floors[:-1]) / 2
        edges = np.concatenate([types.floors[:1], middles, types.floors[-1:]])
        up_to = up_to * np.clip((score - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
    clicks = np.interp(1 - types.mass.sum() + up_to.sum(axis=0), _RANKS, competition.clicks)
    steps = np.diff(clicks) * (types.worths[1:] + types.worths[:-1]) / 2
    # The lowest type wins only where it has no rival to pass, and so bids no more than it must.
    paid = types.floors[0] * clicks[0] + np.append(0, np.cumsum(steps))
    best = np.divide(paid, clicks, out=types.worths.copy(), where=clicks > 0)
    return (best + score)[None] / 2


def _gsp_scores(types: _Types, scores: np.ndarray, competition: Competition) -> np.ndarray:
    """score = (worth * X' - sum of A_b' * I_b) / (X' - sum of A_b' * u^b), at the type's rank."""
    levels = np.unique(scores[:: max(len(scores) - 1, 1)])
    score_at_rank = np.interp(_RANKS, types.rank_of(levels, scores), levels, left=0)
    powers = _RANKS[:, None] ** np.arange(competition.below.shape[1])
    below_slope = np.gradient(competition.below, _RANKS, axis=0)
    clicks_slope = np.maximum(np.gradient(competition.clicks, _RANKS), 1e-300)
    divisor = clicks_slope - (below_slope * powers).sum(axis=1)
    ranks, best = types.rank_of(scores, scores), np.empty(scores.shape)
    for j, floor in enumerate(types.floors):
        price = np.maximum((score_at_rank[1:] + score_at_rank[:-1]) / 2, floor)
        integrals = np.zeros(powers.shape)
        integrals[1:] = np.cumsum(price[:, None] * np.diff(powers, axis=0), axis=0)
        integrals[:, 0] = floor  # with nobody below
        intercept = -(below_slope * integrals).sum(axis=1) / divisor
        best[j] = types.worths * np.interp(ranks[j], _RANKS, clicks_slope / divisor)
        best[j] += np.interp(ranks[j], _RANKS, intercept)
    rising = np.maximum.accumulate(np.minimum(best, types.worths), axis=1)
    return (rising + scores) / 2
