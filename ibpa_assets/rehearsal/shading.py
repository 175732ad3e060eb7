"""How far below their values bidders bid in today's auction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.core.searching import interpolate
from ibpa_assets.estimation.logs import AuctionLog

_KNOTS = 24
_FEWEST_BIDS = 5 * _KNOTS  # a segment with fewer takes the curve of all segments together


class Shading(NamedTuple):
    """The mean markup, log(value / bid), at rising scores. Shapes [segments, knots].

    A score here is quality times value, which is what sets a bidder's place among its rivals.
    """

    scores: np.ndarray
    markups: np.ndarray

    @classmethod
    def fit(cls, log: AuctionLog, values: np.ndarray, segments: int) -> Shading:
        """The means in bins of score, which narrow toward the top, where the revenue is."""
        segment, scores = log.per_bid(log.segment), log.quality * values
        usable = np.flatnonzero((log.bid > 0) & (values > 0))
        usable = usable[np.argsort(scores[usable], kind="stable")]

        def curve(rows: np.ndarray) -> np.ndarray:
            if len(rows) < _KNOTS:
                return np.array([np.arange(_KNOTS), np.zeros(_KNOTS)])
            spare = len(rows) - _KNOTS
            starts = np.arange(_KNOTS) + (
                spare * (1 - np.linspace(1, 0, _KNOTS + 1)[:-1] ** 2)
            ).astype(int)
            amounts = np.array([scores[rows], np.log(values[rows] / log.bid[rows])])
            return np.add.reduceat(amounts, starts, axis=1) / np.diff(starts, append=len(rows))

        overall = curve(usable)
        usable = usable[np.argsort(segment[usable], kind="stable")]
        ends = np.cumsum(np.bincount(segment[usable], minlength=segments))
        curves = np.array(
            [curve(r) if len(r) >= _FEWEST_BIDS else overall for r in np.split(usable, ends[:-1])]
        )
        return cls(curves[:, 0], curves[:, 1])

    def markups_of(self, segment: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """For bidders in one segment each."""
        markups, order = np.zeros(len(scores)), np.argsort(segment, kind="stable")
        for t, rows in enumerate(np.split(order, np.cumsum(np.bincount(segment))[:-1])):
            markups[rows] = np.interp(scores[rows], self.scores[t], self.markups[t])
        return markups

    def shade(self, vectors: np.ndarray, qualities: np.ndarray) -> None:
        """Turn values [bidders, segments] into bids, in place."""
        for t in np.flatnonzero(self.markups.any(axis=1)):
            scores, knots = qualities * vectors[:, t], self.scores[t]
            vectors[:, t] *= interpolate(scores, knots, np.exp(-self.markups[t]))
