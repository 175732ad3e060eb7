"""Drawing value vectors from priors: at random for simulation, evenly for integration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ibpa_assets.compiled import lean_kernel
from ibpa_assets.market.distribution import Distribution
from ibpa_assets.market.prior import Prior

_GUIDE = 1024  # cells of the table that says where to start looking for a probability's piece
_LARGEST_SUPPORT = 4096


@dataclass(frozen=True, eq=False)
class BlockPrior(Prior):
    """The prior of block averages: a draw of `source` times `averaging` [segments, blocks]."""

    source: Prior = field(kw_only=True)
    averaging: np.ndarray = field(kw_only=True)


class Quantiles:
    """The quantile functions of a [rows, columns] table of distributions, laid out for speed."""

    def __init__(self, table: Sequence[Sequence[Distribution]]) -> None:
        cells = [distribution for row in table for distribution in row]
        starts = np.cumsum([0] + [len(d.mass) for d in cells])[:-1]
        probes = np.arange(_GUIDE) / _GUIDE
        guides = [np.searchsorted(d.cumulative[1:-1], probes, side="right") for d in cells]
        self._guide = (np.array(guides) + starts[:, None]).astype(np.uint32)
        self._pieces = np.concatenate([_pieces(d) for d in cells])

    def apply(self, rows: np.ndarray, scales: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Turn `uniforms` [draws, columns] in [0, 1) into scaled values, in place."""
        order = np.argsort(rows.astype(np.uint16), kind="stable")  # keeps a row's tables cached
        found = np.empty(uniforms.shape[1], np.uint32)
        _invert(self._guide, self._pieces, order, rows, scales, uniforms, found)
        return uniforms


def _pieces(d: Distribution) -> np.ndarray:
    """For each piece: where its mass ends and starts, its lowest value, and its slope."""
    ends = np.append(d.cumulative[1:-1], 2.0)
    slopes = (d.upper - d.lower) / np.maximum(d.mass, 1e-15)
    return np.column_stack([ends, d.cumulative[:-1], d.lower, slopes])


@lean_kernel
def _invert(
    guide: np.ndarray,
    pieces: np.ndarray,
    order: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
    found: np.ndarray,
) -> None:
    """In three passes, so that the loads of one column need not wait for those of the last."""
    for i in order:
        first, scale, own = np.uint64(rows[i] * len(found)), scales[i], np.uint64(i)
        for t in range(len(found)):
            found[t] = guide[first + np.uint64(t), np.uint32(out[own, t] * _GUIDE)]
        for t in range(len(found)):
            found[t] += np.uint32(pieces[found[t], 0] <= out[own, t])
        for t in range(len(found)):
            piece, u = np.uint64(found[t]), out[own, t]
            while pieces[piece, 0] <= u:
                piece += np.uint64(1)
            out[own, t] = scale * (pieces[piece, 2] + (u - pieces[piece, 1]) * pieces[piece, 3])


def correlate(normals: np.ndarray, correlation: np.ndarray | float) -> np.ndarray:
    """Copula uniforms [draws, T] from independent normals [draws, 1 + T].

    The first column moves all segments together and the rest are centred, which allows negative
    correlations too.
    """
    from scipy.special import ndtr

    common, own = normals[:, :1], normals[:, 1:]
    size = own.shape[1]
    scores = np.sqrt(1 - correlation) * (own - own.mean(axis=1, keepdims=True))
    scores += np.sqrt(np.maximum(1 + (size - 1) * correlation, 0) / size) * common
    return np.minimum(ndtr(scores), 1 - 2**-53)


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
            uniforms = correlate(normals, self._correlations[priors, None])
        else:
            uniforms = rng.random((len(priors), self._segments))
        return self._quantiles.apply(priors, scales, uniforms)


def support_size(prior: Prior) -> float:
    """How many value vectors a discrete prior of independent segments has; otherwise infinity."""
    if isinstance(prior, BlockPrior):
        return support_size(prior.source)
    if prior.correlation or not all(m.is_discrete for m in prior.marginals):
        return math.inf
    return math.prod(len(m.mass) for m in prior.marginals)


def is_enumerable(prior: Prior) -> bool:
    return support_size(prior) <= _LARGEST_SUPPORT


def even_draws(prior: Prior, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Values [draws, segments] and weights that stand for the prior in an integral.

    A small discrete prior is listed in full. Any other gets `size` scrambled Sobol points.
    """
    if isinstance(prior, BlockPrior):
        values, weights = even_draws(prior.source, size, seed)
        return values @ prior.averaging, weights
    if is_enumerable(prior):
        values, weights = np.empty((1, 0)), np.ones(1)
        for m in prior.marginals:
            column = np.tile(m.lower, len(values))
            values = np.column_stack([values.repeat(len(m.mass), axis=0), column])
            weights = np.outer(weights, m.mass).ravel()
        return values, weights
    uniforms = _sobol_copula(len(prior.marginals), size, prior.correlation, seed).astype(float)
    values = Quantiles([prior.marginals]).apply(np.zeros(size, np.int64), np.ones(size), uniforms)
    return values, np.full(size, 1 / size)


@lru_cache(maxsize=2)
def _sobol_copula(segments: int, size: int, correlation: float, seed: int) -> np.ndarray:
    from scipy.special import ndtri
    from scipy.stats import qmc

    engine = qmc.Sobol(segments + bool(correlation), bits=24, rng=np.random.default_rng(seed))
    points = engine.random_base2(math.ceil(math.log2(size)))[:size]
    if correlation:
        points = np.minimum(correlate(ndtri(points + 2**-25), correlation), 1 - 2**-24)
    return points.astype(np.float32)
