"""The unrestricted menu class, by linear programming on a discrete or discretised prior."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ibpa_assets.market import Prior
from ibpa_assets.market.sampling import support_size
from ibpa_assets.pricing.draws import Draws, listed
from ibpa_assets.pricing.menus import NOT_FOR_SALE, Menus, concatenate, option_menu
from ibpa_assets.pricing.problem import Candidate, Problem

if TYPE_CHECKING:
    from scipy import sparse

MOST_TYPES = 256
MOST_SEGMENTS = 4  # for priors that must be discretised: more would leave under 4 points a segment
MOST_GROUPS = 16

_FEWEST_TYPES_PER_GROUP = 64
_GRID_TOP = 0.995  # the quantile at which a grid's equal widths end
_REGRET_TOLERANCE = 1e-7  # of the mean value; a smaller gain from lying is the solver's rounding
_ADDED_PER_TYPE = 6  # the most violated constraints that a type adds in one round


class Types(NamedTuple):
    values: np.ndarray  # [types, segments]
    mass: np.ndarray  # [types]


def is_tractable(prior: Prior) -> bool:
    return support_size(prior) <= MOST_TYPES or len(prior.marginals) <= MOST_SEGMENTS


def discretise(draws: Draws, most: int) -> Types:
    """At most `most` types: the support itself, or the mean of each cell of a grid."""
    values, weights = listed(draws)
    if draws.exact and len(weights) <= MOST_TYPES:
        return Types(values, weights)
    points = max(math.floor(most ** (1 / values.shape[1]) + 1e-9), 2)
    cell = np.zeros(len(weights), np.int64)
    for column in values.T:
        # Halfway between equal masses and equal widths, so that a tail gets cells of its own.
        by_mass = np.quantile(column, np.arange(1, points) / points)
        by_width = np.linspace(column.min(), np.quantile(column, _GRID_TOP), points + 1)[1:-1]
        cell = cell * points + np.searchsorted((by_mass + by_width) / 2, column)
    cell = np.unique(cell, return_inverse=True)[1]
    mass = np.bincount(cell, weights)
    means = [np.bincount(cell, weights * column) / mass for column in values.T]
    return Types(np.column_stack(means), mass)


class LotteryProgramme:
    """The paper's slot-normalised problem (section "Single Advertiser Revenue Curve"), in full.

    Type i has mass m_i, and worth w_it = p_t v_it in segment t. The variables are its shares x_it
    in [0, 1] and then its utility u_i >= 0. It pays w_i . x_i - u_i, so the programme is

        maximise    sum of m_i (w_i . x_i - (1 - utility weight) u_i)
        subject to  sum of m_i x_it <= cap, in each segment or on average
                    u_j + (w_i - w_j) . x_j <= u_i for all types i and j of one group.

    The second line says that no type gains by posing as another. Those constraints are quadratic
    in number, so only a type's neighbours are there at first, and the violated ones are added.
    They carry over from one cap to the next.
    """

    def __init__(self, problem: Problem) -> None:
        groups = problem.groups
        most = max(MOST_TYPES // len(groups.shares), _FEWEST_TYPES_PER_GROUP)
        by_group = [discretise(draws, most) for draws in problem.scoring]
        self._problem = problem
        self._group = np.repeat(np.arange(len(by_group)), [len(types.mass) for types in by_group])
        # Money is in units of the mean value and the mean weight, which suits the LP's tolerances.
        worth = np.concatenate([types.values for types in by_group]) * problem.probabilities
        self._value_unit = max(float(worth.sum(axis=1).mean()), 1e-300)
        self._worth = worth / self._value_unit
        self._weight_unit = float(groups.shares @ groups.weights)
        self._mass = np.concatenate([types.mass for types in by_group]) * groups.shares[self._group]
        self._stake = self._mass * groups.weights[self._group] / self._weight_unit

        others = ~np.eye(len(self._group), dtype=bool)
        self._peers = (self._group[:, None] == self._group) & others
        distance = np.linalg.norm(self._worth[:, None] - self._worth, axis=2)
        nearest = np.argsort(np.where(self._peers, distance, np.inf), axis=1)
        neighbours = 2 * len(problem.segments) + 4  # both ways along each axis, and a few more
        self._included = np.zeros_like(self._peers)
        np.put_along_axis(self._included, nearest[:, :neighbours], True, axis=1)
        self._included &= self._peers

    def solve(self, cap: float) -> Candidate:
        """The best menus under `cap`, with the multipliers on the caps as clearing prices."""
        rounds = 0
        while True:
            rounds += 1
            shares, utility, multipliers = self._solve_included(cap)
            prices = np.sum(shares * self._worth, axis=1) - utility
            gain_from_posing = self._worth @ shares.T - prices - utility[:, None]
            regret = np.where(self._peers, gain_from_posing, 0)
            if not self._include_violated(regret):
                break
        problem = self._problem
        multipliers = multipliers * self._value_unit * self._weight_unit
        if problem.matched:
            clearing_prices = multipliers / problem.probabilities
        else:
            clearing_prices = multipliers.repeat(len(problem.segments))
        menus = [
            _menu_of(shares[self._group == g], prices[self._group == g] * self._value_unit)
            for g in range(len(problem.groups.shares))
        ]
        convergence = {"iterations": rounds, "residual": float(regret.max()), "converged": True}
        return Candidate(cap, concatenate(menus), np.maximum(clearing_prices, 0), convergence)

    def _solve_included(self, cap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Shares [types, segments], utilities [types], and the multiplier on each cap."""
        from scipy import sparse
        from scipy.optimize import linprog

        size, segments = self._worth.shape
        # Utility always costs a little, so that even a planner charges what it can.
        utility_cost = 1 - self._problem.settings.utility_weight * (1 - 1e-6)
        # Masses are about 1 / size, so the objective and the caps are scaled up by `size`.
        loss = size * np.append(-self._stake[:, None] * self._worth, utility_cost * self._stake)
        bounds = [(0, 1)] * (size * segments) + [(0, None)] * size
        cap_rows = sparse.csr_array(self._cap_rows())
        caps = cap_rows.shape[0]
        rows = sparse.vstack([cap_rows * size, self._incentive_rows()])
        limits = np.zeros(rows.shape[0])
        limits[:caps] = cap * size
        result = linprog(loss, rows, limits, bounds=bounds)
        if not result.success:
            raise RuntimeError(f"the lottery programme failed: {result.message}")
        shares, utility = result.x[:-size].reshape(size, segments), result.x[-size:]
        return shares, utility, -result.ineqlin.marginals[:caps]

    def _include_violated(self, regret: np.ndarray) -> bool:
        """Add each type's most violated incentive constraints, and say whether there were any."""
        size = len(regret)
        violated = (regret > _REGRET_TOLERANCE) & ~self._included
        among_worst = regret >= np.sort(regret, axis=1)[:, -min(size, _ADDED_PER_TYPE), None]
        self._included |= violated & among_worst
        # The worst may all be included already, so the worst of the new ones is always added.
        worst_new = (regret * violated).argmax(axis=1)
        self._included[np.arange(size), worst_new] |= violated.any(axis=1)
        return bool(violated.any())

    def _cap_rows(self) -> np.ndarray:
        problem = self._problem
        by_segment = (
            np.eye(len(problem.segments)) if problem.matched else problem.probabilities[None]
        )
        served = np.kron(self._mass, by_segment)
        return np.pad(served, ((0, 0), (0, len(self._mass))))

    def _incentive_rows(self) -> sparse.csr_array:
        """Type i gains nothing from j's option: (w_i - w_j) . x_j + u_j - u_i <= 0."""
        from scipy import sparse

        size, segments = self._worth.shape
        i, j = np.nonzero(self._included)
        first_utility, ones = size * segments, np.ones(len(i))
        share_columns = j[:, None] * segments + np.arange(segments)
        columns = np.column_stack([share_columns, first_utility + j, first_utility + i])
        entries = np.column_stack([self._worth[i] - self._worth[j], ones, -ones])
        rows = np.arange(len(i)).repeat(segments + 2)
        shape = len(i), first_utility + size
        return sparse.csr_array((entries.ravel(), (rows, columns.ravel())), shape)


def _menu_of(shares: np.ndarray, prices: np.ndarray) -> Menus:
    """The distinct options that these types buy, without those that are empty or free."""
    shares = np.clip(shares, 0, 1).round(9)
    distinct = np.unique(shares.round(6), axis=0, return_index=True)[1]
    kept = distinct[(shares[distinct].max(axis=1) > 1e-6) & (prices[distinct] > 0)]
    if not len(kept):
        return option_menu(shares[:1] * 0, np.array([NOT_FOR_SALE]))
    return option_menu(shares[kept], prices[kept])
