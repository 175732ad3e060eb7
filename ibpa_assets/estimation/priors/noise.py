"""What one censored value says of its mean and spread, for noise of any smooth shape.

A shape is a table [3, points] of the distribution function, the density and its slope, at `POINTS`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ibpa_assets.core.compiled import exact_kernel, inlined
from ibpa_assets.market import Distribution

_EDGE, _PER_UNIT = 8.0, 32  # the table's reach in deviations, and its points to each
POINTS = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 1) / _PER_UNIT
_CDF, _DENSITY, _SLOPE = range(3)
_WILD = 4.0  # no value has more influence than one this many deviations out
_NARROW = 0.1  # a narrower interval counts as its midpoint
# A reserve further above the mean would let a few bids stand for a vast unseen crowd.
HIGHEST_FLOOR = 1.5
_LEAST_INFORMATION = 0.01  # a scoring step needs positive curvature
# The kernel's width shrinks as bids ** (-1/7), the rate that suits a density's slope.
_WIDTH_FACTOR, _WIDTH_LIMITS = 1.3, (0.25, 0.95)
_POINTS_PER_KERNEL = 4
_NORMAL_SHARE = 0.01  # keeps the density above zero everywhere


class Scores(NamedTuple):
    """The derivatives of each bid's log-likelihood, in units of the spread. Shape [bids].

    Under normal noise, an exact value z deviations out has z, 1 and z² - 1.
    """

    mean: np.ndarray  # the slope in the mean
    information: np.ndarray  # minus the curvature in the mean
    spread: np.ndarray  # the slope in the log of the spread

    @classmethod
    def zeros(cls, size: int) -> Scores:
        return cls(*np.zeros((len(cls._fields), size)))


def normal_mixture(centres: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """The table of a mixture of normals with one deviation, `width`."""
    z = (POINTS[:, None] - centres) / width
    density = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * width)
    return np.array([ndtr(z), density, -z / width * density]) @ weights


NORMAL = normal_mixture(np.zeros(1), np.ones(1), 1.0)


def smoothed(values: Distribution, spread: float, bids: int) -> np.ndarray:
    """The shape of log values in units of `spread`, as smooth as this many bids call for.

    Smoothing keeps the variance, so that a lognormal stays one.
    """
    width = float(np.clip(_WIDTH_FACTOR * bids ** (-1 / 7), *_WIDTH_LIMITS))
    edges = POINTS[::_POINTS_PER_KERNEL]
    weights = np.diff(values.cdf(np.exp(spread * edges[1:-1])), prepend=0, append=1)
    centres = (edges[:-1] + edges[1:]) / 2 * np.sqrt(1 - width**2)
    return (1 - _NORMAL_SHARE) * normal_mixture(centres, weights, width) + _NORMAL_SHARE * NORMAL


@exact_kernel
def score_bids(
    pair: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray, np.ndarray],
    mean: np.ndarray,
    spread: np.ndarray,
    group: np.ndarray,
    shapes: np.ndarray,
    scores: Scores,
) -> tuple[Scores, np.ndarray]:
    """The derivatives of each bid's log((F(high) - F(low)) / (1 - F(floor))).

    Args:
        pair: Each bid's pair of an advertiser and a segment.
        bounds: Each bid's low, high and floor, as logs.
        mean: Shape [pairs], as `spread` and `group` have. `group` picks one of `shapes`.
        scores: Filled with the derivatives.

    Returns:
        Their sums, and the number of informative bids. Shape [pairs].
    """
    low, high, floor = bounds
    pairs = len(mean)
    sums, informative = Scores(np.zeros(pairs), np.zeros(pairs), np.zeros(pairs)), np.zeros(pairs)
    for i in range(len(pair)):
        p = pair[i]
        if low[i] <= floor[i] and high[i] == np.inf:
            scores.mean[i] = scores.information[i] = scores.spread[i] = 0.0
            continue
        centre, unit, c = mean[p], 1 / spread[p], group[p]
        score, information, spread_score = _terms(
            shapes, c, (low[i] - centre) * unit, (high[i] - centre) * unit
        )
        cut = min((floor[i] - centre) * unit, HIGHEST_FLOOR)
        if cut > -_WILD:
            floor_score, floor_information, floor_spread_score = _terms(shapes, c, cut, np.inf)
            score -= floor_score
            information -= floor_information
            spread_score -= floor_spread_score
        scores.mean[i] = min(max(score, -2 * _WILD), 2 * _WILD)
        scores.information[i] = min(max(information, _LEAST_INFORMATION), 2 * _WILD)
        scores.spread[i] = min(spread_score, _WILD**2)
        sums.mean[p] += scores.mean[i]
        sums.information[p] += scores.information[i]
        sums.spread[p] += scores.spread[i]
        informative[p] += 1
    return sums, informative


@inlined
def _terms(shapes: np.ndarray, c: int, low: float, high: float) -> tuple[float, float, float]:
    """The three derivatives of log(F(high) - F(low)), with both ends in deviations.

    For a narrow interval they are those of the log density, whose score is -f'(z) / f(z).
    """
    low, high = min(max(low, -_EDGE), _WILD), max(min(high, _EDGE), -_WILD)
    if high - low < _NARROW:
        z = min(max((low + high) / 2, -_WILD), _WILD)
        k = int((z + _EDGE) * _PER_UNIT)
        before, after = (
            -shapes[c, _SLOPE, k] / shapes[c, _DENSITY, k],
            -shapes[c, _SLOPE, k + 1] / shapes[c, _DENSITY, k + 1],
        )
        score = before + ((z + _EDGE) * _PER_UNIT - k) * (after - before)
        return score, (after - before) * _PER_UNIT, z * score - 1
    low_cdf, low_density, low_slope = _at(shapes, c, low)
    high_cdf, high_density, high_slope = _at(shapes, c, high)
    per_mass = 1 / max(high_cdf - low_cdf, 1e-12)
    score = (low_density - high_density) * per_mass
    information = score**2 - (high_slope - low_slope) * per_mass
    return score, information, (low * low_density - high * high_density) * per_mass


@inlined
def _at(shapes: np.ndarray, c: int, z: float) -> tuple[float, float, float]:
    """The table's three rows at `z`, by linear interpolation."""
    place = (z + _EDGE) * _PER_UNIT
    k = min(int(place), shapes.shape[2] - 2)
    right, left = place - k, k + 1 - place
    return (
        left * shapes[c, _CDF, k] + right * shapes[c, _CDF, k + 1],
        left * shapes[c, _DENSITY, k] + right * shapes[c, _DENSITY, k + 1],
        left * shapes[c, _SLOPE, k] + right * shapes[c, _SLOPE, k + 1],
    )
