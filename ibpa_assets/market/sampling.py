"""Drawing value vectors from priors: at random for simulation, evenly for integration.

Every value is its distribution's quantile function at a uniform number. So two similar markets that
are given the same uniform numbers get similar values, and their difference has little noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.market.copula import correlate, make_correlated
from ibpa_assets.market.distribution import Distribution
from ibpa_assets.market.prior import Prior

_SMALLEST_GUIDE = 256
_LARGEST_SUPPORT = 4096  # of a discrete prior that is listed in full
_SOBOL_BITS = 24  # as many as single precision holds
# The columns of a table of pieces: the probabilities at which one ends and starts, the value at its
# start, and the value that it gains per unit of probability.
_END, _START, _LOWER, _SLOPE = range(4)


@dataclass(frozen=True, eq=False)
class BlockPrior(Prior):
    """The prior of block averages: a draw of `source` times `averaging` [segments, blocks]."""

    source: Prior = field(kw_only=True)
    averaging: np.ndarray = field(kw_only=True)


class Quantiles:
    """The quantile functions of a [rows, columns] table of distributions, laid out for speed."""

    def __init__(self, table: Sequence[Sequence[Distribution]]) -> None:
        cells = [_pieces_of(distribution) for row in table for distribution in row]
        self._pieces, firsts = np.concatenate(cells), np.cumsum([0, *map(len, cells[:-1])])
        # Where to start looking for a probability's piece. A small guide stays in the cache.
        size = max(2 ** math.ceil(math.log2(2 * len(self._pieces) / len(cells))), _SMALLEST_GUIDE)
        evenly = np.arange(size) / size
        guide = np.array([cell[:, _END].searchsorted(evenly, side="right") for cell in cells])
        self._guide = (guide + firsts[:, None]).astype(np.uint32)

    def apply(self, rows: np.ndarray, scales: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Turn `uniforms` [draws, columns] in [0, 1) into values, in place.

        Draw i uses the table's row `rows[i]`, and is multiplied by `scales[i]`.
        """
        order = np.argsort(rows.astype(np.uint16), kind="stable")  # keeps a row's tables cached
        found = np.empty(uniforms.shape[1], np.uint32)
        _invert(self._guide, self._pieces, order, rows, scales, uniforms, found)
        return uniforms

    def by_column(self, uniforms: np.ndarray) -> np.ndarray:
        """The values [columns, draws] of the table's first row at `uniforms` of that shape."""
        values = np.empty(uniforms.shape)
        _invert_columns(self._guide, self._pieces, uniforms, values)
        return values


# A sweep builds dozens of tables from the same distributions.
_PIECES: WeakKeyDictionary[Distribution, np.ndarray] = WeakKeyDictionary()


def _pieces_of(distribution: Distribution) -> np.ndarray:
    """A row for each, with the columns from _END to _SLOPE. The last never ends."""
    if distribution not in _PIECES:
        starts, ends = distribution.cumulative[:-1], np.append(distribution.cumulative[1:-1], 2.0)
        slopes = (distribution.upper - distribution.lower) / np.maximum(distribution.mass, 1e-15)
        _PIECES[distribution] = np.column_stack([ends, starts, distribution.lower, slopes])
    return _PIECES[distribution]


@inlined
def _guided(guide: np.ndarray, cell: int, probability: float) -> np.uint32:
    """A piece at or before the probability's. Unsigned indices need no check for being negative."""
    return np.uint32(guide[np.uint64(cell), np.uint64(np.int64(probability * guide.shape[1]))])


@inlined
def _stepped(pieces: np.ndarray, piece: np.uint32, probability: float) -> np.uint32:
    """One step on, if that is needed. It takes no branch, and is nearly always enough."""
    return np.uint32(piece + np.uint32(pieces[piece, _END] <= probability))


@inlined
def _value_from(pieces: np.ndarray, piece: np.uint32, probability: float) -> float:
    while pieces[piece, _END] <= probability:
        piece = np.uint32(piece + 1)
    return pieces[piece, _LOWER] + (probability - pieces[piece, _START]) * pieces[piece, _SLOPE]


@lean_kernel
def _invert(
    guide: np.ndarray,
    pieces: np.ndarray,
    order: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
    uniforms: np.ndarray,
    found: np.ndarray,
) -> None:
    """In three passes over a draw, so that the processor waits for many reads at once."""
    columns = uniforms.shape[1]
    for i in order:
        first_cell, scale, draw = rows[i] * columns, scales[i], np.uint64(i)
        for t in range(columns):
            found[t] = _guided(guide, first_cell + t, uniforms[draw, t])
        for t in range(columns):
            found[t] = _stepped(pieces, found[t], uniforms[draw, t])
        for t in range(columns):
            uniforms[draw, t] = scale * _value_from(pieces, found[t], uniforms[draw, t])


@lean_kernel
def _invert_columns(
    guide: np.ndarray, pieces: np.ndarray, uniforms: np.ndarray, values: np.ndarray
) -> None:
    for t in range(len(uniforms)):
        for i in range(uniforms.shape[1]):
            probability = np.float64(uniforms[t, i])
            piece = _stepped(pieces, _guided(guide, t, probability), probability)
            values[t, i] = _value_from(pieces, piece, probability)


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

    def at(self, priors: np.ndarray, scales: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """As `draw`, from independent `uniforms` [draws, segments], which become the values."""
        if self._correlations.any():
            make_correlated(uniforms, self._correlations[priors])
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
