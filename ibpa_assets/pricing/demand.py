"""Demand for one good at a posted price, and the clearing price that rations many such demands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.compiled import inlined, kernel
from ibpa_assets.market import Distribution
from ibpa_assets.pricing.hull import hull_of_sorted
from ibpa_assets.pricing.menus import NOT_FOR_SALE

_SHARES = np.concatenate([np.geomspace(1e-6, 5e-4, 12), (np.arange(5, 193) / 192) ** 2])
_KINKS = 96
_WIDTH = len(_SHARES) + _KINKS + 2


class Demand(NamedTuple):
    """Falling prices for each row's distribution, with their ironed marginal gains.

    For the m-th weight on the buyer's surplus, `vertices[m, row, :sizes[m, row]]` are the points on
    the hull of revenue plus weighted surplus, and `slopes` the gain per unit sold on the way to
    each. With no weight these are Myerson's ironed virtual values. Point 0 sells nothing.
    """

    prices: np.ndarray  # [rows, points]
    shares: np.ndarray  # [rows, points]
    surplus: np.ndarray  # [rows, points]
    smooth: np.ndarray  # [rows, points] whether demand moves steadily from the point before
    vertices: np.ndarray  # [weights, rows, points]
    slopes: np.ndarray  # [weights, rows, points]
    sizes: np.ndarray  # [weights, rows]


class Clearing(NamedTuple):
    """The cap is met by moving `mix` of the way from the `tight` points to the `loose` ones."""

    price: float
    tight: np.ndarray
    loose: np.ndarray
    mix: float


def tabulate_demand(
    distributions: Sequence[Distribution], units: np.ndarray, surplus_weights: np.ndarray
) -> Demand:
    """The demand of each distribution, with its values multiplied by its entry of `units`."""
    table = np.array([_points(d) for d in distributions]).transpose(1, 0, 2)
    prices, shares, surplus = (np.ascontiguousarray(part) for part in table[:3])
    prices[:, 1:] *= units[:, None]
    surplus *= units[:, None]
    hulls = _iron(prices, shares, surplus, np.asarray(surplus_weights, float))
    return Demand(prices, shares, surplus, np.ascontiguousarray(table[3] > 0), *hulls)


def _points(d: Distribution) -> np.ndarray:
    follows_gap = d.lower > np.append(-1, d.upper[:-1])
    kinks = np.flatnonzero(follows_gap | (d.lower == d.upper))
    kinks = kinks[np.argsort(-(d.mass * d.lower)[kinks], kind="stable")[:_KINKS]]
    # Within a piece revenue is quadratic in the price, so the monopoly price is exact.
    choke = d.upper + (1 - d.cumulative[1:]) * (d.upper - d.lower) / d.mass
    peaks = np.clip(choke / 2, d.lower, d.upper)
    monopoly = peaks[np.argmax(peaks * d.share_at_least(peaks))]
    prices = np.unique(np.concatenate([d.quantile(1 - _SHARES), d.lower[kinks], [monopoly]]))[::-1]
    prices = np.maximum(prices, d.upper[-1] * 1e-9 + 1e-300)
    shares = d.share_at_least(prices)
    steps = np.diff(shares, prepend=0)
    halfway = d.share_at_least((prices + np.append(prices[0], prices[:-1])) / 2)
    smooth = np.abs(shares - halfway - steps / 2) < 0.4 * steps
    points = np.zeros((4, _WIDTH))
    points[0] = NOT_FOR_SALE
    points[:, 1 : len(prices) + 1] = prices, shares, d.surplus(prices), smooth
    return points


@kernel
def _iron(
    prices: np.ndarray, shares: np.ndarray, surplus: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shape = (len(weights), len(prices), prices.shape[1])
    vertices, slopes = np.zeros(shape, np.int16), np.zeros(shape)
    sizes = np.zeros(shape[:2], np.int64)
    found, gains = np.empty(shape[2], np.int64), np.empty(shape[2])
    for m in range(len(weights)):
        for row in range(len(prices)):
            for j in range(shape[2]):
                gains[j] = prices[row, j] * shares[row, j] + weights[m] * surplus[row, j]
            sizes[m, row] = hull_of_sorted(shares[row], gains, found)
            for j in range(1, sizes[m, row]):
                a, b = found[j - 1], found[j]
                vertices[m, row, j] = b
                slopes[m, row, j] = (gains[b] - gains[a]) / (shares[row, b] - shares[row, a])
    return vertices, slopes, sizes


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


@kernel
def clear(
    demand: Demand,
    hulls: np.ndarray,
    rows: np.ndarray,
    masses: np.ndarray,
    weights: np.ndarray,
    cap: float,
) -> Clearing:
    """The least price at which buyers demand at most `cap`.

    Buyer i has hull `hulls[i]` of row `rows[i]`, counts for `masses[i]`, and is sold to while
    `weights[i]` times its slope beats the price.
    """
    size = len(rows)
    tight, loose, trial = np.zeros((3, size), np.int64)
    low, high, least, most = 0.0, 0.0, 0.0, 0.0
    for i in range(size):
        m, row = hulls[i], rows[i]
        loose[i] = demand.sizes[m, row] - 1
        most += masses[i] * demand.shares[row, demand.vertices[m, row, loose[i]]]
        high = max(high, weights[i] * demand.slopes[m, row, 1] * (1 + 1e-9))
    if most <= cap:
        tight, high, least = loose.copy(), 0.0, most
    for _ in range(80):
        if high - low <= 1e-7 * high:
            break
        price, sold = (low + high) / 2, 0.0
        for i in range(size):
            m, row = hulls[i], rows[i]
            trial[i] = last_vertex(demand.slopes[m, row], price / weights[i], tight[i], loose[i])
            sold += masses[i] * demand.shares[row, demand.vertices[m, row, trial[i]]]
        if sold > cap:
            low, most, loose, trial = price, sold, trial, loose
        else:
            high, least, tight, trial = price, sold, trial, tight
    for i in range(size):
        tight[i] = demand.vertices[hulls[i], rows[i], tight[i]]
        loose[i] = demand.vertices[hulls[i], rows[i], loose[i]]
    return Clearing(high, tight, loose, (cap - least) / (most - least) if most > least else 0.0)
