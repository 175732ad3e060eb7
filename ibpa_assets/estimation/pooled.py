"""The paper's estimate: one distribution of values for each segment, over all advertisers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ibpa_assets.estimation.bounds import Bounds
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.tails import believed_up_to, capped_at, pareto_tail, with_tail
from ibpa_assets.estimation.turnbull import turnbull
from ibpa_assets.market import Distribution
from ibpa_assets.settings.estimation import EstimationSettings

# Logs with more bids are counted on a grid of 64 cells to each doubling, which is what the leading
# bits of a float give.
EXACT_BIDS = 100_000
_SHIFT, _BITS = 52 - 6, 17
_INFINITE = 0x7FF << 6
# Low values are seen only under low reserves, so this share of the lowest reserves counts as none.
UNTRUNCATED_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class IntervalCounts:
    """How many bids gave each distinct interval, and how many lay above each reserve.

    `intervals` has rows segment, lower, upper and count, in order of segment. `floors` has rows
    segment, reserve and count. `totals` has each segment's auctions, repaired auctions, fallbacks
    from the printed repair, bids, exact values and values with no upper bound.
    """

    intervals: np.ndarray
    floors: np.ndarray
    totals: np.ndarray
    largest_bid: float


@dataclass(frozen=True, eq=False)
class SegmentValues:
    """`extrapolated` is the mass in the top tail. A `borrowed` estimate is that of all segments."""

    distribution: Distribution
    extrapolated: float
    iterations: int
    converged: bool
    borrowed: bool = False


def count_intervals(
    batches: Iterable[tuple[AuctionLog, Bounds]], segments: int, on_grid: bool, truncated: bool
) -> IntervalCounts:
    """Count a log a batch at a time. On the grid, memory does not grow with its length."""
    counter = _GridCounter if on_grid else _ExactCounter
    intervals, floors = counter(), counter()
    totals, largest = np.zeros((6, segments), np.int64), 0.0
    for log, bounds in batches:
        bidders = log.bidders
        segment = np.repeat(log.segment, bidders)
        intervals.add(segment, bounds.lower, bounds.upper)
        if truncated:
            floors.add(log.segment, log.reserve, log.reserve, bidders)
        exact, unbounded = bounds.lower == bounds.upper, np.isinf(bounds.upper)
        counted = (None, bounds.repaired > 0, bounds.repaired > 1, bidders)
        for row, weights in enumerate(
            (*counted, *(_per_auction(log, x) for x in (exact, unbounded)))
        ):
            totals[row] += np.bincount(log.segment, weights, segments).astype(np.int64)
        largest = max(largest, log.bid.max(initial=0))
    return IntervalCounts(intervals.rows(), floors.rows()[[0, 1, 3]], totals, float(largest))


def _per_auction(log: AuctionLog, flags: np.ndarray) -> np.ndarray:
    return np.add.reduceat(flags, log.offsets[:-1], dtype=np.int32)


class _ExactCounter:
    def __init__(self) -> None:
        self.parts = [np.empty((4, 0))]

    def add(
        self,
        segment: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        counts: np.ndarray | None = None,
    ) -> None:
        weights = np.ones(len(segment)) if counts is None else counts
        self.parts.append(np.array([segment, lower, upper, weights]))

    def rows(self) -> np.ndarray:
        rows = np.hstack(self.parts)
        # Arithmetic leaves equal values a few bits apart.
        fraction, exponent = np.frexp(rows[1:3])
        order = np.lexsort((*np.ldexp(fraction.round(12), exponent)[::-1], rows[0]))
        rows = rows[:, order]
        same = np.isclose(rows[:3, 1:], rows[:3, :-1], rtol=1e-12, atol=0).all(axis=0)
        first = np.flatnonzero(np.append(True, ~same)[: rows.shape[1]])
        return np.vstack([rows[:3, first], np.add.reduceat(rows[3], first)])


class _GridCounter:
    """Each interval becomes the run of cells that it touches, packed into one integer."""

    def __init__(self) -> None:
        self.keys: list[np.ndarray] = [np.empty(0, np.int64)]
        self.counts: list[np.ndarray] = [np.empty(0)]

    def add(
        self,
        segment: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        counts: np.ndarray | None = None,
    ) -> None:
        key = segment.astype(np.int64)
        for bound in (lower, upper):
            key <<= _BITS
            key |= bound.view(np.int64) >> _SHIFT & (1 << _BITS) - 1
        if counts is None:
            key, counts = np.unique(key, return_counts=True)
        self.keys.append(key)
        self.counts.append(counts)
        if sum(map(len, self.keys)) > 3 * len(self.keys[0]):
            self._merge()

    def _merge(self) -> None:
        keys, counts = np.concatenate(self.keys), np.concatenate(self.counts)
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        first = np.flatnonzero(np.diff(keys, prepend=-1))
        self.keys, self.counts = [keys[first]], [np.add.reduceat(counts[order], first)]

    def rows(self) -> np.ndarray:
        self._merge()
        key, mask = self.keys[0], (1 << _BITS) - 1
        cells = np.array([key >> _BITS & mask, np.minimum((key & mask) + 1, _INFINITE)])
        return np.vstack([key >> 2 * _BITS, (cells << _SHIFT).view(float), self.counts[0]])


def fit_segments(counts: IntervalCounts, settings: EstimationSettings) -> list[SegmentValues]:
    """Turnbull's estimate for each segment. One that bounds no value takes that of all segments."""
    borders = np.arange(1, counts.totals.shape[1])
    intervals, floors = (
        np.hsplit(rows[1:], np.searchsorted(rows[0], borders))
        for rows in (counts.intervals, counts.floors)
    )
    fits = [
        _fit(own, floor, counts.largest_bid, settings) if np.isfinite(own[1]).any() else None
        for own, floor in zip(intervals, floors, strict=True)
    ]
    if all(fits):
        return list(filter(None, fits))
    whole = _fit(counts.intervals[1:], counts.floors[1:], counts.largest_bid, settings, True)
    return [fit or whole for fit in fits]


