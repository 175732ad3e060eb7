"""Counting the distinct bounds on values in a log of any length, a batch at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.values.bounds import Bounds

# Logs with more bids are counted on a grid of 64 cells to each doubling. A number's cell is the
# leading bits of its float: the 11 of the exponent, and 6 of the 52 of the fraction.
EXACT_BIDS = 100_000
_FRACTION_BITS = 6
_CELL_BITS = 11 + _FRACTION_BITS
_DROPPED_BITS = 52 - _FRACTION_BITS
_CELL_MASK = (1 << _CELL_BITS) - 1
_INFINITE_CELL = 0x7FF << _FRACTION_BITS


class Intervals(NamedTuple):
    """How many bids have their value in each distinct `(lower, upper]`, in order of segment."""

    segment: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    bids: np.ndarray


class Floors(NamedTuple):
    """How many bids faced each distinct reserve, in order of segment. Empty unless truncated."""

    segment: np.ndarray
    reserve: np.ndarray
    bids: np.ndarray


class SegmentTotals(NamedTuple):
    """Counts of auctions and of bids, each of shape [segments]."""

    auctions: np.ndarray
    repaired: np.ndarray  # auctions that were not envy-free
    fallbacks: np.ndarray  # auctions in which the printed repair had no solution
    bids: np.ndarray
    exact: np.ndarray  # bids that give their value
    unbounded: np.ndarray  # bids that bound it only from below


@dataclass(frozen=True, eq=False)
class IntervalCounts:
    """All that Turnbull's estimate needs to know of a log."""

    intervals: Intervals
    floors: Floors
    totals: SegmentTotals
    largest_bid: float

    def by_segment(self) -> Iterator[tuple[Intervals, Floors]]:
        borders = np.arange(1, len(self.totals.bids))
        intervals, floors = (
            np.hsplit(np.array(table), np.searchsorted(table.segment, borders))
            for table in (self.intervals, self.floors)
        )
        for interval_rows, floor_rows in zip(intervals, floors, strict=True):
            yield Intervals(*interval_rows), Floors(*floor_rows)


def count_intervals(
    batches: Iterable[tuple[AuctionLog, Bounds]], segments: int, on_grid: bool, truncated: bool
) -> IntervalCounts:
    """Count a log a batch at a time. On the grid, memory does not grow with its length."""
    counter = _GridCounter if on_grid else _ExactCounter
    intervals, floors = counter(), counter()
    totals = np.zeros((len(SegmentTotals._fields), segments), np.int64)
    largest_bid = 0.0
    for log, bounds in batches:
        intervals.add(log.per_bid(log.segment), bounds.lower, bounds.upper)
        if truncated:
            floors.add(log.segment, log.reserve, log.reserve, log.bidders)
        totals += np.array(_totals(log, bounds, segments))
        largest_bid = max(largest_bid, log.bid.max(initial=0))
    reserves = floors.counted()
    return IntervalCounts(
        intervals.counted(),
        Floors(reserves.segment, reserves.lower, reserves.bids),
        SegmentTotals(*totals),
        float(largest_bid),
    )


def _totals(log: AuctionLog, bounds: Bounds, segments: int) -> SegmentTotals:
    def over_auctions(counts: np.ndarray | None) -> np.ndarray:
        return np.bincount(log.segment, counts, segments).astype(np.int64)

    def over_bids(flags: np.ndarray) -> np.ndarray:
        return over_auctions(np.add.reduceat(flags, log.offsets[:-1], dtype=np.int32))

    return SegmentTotals(
        auctions=over_auctions(None),
        repaired=over_auctions(bounds.repaired > 0),
        fallbacks=over_auctions(bounds.repaired > 1),
        bids=over_auctions(log.bidders),
        exact=over_bids(bounds.lower == bounds.upper),
        unbounded=over_bids(np.isinf(bounds.upper)),
    )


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

    def counted(self) -> Intervals:
        segment, lower, upper, bids = np.hstack(self.parts)
        # Arithmetic leaves equal values a few bits apart, so they are sorted as rounded.
        fraction, exponent = np.frexp([upper, lower])
        order = np.lexsort((*np.ldexp(fraction.round(12), exponent), segment))
        keys = np.array([segment, lower, upper])[:, order]
        repeats = np.isclose(keys[:, 1:], keys[:, :-1], rtol=1e-12, atol=0).all(axis=0)
        first = np.flatnonzero(np.append(True, ~repeats)[: len(order)])
        segment, lower, upper = keys[:, first]
        return Intervals(segment, lower, upper, np.add.reduceat(bids[order], first))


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
            key <<= _CELL_BITS
            key |= (bound.view(np.int64) >> _DROPPED_BITS) & _CELL_MASK
        if counts is None:
            key, counts = np.unique(key, return_counts=True)
        self.keys.append(key)
        self.counts.append(counts)
        # Merging only once the backlog outgrows the table keeps the total work near linear.
        if sum(map(len, self.keys)) > 3 * len(self.keys[0]):
            self._merge()

    def _merge(self) -> None:
        keys, counts = np.concatenate(self.keys), np.concatenate(self.counts)
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        first = np.flatnonzero(np.diff(keys, prepend=-1))
        self.keys, self.counts = [keys[first]], [np.add.reduceat(counts[order], first)]

    def counted(self) -> Intervals:
        self._merge()
        (key,), (bids,) = self.keys, self.counts
        first_cell = (key >> _CELL_BITS) & _CELL_MASK
        past_last_cell = np.minimum((key & _CELL_MASK) + 1, _INFINITE_CELL)
        return Intervals(
            segment=(key >> 2 * _CELL_BITS).astype(float),
            lower=(first_cell << _DROPPED_BITS).view(float),
            upper=(past_last_cell << _DROPPED_BITS).view(float),
            bids=bids,
        )
