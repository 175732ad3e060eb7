"""The shape of one class's values, once scales and segment levels are taken out.

The shape is a lognormal reweighted by a step function, fitted by Turnbull's EM. Each segment
reweights its class's shape again, under a Dirichlet prior that pulls thin segments back to it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ibpa_assets.core.searching import interpolate
from ibpa_assets.estimation.priors.observations import distinct_keys
from ibpa_assets.estimation.values.pooled import UNTRUNCATED_SHARE
from ibpa_assets.estimation.values.tails import believed_up_to, pareto_tail, with_tail
from ibpa_assets.market import Distribution

_CELLS = 96
_LOGNORMAL_BIDS = 3.0  # the weight of the lognormal in a class's shape
_LOWEST_SCORE = -2.8  # cell edges are quantiles at even normal scores, from this one up
_STAND_IN_POINTS = np.arange(-2.0, 2.5, 0.5)  # in spreads, when no value is bounded on both sides
# A value that this share of the bounds repeat, and this many, gets a narrow cell of its own.
_ATOM_SHARE, _ATOM_BIDS, _ATOM_WIDTH = 0.02, 10, 1e-6
_EMPIRICAL_SHARE = 0.1  # of the first masses, so that values far from the lognormal can gain mass
# As in a histogram, the number of bins grows as the cube root of the number of values.
_BINS_FACTOR, _BINS_LIMITS = 1.3, (3, 32)
_LEAST_CHANCE = 1e-4  # bounds what one held-out value can cost
_MOST_EM_STEPS, _SETTLED = 150, 5e-5


@dataclass(frozen=True, eq=False)
class _Spans:
    """Distinct runs of cells in a flattened [groups, cells + 1] table, with their counts.

    `floors` has the table's shape, and counts the bids that could be seen only from each cell up.
    """

    start: np.ndarray
    end: np.ndarray
    count: np.ndarray
    floors: np.ndarray

    def chances(self, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mass of each run, and the mass from each cell upward."""
        cdf = np.zeros(self.floors.shape)
        np.cumsum(mass, axis=1, out=cdf[:, 1:])
        chance = cdf.ravel()[self.end] - cdf.ravel()[self.start]
        return np.maximum(chance, 1e-15), np.maximum(1 - cdf, 1e-15)

    def log_likelihood(self, mass: np.ndarray) -> float:
        chance, above = self.chances(mass)
        return float(self.count @ np.log(chance) - np.sum(self.floors * np.log(above)))


class ClassShape:
    """Log values in `(low, high]`, unseen below `floor`, binned into cells and a top tail.

    `bounds` holds those three rows, and has shape [3, bids]. `edges` has each cell's lower edge,
    and `mass` its probability in the class as a whole. A bid covers the cells from `start` to
    before `end`, and would have gone unseen in those before `cut`.
    """

    def __init__(
        self,
        bounds: np.ndarray,
        segment: np.ndarray,
        segments: int,
        spread: float,
        outlier_share: float,
    ) -> None:
        low, high, floor = bounds
        self.segment, self.segments = segment, segments
        self.edges, base, self.bins = _grid(low, high, floor, spread, outlier_share)
        cells = len(self.edges)
        places = interpolate(bounds.ravel(), self.edges, np.arange(cells, dtype=float))
        places[bounds.ravel() > self.edges[-1]] = cells - 0.25
        first, last, self.floor = places.reshape(bounds.shape)
        # Ends go to the nearest edge. A bid that then covers no cell takes the one it lies in.
        start, end = np.rint(first).astype(int), np.rint(last).astype(int)
        inside = np.maximum(np.ceil((first + last) / 2).astype(int) - 1, 0)
        self.start = np.where(start == end, inside, start)
        self.end = np.maximum(np.where(start == end, 0, end), self.start + 1)
        cut = np.minimum(np.rint(self.floor).astype(int), self.start)
        lowest = np.searchsorted(np.cumsum(np.bincount(cut)), UNTRUNCATED_SHARE * len(cut))
        self.informative = (self.start > cut) | (self.end < cells)
        self.cut = np.where(cut <= lowest, 0, cut)
        everything = self._spans(self.informative, by_segment=False)
        self.mass = _reweighted(base[None], self.bins, everything, _LOGNORMAL_BIDS)[0]

    def by_segment(self, strength: float) -> np.ndarray:
        """Each segment's masses, where the class's shape counts for `strength` bids."""
        shared = np.tile(self.mass, (self.segments, 1))
        if np.isinf(strength):
            return shared
        return _reweighted(shared, self.bins, self._spans(self.informative), strength)

    def held_out_log_likelihood(
        self, held_out: np.ndarray, strengths: tuple[float, ...]
    ) -> np.ndarray:
        """For each strength, the log-likelihood of held-out bids under a fit to the others."""
        known, testing = (self._spans(self.informative & part) for part in (~held_out, held_out))
        mass = shared = np.tile(self.mass, (self.segments, 1))
        scores = []
        for strength in strengths:
            if np.isfinite(strength):
                mass = _reweighted(shared, self.bins, known, strength, mass)
            scores.append(testing.log_likelihood(mass))
        return np.array(scores)

    def log_likelihood(self, bounds: np.ndarray, blur: float) -> float:
        """The log-likelihood of other bids. Each counts as known only to within `blur`, so that
        round numbers earn nothing."""
        widened = bounds + np.array([[-blur], [blur], [-blur]])
        low, high, floor = self.overall().cdf(np.exp(widened))
        return float(np.log((high - low + _LEAST_CHANCE) / (1 - floor + _LEAST_CHANCE)).sum())

    def visibility(self, masses: np.ndarray) -> np.ndarray:
        """For each bid, the chance that a value like it reaches its floor."""
        cell = np.minimum(self.floor.astype(int), masses.shape[1] - 1)
        above = (1 - np.cumsum(masses, axis=1))[self.segment, cell]
        return above + masses[self.segment, cell] * (cell + 1 - self.floor)

    def overall(self) -> Distribution:
        return self.distributions(self.mass[None], np.zeros(1))[0]

    def distributions(self, masses: np.ndarray, value_levels: np.ndarray) -> list[Distribution]:
        """Values for each row of `masses`, times the exponential of its level."""
        knots = np.exp(self.edges)
        tail = pareto_tail(knots[1:], self.mass[:-1], self.mass[-1])
        return [
            with_tail(knots[:-1], knots[1:], mass[:-1], mass[-1], tail).scaled(np.exp(value_level))
            for mass, value_level in zip(masses, value_levels, strict=True)
        ]

    def _spans(self, rows: np.ndarray, by_segment: bool = True) -> _Spans:
        width, groups = len(self.edges) + 1, self.segments if by_segment else 1
        offset = self.segment[rows].astype(np.int64) * width * by_segment
        key = (offset + self.start[rows]) * width + self.end[rows]
        distinct, place = distinct_keys(key, groups * width * width)
        start, end = np.divmod(distinct, width)
        floors = np.bincount(offset + self.cut[rows], minlength=groups * width)
        count = np.bincount(place, minlength=len(distinct)).astype(float)
        return _Spans(start, start - start % width + end, count, floors.reshape(groups, width))


