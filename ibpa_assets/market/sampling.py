"""Drawing value vectors from priors: at random for simulation, evenly for integration.

Every value is its distribution's quantile function at a uniform number. So two similar markets that
are given the same uniform numbers get similar values, and their difference has little noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ibpa_assets.compiled import inlined, lean_kernel
from ibpa_assets.market.distribution import Distribution
from ibpa_assets.market.prior import Prior

_GUIDE = 1024  # cells of the table that says where to start looking for a probability's piece
_LARGEST_SUPPORT = 4096  # of a discrete prior that is listed in full
_SOBOL_BITS = 24  # as many as single precision holds
# The columns of a table of pieces: the probabilities at which one ends and starts, the value at its
# start, and the value that it gains per unit of probability.
_END, _START, _LOWER, _SLOPE = range(4)
# The normal distribution function is tabulated within this many standard deviations of the mean, at
# this many knots to each. Cubic interpolation between them is right to 1e-10.
_NORMAL_REACH, _NORMAL_KNOTS = 8, 64
_BELOW_ONE = 1 - 2**-53


@dataclass(frozen=True, eq=False)
class BlockPrior(Prior):
    """The prior of block averages: a draw of `source` times `averaging` [segments, blocks]."""

    source: Prior = field(kw_only=True)
    averaging: np.ndarray = field(kw_only=True)


class Quantiles:
    """The quantile functions of a [rows, columns] table of distributions, laid out for speed."""

    def __init__(self, table: Sequence[Sequence[Distribution]]) -> None:
        cells = [_cell(distribution) for row in table for distribution in row]
        first_pieces = np.cumsum([0] + [len(cell.pieces) for cell in cells[:-1]], dtype=np.uint32)
        self._guide = np.array([cell.guide for cell in cells]) + first_pieces[:, None]
        self._pieces = np.concatenate([cell.pieces for cell in cells])

    def apply(self, rows: np.ndarray, scales: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Turn `uniforms` [draws, columns] in [0, 1) into values, in place.

        Draw i uses the table's row `rows[i]`, and is multiplied by `scales[i]`.
        """
        order = np.argsort(rows.astype(np.uint16), kind="stable")  # keeps a row's tables cached
        workspace = np.empty(uniforms.shape[1], np.uint32)
        _invert(self._guide, self._pieces, order, rows, scales, uniforms, workspace)
        return uniforms

    def by_column(self, uniforms: np.ndarray) -> np.ndarray:
        """The values [columns, draws] of the table's first row at `uniforms` of that shape."""
        values = np.empty(uniforms.shape)
        _invert_columns(self._guide, self._pieces, uniforms, values)
        return values


class _Cell(NamedTuple):
    """One distribution's part of a `Quantiles` table."""

    pieces: np.ndarray  # a row for each, with the columns from _END to _SLOPE. The last never ends.
    guide: np.ndarray  # [_GUIDE] the piece at each of as many evenly spaced probabilities


# A sweep builds dozens of tables from the same distributions.
_CELLS: WeakKeyDictionary[Distribution, _Cell] = WeakKeyDictionary()


def _cell(distribution: Distribution) -> _Cell:
    if distribution not in _CELLS:
        starts, ends = distribution.cumulative[:-1], np.append(distribution.cumulative[1:-1], 2.0)
        slopes = (distribution.upper - distribution.lower) / np.maximum(distribution.mass, 1e-15)
        pieces = np.column_stack([ends, starts, distribution.lower, slopes])
        guide = np.searchsorted(ends, np.arange(_GUIDE) / _GUIDE, side="right").astype(np.uint32)
        _CELLS[distribution] = _Cell(pieces, guide)
    return _CELLS[distribution]


@inlined
def _value_at(pieces: np.ndarray, first_piece: int, probability: float) -> float:
    """The quantile function, given a piece that is not past the probability's own."""
    piece = np.uint64(first_piece)  # unsigned, so that no index is checked for being negative
    while pieces[piece, _END] <= probability:
        piece += np.uint64(1)
    return pieces[piece, _LOWER] + (probability - pieces[piece, _START]) * pieces[piece, _SLOPE]