def _fit(
    intervals: np.ndarray,
    floors: np.ndarray,
    largest_bid: float,
    settings: EstimationSettings,
    borrowed: bool = False,
) -> SegmentValues:
    low, high, count = intervals
    fit = turnbull(low, high, count, _binding(floors[0], floors[1], count.sum()), tolerance=1e-5)
    lower, upper, mass, bounded = fit.lower, fit.upper.copy(), fit.mass, np.isfinite(high)
    doubted = np.isinf(upper)
    if settings.outlier_share:
        doubted |= lower > believed_up_to(low[bounded], count[bounded], settings.outlier_share)
    if settings.top_piece == "paper" or doubted.all():
        doubted = np.isinf(upper)
        upper[doubted] = np.maximum(2 * largest_bid, lower[doubted])
        values = Distribution(lower, upper, mass)
    elif doubted.any():
        kept, beyond = ~doubted, mass[doubted].sum()
        tail = pareto_tail(upper[kept], mass[kept], beyond)
        if np.isinf(upper[doubted]).all():
            tail = tail.scaled(lower[-1] / upper[kept][-1])
        values = with_tail(lower[kept], upper[kept], mass[kept], beyond, tail)
    else:
        values = Distribution(lower, upper, mass)
    values = capped_at(values, settings.cap_quantile)
    return SegmentValues(values, mass[doubted].sum(), fit.iterations, fit.converged, borrowed)


def _binding(floor: np.ndarray, count: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(floor)
    floor, count = floor[order], count[order]
    below = total - count.sum() + np.cumsum(count) - count
    kept = (below >= UNTRUNCATED_SHARE * total) & (count > 0)
    return floor[kept], count[kept]
