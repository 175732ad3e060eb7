"""What one censored value says of its mean and spread, for noise of any smooth shape.

A shape is a table [3, points] of the distribution function, the density and its slope, at `POINTS`.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ibpa_assets.compiled import exact_kernel, inlined
from ibpa_assets.market import Distribution

_EDGE, _PER_UNIT = 8.0, 32
POINTS = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 1) / _PER_UNIT
_WILD = 4.0  # no value pulls harder than one this many deviations out
_NARROW = 0.1  # a narrower interval counts as its midpoint


def normal_mixture(centres: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    z = (POINTS[:, None] - centres) / width
    density = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * width)
    return np.array([ndtr(z), density, -z / width * density]) @ weights


NORMAL = normal_mixture(np.zeros(1), np.ones(1), 1.0)


def smoothed(values: Distribution, spread: float, bids: int) -> np.ndarray:
    """The shape of log values in units of `spread`, as smooth as this many bids call for.

    Smoothing keeps the variance, so that a lognormal stays one.
    """
    width = float(np.clip(1.3 * bids ** (-1 / 7), 0.25, 0.95))
    edges = POINTS[::4]
    weights = np.diff(values.cdf(np.exp(spread * edges[1:-1])), prepend=0, append=1)
    centres = (edges[:-1] + edges[1:]) / 2 * np.sqrt(1 - width**2)
    return 0.99 * normal_mixture(centres, weights, width) + 0.01 * NORMAL


@exact_kernel
def score_bids(
    pair: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray, np.ndarray],
    mean: np.ndarray,
    spread: np.ndarray,
    group: np.ndarray,
    shapes: np.ndarray,
    scores: np.ndarray,
) -> np.ndarray:
    """Fill `scores`, and add them up by pair, followed by the number of informative bids.

    `bounds` are each bid's low, high and floor. `mean`, `spread` and `group` are by pair.
    """
    low, high, floor = bounds
    totals = np.zeros((4, len(mean)))
    for i in range(len(pair)):
        p = pair[i]
        if low[i] <= floor[i] and high[i] == np.inf:
            scores[0, i] = scores[1, i] = scores[2, i] = 0.0
            continue
        centre, unit, c = mean[p], 1 / spread[p], group[p]
        pull, weight, excess = _terms(
            shapes, c, (low[i] - centre) * unit, (high[i] - centre) * unit
        )
        # A reserve far above the mean would let a few bids stand for a vast unseen crowd.
        cut = min((floor[i] - centre) * unit, 1.5)
        if cut > -_WILD:
            seen = _terms(shapes, c, cut, np.inf)
            pull, weight, excess = pull - seen[0], weight - seen[1], excess - seen[2]
        scores[0, i] = min(max(pull, -2 * _WILD), 2 * _WILD)
        scores[1, i] = min(max(weight, 0.01), 2 * _WILD)
        scores[2, i] = min(excess, _WILD**2)
        for k in range(3):
            totals[k, p] += scores[k, i]
        totals[3, p] += 1
    return totals


@inlined
def _terms(shapes: np.ndarray, c: int, low: float, high: float) -> tuple[float, float, float]:
    """The log-likelihood's slope and curvature in the mean, and its slope in the log spread."""
    low, high = min(max(low, -_EDGE), _WILD), max(min(high, _EDGE), -_WILD)
    if high - low < _NARROW:
        z = min(max((low + high) / 2, -_WILD), _WILD)
        k = int((z + _EDGE) * _PER_UNIT)
        before, after = (
            -shapes[c, 2, k] / shapes[c, 1, k],
            -shapes[c, 2, k + 1] / shapes[c, 1, k + 1],
        )
        pull = before + ((z + _EDGE) * _PER_UNIT - k) * (after - before)
        return pull, (after - before) * _PER_UNIT, z * pull - 1
    below, above = _at(shapes, c, low), _at(shapes, c, high)
    share = 1 / max(above[0] - below[0], 1e-12)
    pull = (below[1] - above[1]) * share
    return pull, pull**2 - (above[2] - below[2]) * share, (low * below[1] - high * above[1]) * share


@inlined
def _at(shapes: np.ndarray, c: int, z: float) -> tuple[float, float, float]:
    place = (z + _EDGE) * _PER_UNIT
    k = min(int(place), shapes.shape[2] - 2)
    right, left = place - k, k + 1 - place
    return (
        left * shapes[c, 0, k] + right * shapes[c, 0, k + 1],
        left * shapes[c, 1, k] + right * shapes[c, 1, k + 1],
        left * shapes[c, 2, k] + right * shapes[c, 2, k + 1],
    )
