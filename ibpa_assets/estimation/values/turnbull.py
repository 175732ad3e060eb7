"""Turnbull's estimate of a distribution from intervals, exact values and left truncation.

It maximises the sum of weight * log((F(upper) - F(lower)) / (1 - F(floor))) over all distribution
functions F. The paper uses it without floors (appendix "Distribution of Advertiser Valuations").
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ibpa_assets.core.compiled import exact_kernel
from ibpa_assets.errors import InputError

_MOST_HALVINGS = 12  # of a convex-minorant step that lowers the likelihood
# For |x| under this limit, log(1 + x) is at least x - 0.51 x², which is quicker to compute.
_SERIES_LIMIT, _SERIES_CURVATURE = 0.01, 0.51


@dataclass(frozen=True, eq=False)
class Turnbull:
    """`mass` on each `(lower, upper]`, or at a point where they are equal.

    The last `upper` may be infinite. `gap` is how far the Kuhn-Tucker conditions are from holding:
    without truncation, the mean log-likelihood is within `gap` of its maximum.
    """

    lower: np.ndarray
    upper: np.ndarray
    mass: np.ndarray
    log_likelihood: float
    gap: float
    iterations: int
    converged: bool


def turnbull(
    lower: ArrayLike,
    upper: ArrayLike,
    weights: ArrayLike | None = None,
    floors: tuple[ArrayLike, ArrayLike] | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 2000,
) -> Turnbull:
    """The maximum-likelihood distribution of values in `(lower, upper]`, exact where equal.

    `floors` gives truncation points and their weights: so many of the observations would have gone
    unseen, had they been below that point.
    """
    low, high = np.asarray(lower, float), np.asarray(upper, float)
    weight = np.ones(len(low)) if weights is None else np.asarray(weights, float)
    if not (len(low) and ((low <= high) & (low < np.inf) & (weight > 0)).all()):
        raise InputError("Turnbull needs intervals that run upward, each with a positive weight")
    floor, hidden = (np.asarray(a, float) for a in floors or ((), ()))
    points, rank = np.unique(np.concatenate([low, high, floor]), return_inverse=True)
    # Cell 2k + 1 is point k itself, and cell 2k + 2 is the gap after it.
    start, end, visible = np.split(2 * rank + 1, [len(low), 2 * len(low)])
    start += low < high
    left, right = _innermost(start, np.append(end, visible - 1), 2 * len(points) + 1)
    # Count the pieces before each cell, and merge the observations that cover the same pieces.
    before = np.append(0, np.cumsum(np.bincount(right, minlength=2 * len(points) + 1)))
    size, total = len(left), weight.sum()
    spans, span = np.unique(before[start] * (size + 1) + before[end + 1], return_inverse=True)
    mass, likelihood, gap, iterations = _maximise(
        *np.divmod(spans, size + 1),
        np.bincount(span, weight) / total,
        np.bincount(before[visible], hidden, size + 1).astype(float) / total,
        tolerance,
        max_iterations,
    )
    kept = mass > 1e-12
    return Turnbull(
        points[(left[kept] - 1) // 2],
        points[right[kept] // 2],
        mass[kept] / mass[kept].sum(),
        likelihood * total,
        gap,
        iterations,
        gap <= tolerance,
    )


def _innermost(starts: np.ndarray, ends: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The runs of cells from a start to the next end. Only these can hold mass."""
    marks = np.zeros(2 * cells, bool)
    marks[2 * starts] = marks[2 * ends + 1] = True
    events = np.flatnonzero(marks)
    opening = np.flatnonzero((events[:-1] % 2 == 0) & (events[1:] % 2 == 1))
    return events[opening] // 2, events[opening + 1] // 2


