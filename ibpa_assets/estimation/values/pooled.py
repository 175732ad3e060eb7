"""The paper's estimate: one distribution of values for each segment, over all advertisers.

It is Turnbull's estimate from the bounds (appendix "Distribution of Advertiser Valuations").
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.values.intervals import Floors, IntervalCounts, Intervals
from ibpa_assets.estimation.values.tails import believed_up_to, capped_at, pareto_tail, with_tail
from ibpa_assets.estimation.values.turnbull import turnbull
from ibpa_assets.market import Distribution

# Low values are seen only under low reserves, so this share of the lowest reserves counts as none.
UNTRUNCATED_SHARE = 0.05
_TOLERANCE = 1e-5  # on the mean log-likelihood
_PAPERS_REACH = 2  # the paper ends its top interval at this many times the largest bid


@dataclass(frozen=True, eq=False)
class SegmentValues:
    """`extrapolated` is the mass in the top tail. A `borrowed` estimate is that of all segments."""

    distribution: Distribution
    extrapolated: float
    iterations: int
    converged: bool
    borrowed: bool = False


def fit_segments(counts: IntervalCounts, options: EstimationOptions) -> list[SegmentValues]:
    """Turnbull's estimate for each segment. One that bounds no value takes that of all segments."""
    fits = [
        _fit(intervals, floors, counts.largest_bid, options)
        if np.isfinite(intervals.upper).any()
        else None
        for intervals, floors in counts.by_segment()
    ]
    if all(fits):
        return list(filter(None, fits))
    overall = _fit(counts.intervals, counts.floors, counts.largest_bid, options, borrowed=True)
    return [fit or overall for fit in fits]


def _fit(
    intervals: Intervals,
    floors: Floors,
    largest_bid: float,
    options: EstimationOptions,
    borrowed: bool = False,
) -> SegmentValues:
    """Turnbull's estimate, with the mass that is unbounded or not believed spread over a tail."""
    binding = _binding_floors(floors, intervals.bids.sum())
    fit = turnbull(intervals.lower, intervals.upper, intervals.bids, binding, _TOLERANCE)
    lower, upper, mass = fit.lower, fit.upper.copy(), fit.mass
    doubted = np.isinf(upper)
    if options.outlier_share:
        bounded = np.isfinite(intervals.upper)
        known, bids = intervals.lower[bounded], intervals.bids[bounded]
        doubted |= lower > believed_up_to(known, bids, options.outlier_share)
    if options.top_piece == "paper" or doubted.all():
        doubted = np.isinf(upper)
        upper[doubted] = np.maximum(_PAPERS_REACH * largest_bid, lower[doubted])
        values = Distribution(lower, upper, mass)
    elif doubted.any():
        kept, beyond = ~doubted, mass[doubted].sum()
        tail = pareto_tail(upper[kept], mass[kept], beyond)
        if np.isinf(upper[doubted]).all():  # the tail starts where the unbounded piece does
            tail = tail.scaled(lower[-1] / upper[kept][-1])
        values = with_tail(lower[kept], upper[kept], mass[kept], beyond, tail)
    else:
        values = Distribution(lower, upper, mass)
    values = capped_at(values, options.cap_quantile)
    return SegmentValues(values, mass[doubted].sum(), fit.iterations, fit.converged, borrowed)


def _binding_floors(floors: Floors, all_bids: float) -> tuple[np.ndarray, np.ndarray]:
    """The reserves that count as truncation points, and the number of bids above each."""
    order = np.argsort(floors.reserve)
    reserve, bids = floors.reserve[order], floors.bids[order]
    under_lower_reserves = all_bids - bids.sum() + np.cumsum(bids) - bids
    kept = (under_lower_reserves >= UNTRUNCATED_SHARE * all_bids) & (bids > 0)
    return reserve[kept], bids[kept]
