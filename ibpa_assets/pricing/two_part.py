"""Two-part tariffs from clearing prices: the population solver, and the gradient solver's start.

Given what a unit of each segment is worth, a group's best tariff is close to a Ramsey tariff: each
segment's price maximises profit plus some weight on the buyer's surplus, which the entry fee then
recovers. A weight of 0 is Myerson's price and a weight of 1 is the clearing price itself. That
leaves two numbers to search for each group, however many segments there are.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.compiled import kernel
from ibpa_assets.pricing.demand import Demand, last_vertex
from ibpa_assets.pricing.draws import BLOCK, Draws
from ibpa_assets.pricing.menus import PRICE_SHADING, additive_menus
from ibpa_assets.pricing.posted import clear_segments
from ibpa_assets.pricing.problem import Candidate, Problem

_BINS = 512
_SEARCHES, _SETTLINGS = 3, 3
_ZERO = np.float32(0)


def two_part_tariffs(problem: Problem, caps: np.ndarray) -> list[Candidate]:
    """A tariff for each group at each rising cap, solved from the loosest cap down."""
    size = len(problem.demand_rows)
    hulls, entry = np.zeros(size, np.int64), np.ones(problem.demand_rows.shape)
    fees, rates = np.zeros(size), np.ones(size)
    probabilities = problem.probabilities.astype(np.float32)
    utility_weight = float(problem.settings.utility_weight)
    candidates = []
    for level, cap in enumerate(caps[::-1]):
        for step in range(_SEARCHES + _SETTLINGS):
            posted = clear_segments(problem, hulls, entry, cap)
            before = entry.copy()
            for g, draws in enumerate(problem.training):
                costs = posted.clearing_prices / problem.groups.weights[g]
                market = (draws, probabilities, costs, utility_weight)
                if step < _SEARCHES:
                    reach = len(problem.demand.sizes) if level == step == 0 else 1
                    rows = problem.demand_rows[g]
                    hulls[g], rate, found = _search(problem.demand, rows, hulls[g], reach, *market)
                    rates[g] = rate
                else:
                    # Only prices move now: a fee that jumped would unbalance the segments again.
                    _, fees[g], _, found = _best_fee(posted.prices[g], rates[g], True, *market)
                entry[g] = found
        change = float(problem.groups.shares @ np.abs(entry - before) @ problem.probabilities)
        convergence = {"iterations": step + 1, "residual": change, "converged": change < 0.01}
        menus = additive_menus(fees, posted.prices)
        candidates.append(Candidate(cap, menus, posted.clearing_prices, convergence))
    return candidates[::-1]


@kernel
def _search(
    demand: Demand,
    rows: np.ndarray,
    current: int,
    reach: int,
    draws: Draws,
    probabilities: np.ndarray,
    costs: np.ndarray,
    utility_weight: float,
) -> tuple[int, float, np.ndarray]:
    """The best surplus weight within `reach` of the current one, with its entry rates."""
    best, chosen, best_prices = -np.inf, current, np.empty(len(rows))
    prices = np.empty(len(rows))
    for m in range(max(current - reach, 0), min(current + reach + 1, len(demand.sizes))):
        for t in range(len(rows)):
            row = rows[t]
            vertex = last_vertex(demand.slopes[m, row], costs[t], 0, demand.sizes[m, row] - 1)
            prices[t] = demand.prices[row, demand.vertices[m, row, vertex]]
        gain = _best_fee(prices, -1.0, False, draws, probabilities, costs, utility_weight)[0]
        if gain > best:
            best, chosen = gain, m
            best_prices, prices = prices, best_prices
    _, _, rate, entry = _best_fee(
        best_prices, -1.0, True, draws, probabilities, costs, utility_weight
    )
    return chosen, rate, entry


@kernel
def _best_fee(
    list_prices: np.ndarray,
    rate: float,
    by_segment: bool,
    draws: Draws,
    probabilities: np.ndarray,
    costs: np.ndarray,
    utility_weight: float,
) -> tuple[float, float, float, np.ndarray]:
    """The best fee, or with `rate` >= 0 the one that keeps that share of purchases.

    Returns the profit, the fee, the share of purchases kept, and that share by segment.
    """
    prices = (list_prices * PRICE_SHADING).astype(np.float32)
    surplus, profit, bought = _purchases(draws.values, probabilities, prices, costs)
    floors, totals = _sort_into_bins(draws.weights, surplus, profit, bought, utility_weight)
    best, fee, kept, miss = -np.inf, 0.0, 1.0, np.inf
    weight, gains, sold, everything = 0.0, 0.0, 0.0, totals[:, 2].sum()
    for j in range(_BINS - 1, -1, -1):
        if totals[j, 0] > 0:
            weight, gains, sold = weight + totals[j, 0], gains + totals[j, 1], sold + totals[j, 2]
            gain = gains + (1 - utility_weight) * floors[j] * weight
            share = sold / everything if everything > 0 else 1.0
            if (gain > best) if rate < 0 else (abs(share - rate) < miss):
                best, fee, kept, miss = gain, floors[j], share, abs(share - rate)
    entry = np.full(len(prices), kept)
    if by_segment:
        _entry_by_segment(draws, prices, surplus, np.float32(fee), entry)
    return best, fee, kept, entry


@kernel
def _purchases(
    values: np.ndarray, probabilities: np.ndarray, prices: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """Each draw's surplus, profit before the fee, and volume, as [3, blocks, BLOCK]."""
    totals = np.zeros((3, len(values), BLOCK), np.float32)
    surplus, profit, bought = totals[0], totals[1], totals[2]
    for b in range(len(values)):
        for t in range(len(prices)):
            chance, price = probabilities[t], prices[t]
            margin = np.float32(chance * (price - costs[t]))
            for i in range(BLOCK):
                gap = values[b, t, i] - price
                surplus[b, i] += chance * max(gap, _ZERO)
                profit[b, i] += margin if gap >= 0 else _ZERO
                bought[b, i] += chance if gap >= 0 else _ZERO
    return totals


