"""Drawing an auction's common factor, when the bidders' own noise is far from normal.

Real bids have a long lower tail and a sharp top, and revenue turns on that top. A draw that took
the noise for normal would blur it, and so inflate every high value. Here the noise has a histogram,
fitted by stochastic EM: draw each factor from its posterior, tabulate what is left, and repeat. Two
bids in an auction identify both distributions (Kotlarski).

Taking out the posterior's mean would leave an auction's bidders negatively correlated. A draw does
not.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ibpa_assets.core.compiled import exact_inlined, exact_kernel

_BINS, _REACH = 256, 6.0  # the histograms span this many deviations of the noise, either way
_NODES, _NODE_REACH = 32, 4.5  # factors are tried within so many normal posterior deviations
_ROUNDS = 20
_SMOOTHING = 4.0  # bins, over the fifth root of a histogram's bids
_PRIOR_BIDS = 5.0  # of a wide normal shape, which keeps every density above zero
_LEAST_SEEN = 0.07  # no bid stands for more unseen ones than this chance of meeting a reserve gives
_LOW, _HIGH, _FLOOR = range(3)


class Residuals(NamedTuple):
    """Log amounts less all but the factor and the noise. `offsets` are as in a log.

    Attributes:
        bounds: Each lies from the first to the second, and would go unseen under the third. The
            second is minus infinity for an amount of 0, which says nothing. Shape [3, bids].
        shape_of: The histogram that each bid's noise follows. Shape [bids].
        deviations: Of the factor, before the bids are seen. Shape [auctions].
    """

    offsets: np.ndarray
    bounds: np.ndarray
    shape_of: np.ndarray
    deviations: np.ndarray


def fit_shapes(
    residuals: Residuals,
    shapes: int,
    cell: np.ndarray,
    cells: int,
    noise: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The noise's histograms [shapes, bins], and a shift for each cell [cells].

    The bins are in units of the noise's deviation. `cell` is each bid's. The shifts line up the
    cells' high amounts, which a mean over a long lower tail does poorly.
    """
    middles = (np.arange(_BINS) + 0.5) / _BINS * 2 * _REACH - _REACH
    wide, table = np.exp(-(middles**2) / 8), np.tile(np.exp(-(middles**2) / 2), (shapes, 1))
    known, sizes = residuals.bounds[_HIGH] > -np.inf, np.diff(residuals.offsets)
    shape_of, cell_of, shifts = residuals.shape_of[known], cell[known], np.zeros(cells)
    table = (table + _LEAST_SEEN**4) / table.sum(axis=1, keepdims=True)
    for _ in range(_ROUNDS):
        shifted = residuals._replace(bounds=residuals.bounds - shifts[cell])
        factors = draw_factors(shifted, table, noise, rng.random((len(sizes), 2)))
        left = (shifted.bounds - factors.repeat(sizes))[:, known] / noise
        amounts = np.exp(np.clip(left[_LOW], -_REACH, _REACH))
        shifts += noise * _misalignment(amounts, shape_of, cell_of, cells)
        bins = np.clip((left + _REACH) * _BINS / (2 * _REACH), 0, _BINS - 1).astype(int)
        for row, counts in zip(table, _expected_counts(table, shape_of, bins), strict=True):
            row[:] = gaussian_filter1d(counts, _SMOOTHING / (counts.sum() + 1) ** 0.2)
            row += _PRIOR_BIDS * wide / wide.sum()
            row /= row.sum()
    return table, shifts


def draw_factors(
    residuals: Residuals, table: np.ndarray, noise: float, uniforms: np.ndarray
) -> np.ndarray:
    """For each auction, z with the density normal(z) times the likelihood of its residuals less z.

    The first of its two `uniforms` shifts a grid of z, and the second picks a point of it.
    """
    above = np.pad(np.cumsum(table[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
    log_seen = np.log(np.maximum(above, _LEAST_SEEN))
    return _draw(residuals, (np.log(table), above, log_seen), noise, uniforms)


def _expected_counts(table: np.ndarray, shape: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Turnbull's E step: each bid spread over its bins, and the unseen ones under its floor."""
    below = np.pad(np.cumsum(table, axis=1), ((0, 0), (1, 0)))
    low, end, floor = bins[_LOW], bins[_HIGH] + 1, bins[_FLOOR]
    seen = 1 / np.maximum(below[shape, end] - below[shape, low], 1e-12)
    unseen = 1 / np.maximum(1 - below[shape, floor], _LEAST_SEEN)
    steps = np.zeros(below.size)
    for place, amounts in (low, seen), (end, -seen), (0, unseen), (floor, -unseen):
        steps += np.bincount(shape * (_BINS + 1) + place, amounts, below.size)
    return np.asarray(table * np.maximum(steps.reshape(below.shape).cumsum(axis=1)[:, :-1], 0))


def _misalignment(
    amounts: np.ndarray, shape: np.ndarray, cell: np.ndarray, cells: int
) -> np.ndarray:
    """The log of each cell's mean amount, over that of the bids with the same shapes."""
    usual = np.bincount(shape, amounts) / np.maximum(np.bincount(shape), 1)
    sums, bids = (np.bincount(cell, w, cells) + _PRIOR_BIDS for w in (amounts / usual[shape], None))
    return np.log(sums / bids)


@exact_inlined
def _bin(amount: float, per_unit: float) -> int:
    return int(min(max(amount * per_unit + _BINS / 2, 0.0), _BINS - 1.0))


@exact_kernel
def _draw(
    residuals: Residuals,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    noise: float,
    uniforms: np.ndarray,
) -> np.ndarray:
    """`tables` are the log of each bin's chance, the chance of it or a higher one, and its log."""
    offsets, bounds, shape_of, deviations = residuals
    log_chances, above, log_seen = tables
    factors, chances = np.zeros(len(deviations)), np.empty(_NODES)
    per_unit = _BINS / (2 * _REACH * noise)
    for i in np.flatnonzero(deviations):
        total, bids = 0.0, 0
        for bid in range(offsets[i], offsets[i + 1]):
            if bounds[_LOW, bid] > -np.inf:
                total, bids = total + bounds[_LOW, bid], bids + 1
        variance = 1 / (bids / noise**2 + 1 / deviations[i] ** 2)
        step = 2 * _NODE_REACH * math.sqrt(variance) / _NODES
        lowest = total * variance / noise**2 + (uniforms[i, 0] - _NODES / 2) * step
        for node in range(_NODES):
            chances[node] = -(((lowest + node * step) / deviations[i]) ** 2) / 2
        for bid in range(offsets[i], offsets[i + 1]):
            (low, high, floor), shape = bounds[:, bid], shape_of[bid]
            for node in range(_NODES if high > -np.inf else 0):
                factor = lowest + node * step
                first = _bin(low - factor, per_unit)
                if low == high:
                    chances[node] += log_chances[shape, first]
                else:
                    last = _bin(high - factor, per_unit)
                    chances[node] += math.log(above[shape, first] - above[shape, last + 1] + 1e-300)
                if floor > -np.inf:
                    chances[node] -= log_seen[shape, _bin(floor - factor, per_unit)]
        highest, total = chances.max(), 0.0
        for node in range(_NODES):
            total += math.exp(chances[node] - highest)
            chances[node] = total
        factors[i] = lowest + step * min(
            np.searchsorted(chances, uniforms[i, 1] * total), _NODES - 1
        )
    return factors
