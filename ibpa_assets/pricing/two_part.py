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

from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.pricing.demand import Demand, last_vertex
from ibpa_assets.pricing.draws import Draws, aligned_empty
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

# Rounds that search weights and fees: at the first cap, and at each later one. Then, at every cap,
# prices settle until the mean entry rate moves by less than _SETTLED, for a limited number of
# rounds.
_FIRST_SEARCHES, _LATER_SEARCHES = 3, 2
_MOST_SETTLINGS, _SETTLED = 3, 0.002
_CONVERGED = 0.01  # a last move of less than this counts as convergence


def two_part_tariffs(
    problem: Problem, caps: np.ndarray, fee_draws: Sequence[Draws] | None = None
) -> list[Candidate]:
    """A tariff for each group at each of the rising `caps`.

    Caps are solved from the loosest down, each starting from the last one's answer.

    Args:
        fee_draws: For each group, other values on which to choose the weight and the fee, such as
            cautious ones. The caps are still met on the problem's own draws.
    """
    groups = _Groups.of(problem, fee_draws)
    state = _State.initial(groups)

    def clear(cap: float) -> Posted:
        return clear_segments(problem, state.surplus_weights, state.entry, cap)

    candidates: list[Candidate] = []
    for cap in caps[::-1]:
        searches = _LATER_SEARCHES if candidates else _FIRST_SEARCHES
        for search in range(searches):
            is_first = not candidates and search == 0
            reach = len(problem.demand.sizes) if is_first else 1
            _search_tariffs(problem.demand, groups, clear(cap), reach, state)
        settlings, change = 0, np.inf
        while settlings < _MOST_SETTLINGS and change >= _SETTLED:
            entry_before = state.entry.copy()
            posted = clear(cap)
            _settle_fees(groups, posted, state)
            moved = np.abs(state.entry - entry_before)
            change = float(problem.groups.shares @ moved @ problem.probabilities)
            settlings += 1
        convergence = {
            "iterations": searches + settlings,
            "residual": change,
            "converged": change < _CONVERGED,
        }
        menus = additive_menus(state.fees, posted.prices)
        candidates.append(Candidate(cap, menus, posted.clearing_prices, convergence))
    return candidates[::-1]


class _Stacked(NamedTuple):
    """Every group's draws in one array. Group g has the blocks `starts[g]` to `starts[g + 1]`."""

    values: np.ndarray  # [blocks, segments, BLOCK]
    weights: np.ndarray  # [blocks, BLOCK]
    exact: np.ndarray  # [groups]
    starts: np.ndarray  # [groups + 1]

    @classmethod
    def of(cls, by_group: Sequence[Draws]) -> _Stacked:
        starts = np.cumsum([0] + [len(draws.values) for draws in by_group])
        values = aligned_empty(int(starts[-1]), *by_group[0].values.shape[1:])
        return cls(
            values=np.concatenate([draws.values for draws in by_group], out=values),
            weights=np.concatenate([draws.weights for draws in by_group]),
            exact=np.array([draws.exact for draws in by_group]),
            starts=starts,
        )


class _Groups(NamedTuple):
    """The problem, as the kernels take it."""

    draws: _Stacked
    fee_draws: _Stacked
    has_fee_draws: bool  # whether those differ from `draws`
    weights: np.ndarray  # [groups] scale times quality
    demand_rows: np.ndarray  # [groups, segments]
    probabilities: np.ndarray  # [segments]
    utility_weight: float

    @classmethod
    def of(cls, problem: Problem, fee_draws: Sequence[Draws] | None) -> _Groups:
        draws = _Stacked.of(problem.training)
        return cls(
            draws=draws,
            fee_draws=draws if fee_draws is None else _Stacked.of(fee_draws),
            has_fee_draws=fee_draws is not None,
            weights=problem.groups.weights,
            demand_rows=problem.demand_rows,
            probabilities=problem.probabilities.astype(np.float32),
            utility_weight=float(problem.settings.utility_weight),
        )


