"""How far below their values bidders bid in today's auction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_KNOTS = 12
_FEWEST_BIDS = 5 * _KNOTS  # a segment with fewer takes the curve of all segments together


class Shading(NamedTuple):
    """The mean markup, log(value / bid), at rising values per click. Shapes [segments, knots]."""

    values: np.ndarray
    markups: np.ndarray

    @classmethod
    def fit(cls, segment: np.ndarray, bid: np.ndarray, value: np.ndarray, segments: int) -> Shading:
        """The means of equally large bins of bids, in order of value."""
        usable = np.flatnonzero((bid > 0) & (value > 0))
        usable = usable[np.argsort(value[usable], kind="stable")]

        def curve(rows: np.ndarray) -> np.ndarray:
            if len(rows) < _KNOTS:
                return np.array([np.arange(_KNOTS), np.zeros(_KNOTS)])
            bins = np.arange(len(rows)) * _KNOTS // len(rows)
            amounts = value[rows], np.log(value[rows] / bid[rows])
            return np.array([np.bincount(bins, each) for each in amounts]) / np.bincount(bins)

        overall = curve(usable)
        usable = usable[np.argsort(segment[usable], kind="stable")]
        ends = np.cumsum(np.bincount(segment[usable], minlength=segments))
        curves = np.array(
            [curve(r) if len(r) >= _FEWEST_BIDS else overall for r in np.split(usable, ends[:-1])]
        )
        return cls(curves[:, 0], curves[:, 1])

    def markups_of(self, segment: np.ndarray, value: np.ndarray) -> np.ndarray:
        """For bidders with one value each."""
        markups = np.zeros(len(value))
        for t in np.unique(segment):
            rows = segment == t
            markups[rows] = np.interp(value[rows], self.values[t], self.markups[t])
        return markups

    def shade(self, vectors: np.ndarray) -> None:
        """Turn values [bidders, segments] into bids, in place."""
        for t in np.flatnonzero(self.markups.any(axis=1)):
            vectors[:, t] *= np.interp(vectors[:, t], self.values[t], np.exp(-self.markups[t]))
