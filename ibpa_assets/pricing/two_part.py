"""Two-part tariffs from clearing prices: the population solver, and the gradient solver's start.

Given what a unit of each segment is worth, a group's best tariff is close to a Ramsey tariff: each
segment's price maximises profit plus some weight on the buyer's surplus, which the entry fee then
recovers. A weight of 0 is Myerson's price and a weight of 1 is the clearing price itself. That
leaves two numbers to search for each group, however many segments there are.

At each cap the solver alternates two steps. It clears each segment, given the share of each group's
buyers who pay the fee. Then it chooses each group's weight and fee, given the clearing prices.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.compiled import inlined, lean_kernel
from ibpa_assets.pricing.demand import Demand, last_vertex
from ibpa_assets.pricing.draws import Draws
from ibpa_assets.pricing.entry_fees import (
    MOST_PROFITABLE,
    Fee,
    Purchases,
    choose_fee,
    measure_entry,
    record_purchases,
)
from ibpa_assets.pricing.menus import additive_menus
from ibpa_assets.pricing.posted import Posted, clear_segments
from ibpa_assets.pricing.problem import Candidate, Problem

# At each cap: rounds that search weights and fees, and then rounds in which only prices settle.
_ROUNDS, _ROUNDS_WITH_FEE_DRAWS = (3, 3), (2, 1)
_CONVERGED_CHANGE = 0.01  # in the mean entry rate, over the last round


def two_part_tariffs(
    problem: Problem, caps: np.ndarray, fee_draws: Sequence[Draws] | None = None
) -> list[Candidate]:
    """A tariff for each group at each of the rising `caps`.

    Caps are solved from the loosest down, each starting from the last one's answer.

    Args:
        fee_draws: For each group, other values on which to choose the weight and the fee, such as
            cautious ones. The caps are still met on the problem's own draws.
    """
    solver = _Solver(problem, fee_draws)
    searches, settlings = _ROUNDS if fee_draws is None else _ROUNDS_WITH_FEE_DRAWS
    reach = len(problem.demand.sizes)  # the first search tries every weight
    candidates = []
    for cap in caps[::-1]:
        for _ in range(searches):
            solver.search(cap, reach)
            reach = 1
        for _ in range(settlings):
            entry_before = solver.entry.copy()
            posted = solver.settle(cap)
        moved = np.abs(solver.entry - entry_before)
        change = float(problem.groups.shares @ moved @ problem.probabilities)
        convergence = {
            "iterations": searches + settlings,
            "residual": change,
            "converged": change < _CONVERGED_CHANGE,
        }
        menus = additive_menus(np.array([fee.fee for fee in solver.fees]), posted.prices)
        candidates.append(Candidate(cap, menus, posted.clearing_prices, convergence))
    return candidates[::-1]


class _Group(NamedTuple):
    """One group's problem, as the kernels take it."""

    draws: Draws  # those that the fee is chosen on
    demand_rows: np.ndarray  # [segments]
    probabilities: np.ndarray  # [segments]
    utility_weight: float


