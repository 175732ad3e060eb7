"""Demand for one good at a posted price, and its ironed marginal revenue.

At a price r, a share q(r) = Pr(v >= r) buys and keeps the surplus S(r) = E max(v - r, 0). With a
weight w on that surplus the seller gains r q(r) + w S(r). The slopes of the concave hull of that
gain against q are its marginal gains. With w = 0 they are Myerson's ironed virtual values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.market import Distribution
from ibpa_assets.pricing.hull import hull_of_sorted
from ibpa_assets.pricing.menus import NOT_FOR_SALE

# The shares of buyers at which demand is tabulated, closer together in the upper tail.
_SHARES = np.concatenate([np.geomspace(1e-6, 5e-4, 12), (np.arange(5, 193) / 192) ** 2])
_MOST_KINKS = 96  # atoms and gaps whose prices are tabulated too
_POINTS = len(_SHARES) + _MOST_KINKS + 2  # with the monopoly price, and the point of no sale
# Between two prices demand is smooth if, halfway, it is within this part of the step of linear.
_SMOOTH_WITHIN = 0.4


class Demand(NamedTuple):
    """A row for each distribution, with its points in order of falling price.

    Point 0 sells nothing. For the m-th weight on surplus, `vertices[m, row, :sizes[m, row]]` are
    the points on the hull, and `slopes` holds the gain per unit sold on the way to each.
    """

    prices: np.ndarray  # [rows, points]
    shares: np.ndarray  # [rows, points]
    surplus: np.ndarray  # [rows, points]
    smooth: np.ndarray  # [rows, points] whether demand moves steadily from the point before
    vertices: np.ndarray  # [weights, rows, points]
    slopes: np.ndarray  # [weights, rows, points]
    sizes: np.ndarray  # [weights, rows]


# One distribution is tabulated for its own curves, the population's and OPT-SB.
_TABULATED: WeakKeyDictionary[Distribution, np.ndarray] = WeakKeyDictionary()


def tabulate_demand(
    distributions: Sequence[Distribution], units: np.ndarray, surplus_weights: np.ndarray
) -> Demand:
    """The demand of each distribution, with its values multiplied by its entry of `units`."""
    table = np.stack([_points(distribution) for distribution in distributions], axis=1)
    prices, shares, surplus, smooth = table
    prices[:, 1:] *= units[:, None]
    surplus *= units[:, None]
    shape = (len(surplus_weights), *prices.shape)
    hulls = np.zeros(shape, np.int16), np.zeros(shape), np.zeros(shape[:2], np.int64)
    demand = Demand(prices, shares, surplus, smooth > 0, *hulls)
    workspace = np.empty(_POINTS), np.empty(_POINTS, np.int64)
    _iron(demand, np.asarray(surplus_weights, float), *workspace)
    return demand


def _points(distribution: Distribution) -> np.ndarray:
    """One row of the table's prices, shares, surplus and smoothness, as [4, _POINTS]."""
    if distribution in _TABULATED:
        return _TABULATED[distribution]
    prices = _prices_to_try(distribution)
    shares = distribution.share_at_least(prices)
    steps = np.diff(shares, prepend=0)
    halfway = distribution.share_at_least((prices + np.append(prices[0], prices[:-1])) / 2)
    smooth = np.abs(shares - halfway - steps / 2) < _SMOOTH_WITHIN * steps
    points = _TABULATED[distribution] = np.zeros((4, _POINTS))
    points[0] = NOT_FOR_SALE
    points[:, 1 : len(prices) + 1] = prices, shares, distribution.surplus(prices), smooth
    return points


def _prices_to_try(distribution: Distribution) -> np.ndarray:
    """Falling and positive: a grid of quantiles, the largest kinks, and the monopoly price."""
    lower, upper, mass = distribution.lower, distribution.upper, distribution.mass
    follows_gap = lower > np.append(-1, upper[:-1])
    kinks = np.flatnonzero(follows_gap | (lower == upper))
    kinks = kinks[np.argsort(-(mass * lower)[kinks], kind="stable")[:_MOST_KINKS]]
    # Within a piece demand is linear, so revenue peaks at half the price that would choke it off.
    choke_prices = upper + (1 - distribution.cumulative[1:]) * (upper - lower) / mass
    peaks = np.clip(choke_prices / 2, lower, upper)
    monopoly = peaks[np.argmax(peaks * distribution.share_at_least(peaks))]
    prices = np.concatenate([distribution.quantile(1 - _SHARES), lower[kinks], [monopoly]])
    return np.maximum(np.unique(prices)[::-1], upper[-1] * 1e-9 + 1e-300)


@lean_kernel
def _iron(demand: Demand, weights: np.ndarray, gains: np.ndarray, hull: np.ndarray) -> None:
    """Fill the `vertices`, `slopes` and `sizes` of `demand`. `gains` and `hull` are workspace."""
    prices, shares, surplus = demand.prices, demand.shares, demand.surplus
    for m in range(len(weights)):
        for row in range(len(prices)):
            for j in range(len(gains)):
                gains[j] = prices[row, j] * shares[row, j] + weights[m] * surplus[row, j]
            demand.sizes[m, row] = hull_of_sorted(shares[row], gains, hull)
            for j in range(1, demand.sizes[m, row]):
                left, right = hull[j - 1], hull[j]
                rise, run = gains[right] - gains[left], shares[row, right] - shares[row, left]
                demand.vertices[m, row, j] = right
                demand.slopes[m, row, j] = rise / run


@inlined
def last_vertex(slopes: np.ndarray, cost: float, low: int, high: int) -> int:
    """The last vertex from `low` to `high` whose slope beats `cost`, or `low`."""
    while low < high:
        middle = (low + high + 1) >> 1
        if slopes[middle] > cost:
            low = middle
        else:
            high = middle - 1
    return low
