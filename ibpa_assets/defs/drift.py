"""How far segment shares and values have moved since the last published run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.errors import InputError
from ibpa_assets.market import Distribution
from ibpa_assets.warehouse import Connection, open_published


class Estimate(NamedTuple):
    share: float
    values: Distribution


@table_asset(
    "release",
    deps=["segment_probabilities", "valuation_distributions"],
    warnings={
        "steady_shares": "Little traffic has moved between segments.",
        "steady_values": "Value distributions have moved little, on average over traffic.",
    },
)
def drift(step: Step) -> None:
    """Each segment's share and values, against those of the last published run."""
    try:
        with open_published(step.home) as published:
            before, were_like = _estimates(published), _kind_of_logs(published)
    except InputError:
        return step.skip("There are no earlier results to measure drift against.")
    if were_like != _kind_of_logs(step.con):
        return step.skip("Drift is not measured: the earlier results are of another kind of logs.")
    rows = drift_rows(before, _estimates(step.con))
    step.write("drift", rows)
    moved = sum(abs(row["share_now"] - row["share_before"]) for row in rows) / 2
    shifted = sum(row["share_now"] * (row["value_distance"] or 0) for row in rows)
    limit = step.settings.drift_tolerance
    since = f"since the last published run (drift_tolerance is {limit:g})."
    step.check("steady_shares", moved <= limit, f"{moved:.1%} of traffic changed segment {since}")
    step.check("steady_values", shifted <= limit, f"Value CDFs moved by {shifted:.3f} {since}")
    return step.show(traffic_moved=moved, value_distance=shifted)


def drift_rows(before: Mapping[str, Estimate], now: Mapping[str, Estimate]) -> list[dict[str, Any]]:
    """A segment that only one side has gets a share of zero on the other, and no distance."""
    rows = []
    for segment in sorted({*before, *now}):
        old, new = before.get(segment), now.get(segment)
        rows.append(
            {
                "segment": segment,
                "share_before": old.share if old else 0.0,
                "share_now": new.share if new else 0.0,
                "mean_before": old.values.mean if old else None,
                "mean_now": new.values.mean if new else None,
                "value_distance": _distance(old.values, new.values) if old and new else None,
            }
        )
    return rows


def _distance(first: Distribution, second: Distribution) -> float:
    """Kolmogorov's. Both CDFs are linear between knots, so it is reached beside one of them."""
    knots = np.concatenate([first.lower, first.upper, second.lower, second.upper])
    right = first.cdf(knots) - second.cdf(knots)
    left = first.share_at_least(knots) - second.share_at_least(knots)
    return float(np.abs([left, right]).max())


def _estimates(con: Connection) -> dict[str, Estimate]:
    query = """SELECT segment, probability, list(lower), list(upper), list(mass)
        FROM segment_probabilities JOIN valuation_distributions USING (segment) GROUP BY ALL"""
    return {
        segment: Estimate(share, Distribution(*pieces))
        for segment, share, *pieces in con.execute(query).fetchall()
    }


def _kind_of_logs(con: Connection) -> list[Any]:
    query = "SELECT value FROM run_settings WHERE key IN ('segment_by', 'synthetic') ORDER BY key"
    return con.execute(query).fetchall()