@kernel
def _sort_into_bins(
    weights: np.ndarray,
    surplus: np.ndarray,
    profit: np.ndarray,
    bought: np.ndarray,
    utility_weight: float,
) -> tuple[np.ndarray, np.ndarray]:
    """By rising surplus: each bin's least surplus, and its weight, gain and volume."""
    mean, buyers = 1e-300, 1e-300
    for b in range(len(weights)):
        for i in range(BLOCK):
            mean += weights[b, i] * surplus[b, i]
            buyers += weights[b, i] * (bought[b, i] > 0)
    mean /= buyers
    floors, totals = np.full(_BINS, np.inf), np.zeros((_BINS, 3))
    for b in range(len(weights)):
        for i in range(BLOCK):
            weight, own = weights[b, i], surplus[b, i]
            if weight > 0 and bought[b, i] > 0:
                j = min(int(_BINS * own / (own + mean)), _BINS - 1)
                floors[j] = min(floors[j], own)
                totals[j, 0] += weight
                totals[j, 1] += weight * (profit[b, i] + utility_weight * own)
                totals[j, 2] += weight * bought[b, i]
    return floors, totals


@kernel
def _entry_by_segment(
    draws: Draws, prices: np.ndarray, surplus: np.ndarray, fee: np.float32, entry: np.ndarray
) -> None:
    """Replace the overall entry rates by each segment's own, shrunk where it has few buyers."""
    pull = 1e-12 if draws.exact else 4.0 / draws.weights.size
    for t in range(len(prices)):
        buyers, entrants, price = _ZERO, _ZERO, prices[t]
        for b in range(len(surplus)):
            for i in range(BLOCK):
                weight = draws.weights[b, i] if draws.values[b, t, i] >= price else _ZERO
                buyers += weight
                entrants += weight if surplus[b, i] >= fee else _ZERO
        entry[t] = (entrants + pull * entry[t]) / (buyers + pull)
