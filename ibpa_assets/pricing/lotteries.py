"""The unrestricted menu class, by linear programming on a discrete or discretised prior."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import sparse

from ibpa_assets.market import Prior
from ibpa_assets.market.sampling import support_size
from ibpa_assets.pricing.draws import Draws, listed
from ibpa_assets.pricing.menus import NOT_FOR_SALE, concatenate, option_menu
from ibpa_assets.pricing.problem import Candidate, Problem

MOST_TYPES = 256
MOST_SEGMENTS = 4  # for priors that must be discretised: more would leave under 4 points a segment
MOST_GROUPS = 16


def is_tractable(prior: Prior) -> bool:
    return support_size(prior) <= MOST_TYPES or len(prior.marginals) <= MOST_SEGMENTS


def discretise(draws: Draws, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` types: the support itself, or the mean of each cell of a grid."""
    values, weights = listed(draws)
    if draws.exact and len(weights) <= MOST_TYPES:
        return values, weights
    points = max(math.floor(most ** (1 / values.shape[1]) + 1e-9), 2)
    cell = np.zeros(len(weights), np.int64)
    for column in values.T:
        # Halfway between equal masses and equal widths, so that a tail gets cells of its own.
        by_mass = np.quantile(column, np.arange(1, points) / points)
        by_width = np.linspace(column.min(), np.quantile(column, 0.995), points + 1)[1:-1]
        cell = cell * points + np.searchsorted((by_mass + by_width) / 2, column)
    cell = np.unique(cell, return_inverse=True)[1]
    mass = np.bincount(cell, weights)
    return np.column_stack([np.bincount(cell, weights * v) / mass for v in values.T]), mass


class LotteryProgramme:
    """Variables are each type's allocation by segment, and then each type's utility.

    Of the incentive constraints, which are quadratic in number, only those found violated are
    kept. They carry over from one cap to the next.
    """

    def __init__(self, problem: Problem) -> None:
        groups, most = problem.groups, max(MOST_TYPES // len(problem.training), 64)
        types = [discretise(draws, most) for draws in problem.scoring]
        self.problem = problem
        self.group = np.repeat(np.arange(len(types)), [len(mass) for _, mass in types])
        worth = np.concatenate([values for values, _ in types]) * problem.probabilities
        self.unit = max(float(worth.sum(axis=1).mean()), 1e-300)
        self.worth = worth / self.unit
        self.mass = np.concatenate([mass for _, mass in types]) * groups.shares[self.group]
        self.weight = float(groups.shares @ groups.weights)
        self.stake = self.mass * groups.weights[self.group] / self.weight
        self.peers = (self.group[:, None] == self.group) & ~np.eye(len(self.group), dtype=bool)
        distance = np.linalg.norm(self.worth[:, None] - self.worth, axis=2)
        nearest = np.argsort(np.where(self.peers, distance, np.inf), axis=1)
        self.binding = np.zeros_like(self.peers)
        np.put_along_axis(self.binding, nearest[:, : 2 * len(problem.segments) + 4], True, axis=1)
        self.binding &= self.peers

    def solve(self, cap: float) -> Candidate:
        from scipy.optimize import linprog

        size, segments = self.worth.shape
        lost = 1 - self.problem.settings.utility_weight * (1 - 1e-6)
        objective = size * np.append(-self.stake[:, None] * self.worth, lost * self.stake)
        bounds = [(0, 1)] * (size * segments) + [(0, None)] * size
        caps = self._cap_rows()
        for rounds in itertools.count(1):  # noqa: B007
            rows = sparse.vstack([caps * size, self._incentive_rows()])
            limits = np.zeros(rows.shape[0])
            limits[: caps.shape[0]] = cap * size
            result = linprog(objective, rows, limits, bounds=bounds)
            if not result.success:
                raise RuntimeError(f"the lottery programme failed: {result.message}")
            shares, utility = result.x[:-size].reshape(size, segments), result.x[-size:]
            prices = np.sum(shares * self.worth, axis=1) - utility
            regret = np.where(self.peers, self.worth @ shares.T - prices - utility[:, None], 0)
            violated = (regret > 1e-7) & ~self.binding
            if not violated.any():
                break
            self.binding |= violated & (regret >= np.sort(regret, axis=1)[:, -min(size, 6), None])
            self.binding[np.arange(size), (regret * violated).argmax(axis=1)] |= violated.any(
                axis=1
            )
        duals = -result.ineqlin.marginals[: caps.shape[0]] * self.unit * self.weight
        costs = (
            duals / self.problem.probabilities if self.problem.matched else duals.repeat(segments)
        )
        menus = [
            option_menu(*_distinct(shares[self.group == g], prices[self.group == g] * self.unit))
            for g in range(len(self.problem.training))
        ]
        convergence = {"iterations": rounds, "residual": float(regret.max()), "converged": True}
        return Candidate(cap, concatenate(menus), np.maximum(costs, 0), convergence)

    def _cap_rows(self) -> sparse.csr_array:
        segments = self.worth.shape[1]
        by_segment = np.eye(segments) if self.problem.matched else self.problem.probabilities[None]
        served = np.kron(self.mass, by_segment)
        return sparse.csr_array(np.pad(served, ((0, 0), (0, len(self.mass)))))

    def _incentive_rows(self) -> sparse.csr_array:
        """Type i gains nothing from j's option: u_j + (w_i - w_j) . x_j - u_i <= 0."""
        size, segments = self.worth.shape
        i, j = np.nonzero(self.binding)
        start = size * segments
        columns = np.column_stack(
            [j[:, None] * segments + np.arange(segments), start + j, start + i]
        )
        entries = np.column_stack(
            [self.worth[i] - self.worth[j], np.ones(len(i)), -np.ones(len(i))]
        )
        rows = np.arange(len(i)).repeat(segments + 2)
        return sparse.csr_array((entries.ravel(), (rows, columns.ravel())), (len(i), start + size))


def _distinct(shares: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shares = np.clip(shares, 0, 1).round(9)
    first = np.unique(shares.round(6), axis=0, return_index=True)[1]
    first = first[(shares[first].max(axis=1) > 1e-6) & (prices[first] > 0)]
    if not len(first):
        return shares[:1] * 0, np.array([NOT_FOR_SALE])
    return shares[first], prices[first]