class _State(NamedTuple):
    """Each group's latest choices, and workspace for one group."""

    surplus_weights: np.ndarray  # [groups] as indices of the hulls in `Demand`
    fees: np.ndarray  # [groups]
    kept_shares: np.ndarray  # [groups] of the volume, under the fee that the last search chose
    entry: np.ndarray  # [groups, segments] the share of buyers who pay the fee
    costs: np.ndarray  # [segments] clearing prices per unit of the group's weight
    prices: np.ndarray  # [segments]
    purchases: Purchases

    @classmethod
    def initial(cls, groups: _Groups) -> _State:
        size, segments = groups.demand_rows.shape
        blocks = max(np.diff(draws.starts).max() for draws in (groups.draws, groups.fee_draws))
        return cls(
            surplus_weights=np.zeros(size, np.int64),
            fees=np.zeros(size),
            kept_shares=np.ones(size),
            entry=np.ones((size, segments)),
            costs=np.empty(segments),
            prices=np.empty(segments),
            purchases=Purchases.empty(blocks, segments),
        )


@lean_kernel
def _search_tariffs(
    demand: Demand, groups: _Groups, posted: Posted, reach: int, state: _State
) -> None:
    """Give each group the best surplus weight within `reach` of its last, and the best fee."""
    for g in range(len(groups.weights)):
        _take_posted(groups, g, posted, state)
        _search_weights(demand, groups, g, reach, state)
        draws = _draws_of(groups.draws, g)
        record_purchases(draws, groups.probabilities, state.prices, state.costs, state.purchases)
        measure_entry(draws, state.purchases, state.fees[g], state.entry[g])


@lean_kernel
def _settle_fees(groups: _Groups, posted: Posted, state: _State) -> None:
    """Give each group, at the posted prices, a fee that keeps the share that its last search kept.

    A fee that jumped to another peak of profit would unbalance the segments again.
    """
    for g in range(len(groups.weights)):
        _take_posted(groups, g, posted, state)
        state.fees[g] = _try_prices(groups, g, state.kept_shares[g], state).fee
        draws, purchases = _draws_of(groups.draws, g), state.purchases
        if groups.has_fee_draws:  # the purchases on record are of those
            record_purchases(draws, groups.probabilities, state.prices, state.costs, purchases)
        measure_entry(draws, purchases, state.fees[g], state.entry[g])


@inlined
def _take_posted(groups: _Groups, g: int, posted: Posted, state: _State) -> None:
    """Put group g's costs and posted prices in the workspace."""
    for t in range(len(state.costs)):
        state.costs[t] = posted.clearing_prices[t] / groups.weights[g]
        state.prices[t] = posted.prices[g, t]


@inlined
def _search_weights(demand: Demand, groups: _Groups, g: int, reach: int, state: _State) -> None:
    """Give group g the surplus weight whose tariff gains most, with its fee and prices."""
    rows, current, best_gain = groups.demand_rows[g], state.surplus_weights[g], -np.inf
    state.fees[g], state.kept_shares[g] = 0.0, 1.0
    for weight in range(max(current - reach, 0), min(current + reach + 1, len(demand.sizes))):
        _ramsey_prices(demand, rows, weight, state.costs, state.prices)
        fee = _try_prices(groups, g, MOST_PROFITABLE, state)
        if fee.gain > best_gain:
            best_gain, state.surplus_weights[g] = fee.gain, weight
            state.fees[g], state.kept_shares[g] = fee.fee, fee.kept_share
    _ramsey_prices(demand, rows, state.surplus_weights[g], state.costs, state.prices)


@inlined
def _try_prices(groups: _Groups, g: int, kept_share: float, state: _State) -> Fee:
    """Group g's fee at the prices in `state`. See `choose_fee`."""
    draws = _draws_of(groups.fee_draws, g)
    record_purchases(draws, groups.probabilities, state.prices, state.costs, state.purchases)
    return choose_fee(draws.weights, state.purchases, groups.utility_weight, kept_share)


@inlined
def _draws_of(stacked: _Stacked, g: int) -> Draws:
    start, end = stacked.starts[g], stacked.starts[g + 1]
    return Draws(stacked.values[start:end], stacked.weights[start:end], stacked.exact[g])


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
