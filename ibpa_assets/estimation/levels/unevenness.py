"""Whether the common factor is far larger in some segments, where the model takes one size."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.levels.effects import LevelFit
from ibpa_assets.estimation.logs import AuctionLog, Labels

_FEWEST_AUCTIONS, _CLEAR_ERRORS = 30, 2.5
_LEAST_RATIO = 4.0  # of variances


class SegmentFactor(NamedTuple):
    segment: str
    deviation: float


def uneven_factors(
    log: AuctionLog, fit: LevelFit, labels: Labels
) -> tuple[SegmentFactor, SegmentFactor] | None:
    """The segments with the smallest and the largest factor, if one is clearly twice the other.

    A factor's variance is the covariance of two log bids in an auction. With n residuals r, an
    auction estimates it by ((sum of r)^2 - sum of r^2) / (n (n - 1)).
    """
    positive = log.bid > 0
    auction = log.per_bid(np.arange(len(log)))[positive]
    segment = log.segment[auction]
    residuals = np.log(log.bid[positive]) - fit.contexts[log.context][auction]
    residuals -= fit.advertisers[log.advertiser[positive]]
    residuals -= (np.bincount(segment, residuals) / np.maximum(np.bincount(segment), 1))[segment]
    bids, sums, squares = (np.bincount(auction, residuals**power, len(log)) for power in range(3))
    contested = bids > 1
    products = (sums**2 - squares)[contested] / (bids * (bids - 1))[contested]
    counts, totals, spreads = (
        np.bincount(log.segment[contested], products**power) for power in range(3)
    )
    if not len(measured := np.flatnonzero(counts >= _FEWEST_AUCTIONS)):
        return None
    counts, variances = counts[measured], totals[measured] / counts[measured]
    margins = _CLEAR_ERRORS * np.sqrt(np.abs(spreads[measured] / counts - variances**2) / counts)
    at_most, at_least = np.maximum(variances + margins, 0), variances - margins
    if at_least.max() <= _LEAST_RATIO * at_most.min():
        return None
    smallest, largest = (
        SegmentFactor(labels.segments[measured[i]], float(np.sqrt(max(variances[i], 0))))
        for i in (at_most.argmin(), at_least.argmax())
    )
    return smallest, largest
