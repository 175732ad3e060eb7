"""Drawing an auction's common factor, when the bidders' own noise is far from normal.

First-price bids thin out sharply at the top, and the values read from them turn on that edge. A
draw that took the noise for normal would blur it, and so inflate every high value. Here the noise
has a histogram, fitted by stochastic EM: draw each factor from its posterior, tabulate what is
left, and repeat. Two bids in an auction identify both distributions (Kotlarski).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ibpa_assets.core.compiled import exact_kernel

_BINS, _REACH = 256, 6.0  # the histograms span this many deviations of the noise, either way
_NODES, _NODE_REACH = 32, 4.5  # factors are tried within so many normal posterior deviations
_ROUNDS = 20
_SMOOTHING = 4.0  # bins, over the fifth root of a histogram's bids
_PRIOR_BIDS = 5.0  # of a wide normal shape, which keeps every density above zero


class Residuals(NamedTuple):
    """Log scores less all but the factor. `offsets` are as in a log.

    Attributes:
        amounts: NaN for a bid that says nothing. Shape [bids].
        shape_of: The histogram that each bid's noise follows. Shape [bids].
        deviations: Of what all bids of an auction share. Shape [auctions].
    """

    offsets: np.ndarray
    amounts: np.ndarray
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
    """The noise's log densities [shapes, bins], and a shift for each cell [cells].

    The bins are in units of the noise's deviation. `cell` is each bid's, and the shifts line up
    the cells' high scores, which a mean over a long lower tail does poorly.
    """
    middles = (np.arange(_BINS) + 0.5) / _BINS * 2 * _REACH - _REACH
    wide, table = np.exp(-(middles**2) / 8), np.tile(-(middles**2) / 2, (shapes, 1))
    known = np.isfinite(residuals.amounts)
    shape_of, sizes = residuals.shape_of[known], np.diff(residuals.offsets)
    shifts, cell_of = np.zeros(cells), cell[known]
    for _ in range(_ROUNDS):
        shifted = residuals._replace(amounts=residuals.amounts - shifts[cell])
        factors = draw_factors(shifted, table, noise, rng.random((len(sizes), 2)))
        left = (shifted.amounts - factors.repeat(sizes))[known] / noise
        shifts += noise * _misalignment(np.exp(np.minimum(left, _REACH)), shape_of, cell_of, cells)
        bins = np.clip((left + _REACH) * _BINS / (2 * _REACH), 0, _BINS - 1).astype(int)
        counts = np.bincount(shape_of * _BINS + bins, minlength=table.size).reshape(table.shape)
        for row, histogram in zip(table, counts.astype(float), strict=True):
            smooth = gaussian_filter1d(histogram, _SMOOTHING / (histogram.sum() + 1) ** 0.2)
            row[:] = np.log(smooth + _PRIOR_BIDS * wide / wide.sum())
    return table, shifts


def _misalignment(
    amounts: np.ndarray, shape: np.ndarray, cell: np.ndarray, cells: int
) -> np.ndarray:
    """The log of each cell's mean amount, over that of the bids with the same shapes."""
    usual = np.bincount(shape, amounts) / np.maximum(np.bincount(shape), 1)
    sums, bids = (np.bincount(cell, w, cells) + _PRIOR_BIDS for w in (amounts / usual[shape], None))
    return np.log(sums / bids)


@exact_kernel
def draw_factors(
    residuals: Residuals, table: np.ndarray, noise: float, uniforms: np.ndarray
) -> np.ndarray:
    """For each auction, z with the density normal(z) times the product of noise(residual - z).

    The first of its two `uniforms` shifts a grid of z, and the second picks a point of it.
    """
    offsets, amounts, shape_of, deviations = residuals
    factors, chances = np.zeros(len(deviations)), np.empty(_NODES)
    for i in range(len(deviations)):
        if deviations[i] == 0:
            continue
        total, bids = 0.0, 0
        for bid in range(offsets[i], offsets[i + 1]):
            if np.isfinite(amounts[bid]):
                total, bids = total + amounts[bid], bids + 1
        variance = 1 / (bids / noise**2 + 1 / deviations[i] ** 2)
        step = 2 * _NODE_REACH * math.sqrt(variance) / _NODES
        lowest = total * variance / noise**2 + (uniforms[i, 0] - _NODES / 2) * step
        for node in range(_NODES):
            chances[node] = -(((lowest + node * step) / deviations[i]) ** 2) / 2
        per_unit = _BINS / (2 * _REACH * noise)
        for bid in range(offsets[i], offsets[i + 1]):
            if np.isfinite(amounts[bid]):
                for node in range(_NODES):
                    place = (amounts[bid] - lowest - node * step) * per_unit + _BINS / 2
                    chances[node] += table[shape_of[bid], int(min(max(place, 0), _BINS - 1))]
        highest, total = chances.max(), 0.0
        for node in range(_NODES):
            total += math.exp(chances[node] - highest)
            chances[node] = total
        node = min(np.searchsorted(chances, uniforms[i, 1] * total), _NODES - 1)
        factors[i] = lowest + node * step
    return factors