@lean_kernel
def _invert(
    guide: np.ndarray,
    pieces: np.ndarray,
    order: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
    uniforms: np.ndarray,
    guesses: np.ndarray,
) -> None:
    """In three passes, so that the loads of one column need not wait for those of the last."""
    columns = len(guesses)
    for i in order:
        first_cell, scale, draw = np.uint64(rows[i] * columns), scales[i], np.uint64(i)
        for t in range(columns):
            guesses[t] = guide[first_cell + np.uint64(t), np.uint32(uniforms[draw, t] * _GUIDE)]
        for t in range(columns):  # one step without a branch, which is nearly always enough
            guesses[t] += np.uint32(pieces[guesses[t], _END] <= uniforms[draw, t])
        for t in range(columns):
            uniforms[draw, t] = scale * _value_at(pieces, guesses[t], uniforms[draw, t])


@lean_kernel
def _invert_columns(
    guide: np.ndarray, pieces: np.ndarray, uniforms: np.ndarray, values: np.ndarray
) -> None:
    for t in range(len(uniforms)):
        for i in range(uniforms.shape[1]):
            probability = np.float64(uniforms[t, i])
            guess = guide[t, np.uint32(probability * _GUIDE)]
            guess += np.uint32(pieces[guess, _END] <= probability)
            values[t, i] = _value_at(pieces, guess, probability)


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
    levels = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in scores])
    slopes = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi) / _NORMAL_KNOTS
    rise, left, right = np.diff(levels), slopes[:-1], slopes[1:]
    return np.column_stack(
        [levels[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    )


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
        shift = shared * normals[i, 0] - separate * total / size + _NORMAL_REACH
        for t in range(size):
            place = min(max(separate * normals[i, 1 + t] + shift, 0.0), 2.0 * _NORMAL_REACH)
            knot = np.uint32(place * _NORMAL_KNOTS)
            x = place * _NORMAL_KNOTS - knot
            cubic = table[knot, 0] + x * (
                table[knot, 1] + x * (table[knot, 2] + x * table[knot, 3])
            )
            uniforms[i, t] = min(cubic, _BELOW_ONE)


class ValueSampler:
    """Independent random draws of per-click value vectors."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self._quantiles = Quantiles([prior.marginals for prior in priors])
        self._correlations = np.array([prior.correlation for prior in priors], float)
        self._segments = len(priors[0].marginals)

    def draw(self, priors: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One row of values [draws, segments] for each prior index and scale."""
        if self._correlations.any():
            normals = rng.standard_normal((len(priors), 1 + self._segments))
            uniforms = correlate(normals, self._correlations[priors])
        else:
            uniforms = rng.random((len(priors), self._segments))
        return self._quantiles.apply(priors, scales, uniforms)


def support_size(prior: Prior) -> float:
    """How many value vectors a discrete prior of independent segments has; otherwise infinity."""
    if isinstance(prior, BlockPrior):
        return support_size(prior.source)
    if prior.correlation or not all(marginal.is_discrete for marginal in prior.marginals):
        return math.inf
    return math.prod(len(marginal.mass) for marginal in prior.marginals)


def is_enumerable(prior: Prior) -> bool:
    return support_size(prior) <= _LARGEST_SUPPORT


def even_draws(prior: Prior, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Values [draws, segments] and weights that stand for the prior in an integral.

    A small discrete prior is listed in full. Any other gets `size` scrambled Sobol points, stored
    a segment at a time.
    """
    if isinstance(prior, BlockPrior):
        values, weights = even_draws(prior.source, size, seed)
        return (prior.averaging.T @ values.T).T, weights
    if is_enumerable(prior):
        return _whole_support(prior)
    uniforms = _sobol_copula(len(prior.marginals), size, prior.correlation, seed)
    return Quantiles([prior.marginals]).by_column(uniforms).T, np.full(size, 1 / size)


def _whole_support(prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    values, weights = np.empty((1, 0)), np.ones(1)
    for marginal in prior.marginals:
        column = np.tile(marginal.lower, len(values))
        values = np.column_stack([values.repeat(len(marginal.mass), axis=0), column])
        weights = np.outer(weights, marginal.mass).ravel()
    return values, weights


@lru_cache(maxsize=3)  # a fit uses three: for training, for scoring, and for the pure bundle
def _sobol_copula(segments: int, size: int, correlation: float, seed: int) -> np.ndarray:
    """Uniforms [segments, size] with the copula's correlation."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    dimensions = segments + bool(correlation)
    engine = qmc.Sobol(dimensions, bits=_SOBOL_BITS, rng=np.random.default_rng(seed))
    points = engine.random_base2(math.ceil(math.log2(size)))[:size]
    if correlation:
        step = 2.0**-_SOBOL_BITS  # between points. Half a step keeps the first one off zero.
        points = np.minimum(correlate(ndtri(points + step / 2), correlation), 1 - step)
    return np.ascontiguousarray(points.T, np.float32)