class _Solver:
    """Each group's surplus weight (as an index of `Demand`), fee and entry rates by segment."""

    def __init__(self, problem: Problem, fee_draws: Sequence[Draws] | None) -> None:
        size, segments = problem.demand_rows.shape
        probabilities = problem.probabilities.astype(np.float32)
        utility_weight = float(problem.settings.utility_weight)
        self._problem = problem
        self._groups = [
            _Group(draws, rows, probabilities, utility_weight)
            for draws, rows in zip(fee_draws or problem.training, problem.demand_rows, strict=True)
        ]
        blocks = max(len(draws.values) for draws in (*problem.training, *(fee_draws or ())))
        self._purchases = Purchases.empty(blocks, segments)
        self._prices = np.empty(segments)
        self._surplus_weights = np.zeros(size, np.int64)
        self._kept_shares = np.ones(size)
        self.fees = [Fee(0.0, 0.0, 1.0)] * size
        self.entry = np.ones((size, segments))

    def search(self, cap: float, reach: int) -> None:
        """Clear the segments, and give each group its best weight within `reach`, and fee."""
        problem, demand = self._problem, self._problem.demand
        posted = clear_segments(problem, self._surplus_weights, self.entry, cap)
        for g, group in enumerate(self._groups):
            costs = posted.clearing_prices / problem.groups.weights[g]
            current = self._surplus_weights[g]
            tried = max(current - reach, 0), min(current + reach + 1, len(demand.sizes))
            self._surplus_weights[g], self.fees[g] = _best_weight(
                demand, group, costs, tried, self._prices, self._purchases
            )
            self._kept_shares[g] = self.fees[g].kept_share
            self._measure_entry(g, self._prices, costs)

    def settle(self, cap: float) -> Posted:
        """Clear the segments again, with fees that keep the shares that the search found.

        A fee that jumped to another peak of profit would unbalance the segments again.
        """
        problem = self._problem
        posted = clear_segments(problem, self._surplus_weights, self.entry, cap)
        for g, (draws, _, probabilities, utility_weight) in enumerate(self._groups):
            costs = posted.clearing_prices / problem.groups.weights[g]
            record_purchases(draws, probabilities, posted.prices[g], costs, self._purchases)
            self.fees[g] = choose_fee(
                draws.weights, self._purchases, utility_weight, self._kept_shares[g]
            )
            self._measure_entry(g, posted.prices[g], costs)
        return posted

    def _measure_entry(self, g: int, prices: np.ndarray, costs: np.ndarray) -> None:
        """Group g's entry rates, when `_purchases` holds what its fee draws buy at `prices`."""
        draws, group = self._problem.training[g], self._groups[g]
        fee, purchases = self.fees[g], self._purchases
        if draws is not group.draws:
            record_purchases(draws, group.probabilities, prices, costs, purchases)
            blocks = len(draws.weights)
            volume = draws.weights * purchases.volume[:blocks]
            kept = np.sum(volume, where=purchases.surplus[:blocks] >= np.float32(fee.fee))
            fee = fee._replace(kept_share=float(kept / volume.sum()) if volume.any() else 1.0)
        measure_entry(draws, purchases, fee, self.entry[g])


@lean_kernel
def _best_weight(
    demand: Demand,
    group: _Group,
    costs: np.ndarray,
    tried: tuple[int, int],
    prices: np.ndarray,
    purchases: Purchases,
) -> tuple[int, Fee]:
    """The surplus weight in the range `tried` whose tariff gains most, and that tariff's fee.

    It leaves the tariff's prices in `prices`, and what the draws buy at them in `purchases`.
    """
    best_weight, best = tried[0], Fee(0.0, -np.inf, 1.0)
    for weight in range(tried[0], tried[1]):
        _ramsey_prices(demand, group.demand_rows, weight, costs, prices)
        record_purchases(group.draws, group.probabilities, prices, costs, purchases)
        fee = choose_fee(group.draws.weights, purchases, group.utility_weight, MOST_PROFITABLE)
        if fee.gain > best.gain:
            best_weight, best = weight, fee
    if best_weight != tried[1] - 1:
        _ramsey_prices(demand, group.demand_rows, best_weight, costs, prices)
        record_purchases(group.draws, group.probabilities, prices, costs, purchases)
    return best_weight, best


@inlined
def _ramsey_prices(
    demand: Demand, rows: np.ndarray, weight: int, costs: np.ndarray, prices: np.ndarray
) -> None:
    """In each segment, the price that maximises (price - cost) * demand + weight * surplus."""
    for t in range(len(rows)):
        row = rows[t]
        last = demand.sizes[weight, row] - 1
        vertex = last_vertex(demand.slopes[weight, row], costs[t], 0, last)
        prices[t] = demand.prices[row, demand.vertices[weight, row, vertex]]