@exact_kernel
def _maximise(
    start: np.ndarray,
    end: np.ndarray,
    weight: np.ndarray,
    hidden: np.ndarray,
    tolerance: float,
    max_iterations: int,
) -> tuple[np.ndarray, float, float, int]:
    """EM steps in turn with convex-minorant steps (Wellner and Zhan), on the distribution function.

    Observation i covers pieces `start[i]` to `end[i] - 1`. `hidden[j]` is the weight of those that
    could not have been seen before piece j. EM alone never moves mass to a piece that has none.
    """
    size = len(hidden) - 1
    cdf = np.arange(size + 1) / size
    slope, curvature, trial = np.zeros(size + 1), np.zeros(size + 1), np.zeros(size + 1)
    gap, iteration = np.inf, 0
    while True:
        _derivatives(start, end, weight, cdf, slope, curvature)
        # The EM step scales each mass by gradient / exposure, which is at most 1 at the maximum.
        gradient, exposure, gap = 0.0, 1 - hidden.sum(), 0.0
        for j in range(size):
            gradient -= slope[j]
            exposure += hidden[j] / max(1 - cdf[j], 1e-300)
            ratio = max(gradient, 0.0) / max(exposure, 1e-300)
            gap = max(gap, ratio - 1)
            trial[j + 1] = trial[j] + (cdf[j + 1] - cdf[j]) * ratio
        if gap <= tolerance or iteration == max_iterations:
            break
        iteration += 1
        for j in range(size + 1):
            cdf[j] = trial[j] / trial[size]
        _derivatives(start, end, weight, cdf, slope, curvature)
        # A Newton step on the diagonal, made monotone and then halved until it gains.
        for j in range(1, size):
            curvature[j] = max(curvature[j], 1e-12)
            trial[j] = cdf[j] + (slope[j] + hidden[j] / max(1 - cdf[j], 1e-300)) / curvature[j]
        _pool_violators(trial, curvature)
        for _ in range(_MOST_HALVINGS):
            if _gain(start, end, weight, hidden, cdf, trial) >= 0:
                cdf, trial = trial, cdf
                break
            for j in range(size + 1):
                trial[j] = (trial[j] + cdf[j]) / 2
    mass, likelihood = np.empty(size), 0.0
    for j in range(size):
        mass[j] = cdf[j + 1] - cdf[j]
        likelihood -= hidden[j] * np.log(max(1 - cdf[j], 1e-300))
    for i in range(len(start)):
        likelihood += weight[i] * np.log(cdf[end[i]] - cdf[start[i]])
    return mass, likelihood, gap, iteration


@exact_kernel
def _derivatives(
    start: np.ndarray,
    end: np.ndarray,
    weight: np.ndarray,
    cdf: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Fill the log-likelihood's slope and minus its curvature in each `cdf[j]`, without floors."""
    for j in range(len(cdf)):
        slope[j] = curvature[j] = 0.0
    for i in range(len(start)):
        inverse = 1 / (cdf[end[i]] - cdf[start[i]])
        score = weight[i] * inverse
        slope[start[i]] -= score
        slope[end[i]] += score
        curvature[start[i]] += score * inverse
        curvature[end[i]] += score * inverse


@exact_kernel
def _gain(
    start: np.ndarray,
    end: np.ndarray,
    weight: np.ndarray,
    hidden: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
) -> float:
    """The change in log-likelihood, or a little less where a series saves taking a logarithm."""
    gain = 0.0
    for i in range(len(start)):
        before = old[end[i]] - old[start[i]]
        change = (new[end[i]] - new[start[i]] - before) / before
        if change <= -1 + 1e-9:
            return -np.inf
        small = abs(change) < _SERIES_LIMIT
        gain += weight[i] * (
            change - _SERIES_CURVATURE * change * change if small else np.log1p(change)
        )
    for j in range(len(old) - 1):
        if hidden[j] > 0:
            gain -= hidden[j] * np.log1p((old[j] - new[j]) / (1 - old[j]))
    return gain


@exact_kernel
def _pool_violators(values: np.ndarray, weights: np.ndarray) -> None:
    """Make `values` the nearest distribution function from 0 to 1, using up `weights`."""
    size, blocks = len(values) - 1, 0
    ends = np.zeros(size + 1, np.int64)
    for j in range(1, size):
        value, weight = values[j], weights[j]
        while blocks > 0 and values[blocks] >= value:
            value += (values[blocks] - value) * weights[blocks] / (weight + weights[blocks])
            weight += weights[blocks]
            blocks -= 1
        blocks += 1
        values[blocks], weights[blocks], ends[blocks] = value, weight, j
    for block in range(blocks, 0, -1):
        value = min(max(values[block], 0.0), 1.0)
        for j in range(ends[block - 1] + 1, ends[block] + 1):
            values[j] = value
    values[0], values[size] = 0.0, 1.0
