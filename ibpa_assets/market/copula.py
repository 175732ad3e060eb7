"""The Gaussian copula: uniform numbers that are equally correlated in every pair of segments."""

from __future__ import annotations

import math
from functools import cache
from statistics import NormalDist

import numpy as np

from ibpa_assets.core.compiled import inlined, lean_kernel

# The normal distribution function is tabulated within this many standard deviations of the mean, at
# this many knots to each. Cubic interpolation between them is right to 1e-10.
_NORMAL_REACH, _NORMAL_KNOTS = 8, 64
_BELOW_ONE = 1 - 2**-53
# Its inverse is tabulated at every single-precision number from _LEAST_TAIL to a half whose last 15
# bits are zero: 256 to each doubling. Linear interpolation between them is right to 1e-5.
_LEAST_TAIL = np.float32(2**-34)
_FIRST_BITS, _CELL_BITS = int(_LEAST_TAIL.view(np.uint32)), 15


def make_correlated(uniforms: np.ndarray, correlations: np.ndarray) -> None:
    """Give independent `uniforms` [draws, T] a correlation for each draw, in place.

    With normal scores z_t, their mean m and the correlation r, the new score is

        sqrt(1 - r) (z_t - m) + sqrt(1 + (T - 1) r) m.

    A correlation of 0 so changes nothing, and nearby correlations give nearby draws.
    """
    _make_correlated(uniforms, correlations, _score_table(), _normal_table())


def correlate(normals: np.ndarray, correlation: np.ndarray | float) -> np.ndarray:
    """Gaussian copula uniforms [draws, T] from independent normals [draws, 1 + T].

    With correlation r, the first column z_0 and the mean m of the rest, segment t's normal score is

        sqrt(1 - r) (z_t - m) + sqrt((1 + (T - 1) r) / T) z_0.

    Centring the rest allows negative correlations too. `correlation` may differ by draw.
    """
    draws, columns = normals.shape
    correlations = np.broadcast_to(np.ravel(correlation), draws).astype(float)
    uniforms = np.empty((draws, columns - 1))
    _correlate(np.ascontiguousarray(normals, float), correlations, _normal_table(), uniforms)
    return uniforms


@cache
def _normal_table() -> np.ndarray:
    """For each interval between knots, the cubic that matches the function's ends and slopes."""
    knots = np.arange(-_NORMAL_REACH * _NORMAL_KNOTS, _NORMAL_REACH * _NORMAL_KNOTS + 2)
    scores = knots / _NORMAL_KNOTS
    cdf = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in scores])
    slopes = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi) / _NORMAL_KNOTS
    rise, left, right = np.diff(cdf), slopes[:-1], slopes[1:]
    return np.column_stack([cdf[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


@lean_kernel
def _correlate(
    normals: np.ndarray, correlations: np.ndarray, table: np.ndarray, uniforms: np.ndarray
) -> None:
    size = uniforms.shape[1]
    for i in range(len(uniforms)):
        total = 0.0
        for t in range(size):
            total += normals[i, 1 + t]
        separate = math.sqrt(1 - correlations[i])
        shared = math.sqrt(max(1 + (size - 1) * correlations[i], 0.0) / size)
        shift = shared * normals[i, 0] - separate * total / size
        for t in range(size):
            uniforms[i, t] = _normal_cdf(table, separate * normals[i, 1 + t] + shift)


@inlined
def _normal_cdf(table: np.ndarray, score: float) -> float:
    place = min(max(score + _NORMAL_REACH, 0.0), 2.0 * _NORMAL_REACH) * _NORMAL_KNOTS
    knot = np.uint32(place)
    x = place - knot
    cubic = table[knot, 0] + x * (table[knot, 1] + x * (table[knot, 2] + x * table[knot, 3]))
    return min(cubic, _BELOW_ONE)


@cache
def _score_table() -> np.ndarray:
    """The normal score of each tabulated tail probability, and of the first above a half."""
    half = int(np.float32(0.5).view(np.uint32))
    bits = np.arange(_FIRST_BITS, half + 2 * 2**_CELL_BITS, 2**_CELL_BITS, dtype=np.uint32)
    return np.array(list(map(NormalDist().inv_cdf, bits.view(np.float32).tolist())), np.float32)


@inlined
def _normal_score(table: np.ndarray, probability: float) -> float:
    """The bits of a float are linear in it between powers of two, so they index the table."""
    tail = max(np.float32(min(probability, 1 - probability)), _LEAST_TAIL)
    place = np.uint32(np.float32(tail).view(np.uint32) - _FIRST_BITS)
    cell, along = place >> _CELL_BITS, (place & (2**_CELL_BITS - 1)) * 2.0**-_CELL_BITS
    score = table[np.uint32(cell)] * (1 - along) + table[np.uint32(cell + 1)] * along
    return math.copysign(score, probability - 0.5)


@lean_kernel
def _make_correlated(
    uniforms: np.ndarray, correlations: np.ndarray, scores: np.ndarray, normal: np.ndarray
) -> None:
    size = uniforms.shape[1]
    for i in range(len(uniforms)):
        if correlations[i] == 0:
            continue
        total = 0.0
        for t in range(size):
            uniforms[i, t] = _normal_score(scores, uniforms[i, t])
            total += uniforms[i, t]
        separate = math.sqrt(1 - correlations[i])
        shared = math.sqrt(max(1 + (size - 1) * correlations[i], 0.0))
        shift = (shared - separate) * total / size
        for t in range(size):
            uniforms[i, t] = _normal_cdf(normal, separate * uniforms[i, t] + shift)