def _grid(
    low: np.ndarray, high: np.ndarray, floor: np.ndarray, spread: float, outlier_share: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cell edges at quantiles of the bounds, each cell's first mass, and where bins of them start.

    The last cell is everything above the last edge.
    """
    bounded = np.isfinite(high)
    points = np.sort(np.concatenate([low[low > floor], high[bounded]]))
    known = low[bounded & (low > floor)]
    if len(known) == 0:
        points = known = np.sort(np.append(points, spread * _STAND_IN_POINTS))
    top = believed_up_to(known, None, outlier_share)
    believed = np.searchsorted(points, top, side="right")

    reach = ndtri((believed - 0.5) / len(points))
    ranks = ndtr(np.linspace(min(_LOWEST_SCORE, reach), reach, _CELLS)) * len(points)
    knots = points[np.minimum(ranks.astype(int), believed - 1)]
    values = np.unique(np.append(knots, top))
    repeats = np.searchsorted(points, values + 1e-9) - np.searchsorted(points, values - 1e-9)
    atoms = values[repeats > max(_ATOM_SHARE * len(points), _ATOM_BIDS)]
    open_below = (low <= floor) & bounded
    bottom = min(points[0], max(low[open_below].min(initial=np.inf), points[0] - spread))
    edges = np.unique(np.concatenate([[bottom - _ATOM_WIDTH], atoms - _ATOM_WIDTH, values + 1e-12]))

    share = np.diff(np.searchsorted(points, edges, side="right"), append=len(points)) / len(points)
    lognormal = np.diff(ndtr(edges / spread), append=1)
    base = (1 - _EMPIRICAL_SHARE) * lognormal + _EMPIRICAL_SHARE * share + 1e-12
    step = _CELLS // int(np.clip(_BINS_FACTOR * np.cbrt(len(known)), *_BINS_LIMITS))
    cuts = np.concatenate([knots[step - 1 : -step // 2 : step], atoms - _ATOM_WIDTH, atoms, [top]])
    return edges, base / base.sum(), np.unique(np.append(0, np.searchsorted(edges, cuts)))


def _reweighted(
    base: np.ndarray,
    bins: np.ndarray,
    spans: _Spans,
    strength: float,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """EM for one factor on each bin of cells, with `strength` bids' worth of belief in `base`.

    Each step sets a bin's factor to the bids imputed to it over the bids that `base` expects there,
    given who could have been seen. `base` and the result have shape [groups, cells].
    """
    mass, widths = base if start is None else start, np.diff(bins, append=base.shape[1])
    size = spans.floors.size
    for _ in range(_MOST_EM_STEPS):
        chance, above = spans.chances(mass)
        score = spans.count / chance
        steps = np.bincount(spans.start, score, size) - np.bincount(spans.end, score, size)
        gradient = np.maximum(np.cumsum(steps.reshape(len(base), -1), axis=1)[:, :-1], 0)
        exposure = np.cumsum(spans.floors / above, axis=1)[:, :-1]
        imputed = np.add.reduceat(mass * gradient + strength * base, bins, axis=1)
        expected = np.add.reduceat(base * (exposure + strength), bins, axis=1)
        before, mass = mass, base * np.repeat(imputed / expected, widths, axis=1)
        mass /= mass.sum(axis=1, keepdims=True)
        if np.abs(np.cumsum(mass - before, axis=1)).max() < _SETTLED:
            break
    return mass
