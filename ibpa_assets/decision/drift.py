"""How far segment shares and values have moved between two estimates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ibpa_assets.market import Distribution


class SegmentEstimate(NamedTuple):
    share: float  # of the auctions
    values: Distribution  # per click


SegmentEstimates = dict[str, SegmentEstimate]


@dataclass(frozen=True)
class Drift:
    """Two estimates side by side, in a row for each segment."""

    rows: list[dict[str, Any]]

    @property
    def traffic_moved(self) -> float:
        """The total variation distance of the shares: sum |share now - share before| / 2."""
        return sum(abs(row["share_now"] - row["share_before"]) for row in self.rows) / 2

    @property
    def value_distance(self) -> float:
        """The segments' Kolmogorov distances, averaged over today's traffic."""
        return sum(row["share_now"] * (row["value_distance"] or 0) for row in self.rows)

    def has_steady_shares(self, tolerance: float) -> bool:
        return self.traffic_moved <= tolerance

    def has_steady_values(self, tolerance: float) -> bool:
        return self.value_distance <= tolerance


def measure_drift(
    before: Mapping[str, SegmentEstimate], now: Mapping[str, SegmentEstimate]
) -> Drift:
    """A segment that only one side has gets a share of zero on the other, and no distance."""
    rows = []
    for segment in sorted({*before, *now}):
        old, new = before.get(segment), now.get(segment)
        distance = kolmogorov_distance(old.values, new.values) if old and new else None
        rows.append(
            {
                "segment": segment,
                "share_before": old.share if old else 0.0,
                "share_now": new.share if new else 0.0,
                "mean_before": old.values.mean if old else None,
                "mean_now": new.values.mean if new else None,
                "value_distance": distance,
            }
        )
    return Drift(rows)


def kolmogorov_distance(first: Distribution, second: Distribution) -> float:
    """The largest gap between two CDFs: sup over v of |F(v) - G(v)|.

    Both are linear between knots, so it is reached at a knot or just below one.
    """
    knots = np.concatenate([first.lower, first.upper, second.lower, second.upper])
    at_knots = first.cdf(knots) - second.cdf(knots)
    below_knots = first.share_at_least(knots) - second.share_at_least(knots)
    return float(np.abs([at_knots, below_knots]).max())
