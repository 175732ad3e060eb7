"""How far segment shares and values have moved since the last published run."""

from __future__ import annotations

from typing import Any

from ibpa_assets.decision.drift import SegmentEstimate, measure_drift
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.errors import InputError
from ibpa_assets.market import Distribution
from ibpa_assets.warehouse import Connection, open_published
from ibpa_assets.warehouse.sql import table_names


@table_asset(
    "release",
    deps=["logs", "segment_probabilities", "valuation_distributions"],
    needs_bids=True,
    warnings={
        "steady_shares": "Little traffic has moved between segments.",
        "steady_values": "Value distributions have moved little, on average over traffic.",
    },
)
def drift(step: Step) -> None:
    """Each segment's share and values, against those of the last published run."""
    try:
        with open_published(step.home) as published:
            if "valuation_distributions" not in table_names(published):
                return step.skip("Drift is not measured: the earlier results had no bids.")
            before, earlier_kind = _estimates(published), _kind_of_logs(published)
    except InputError:
        return step.skip("There are no earlier results to measure drift against.")
    if earlier_kind != _kind_of_logs(step.con):
        return step.skip("Drift is not measured: the earlier results are of another kind of logs.")
    result, tolerance = measure_drift(before, _estimates(step.con)), step.settings.drift_tolerance
    step.write("drift", result.rows)
    since = f"since the last published run (drift_tolerance is {tolerance:g})."
    step.check(
        "steady_shares",
        result.has_steady_shares(tolerance),
        f"{result.traffic_moved:.1%} of traffic changed segment {since}",
    )
    step.check(
        "steady_values",
        result.has_steady_values(tolerance),
        f"Value CDFs moved by {result.value_distance:.3f} {since}",
    )
    return step.show(traffic_moved=result.traffic_moved, value_distance=result.value_distance)


def _estimates(con: Connection) -> dict[str, SegmentEstimate]:
    query = """SELECT segment, probability, list(lower), list(upper), list(mass)
        FROM segment_probabilities JOIN valuation_distributions USING (segment) GROUP BY ALL"""
    return {
        segment: SegmentEstimate(share, Distribution(*pieces))
        for segment, share, *pieces in con.execute(query).fetchall()
    }


def _kind_of_logs(con: Connection) -> list[Any]:
    query = "SELECT value FROM run_settings WHERE key IN ('segment_by', 'synthetic') ORDER BY key"
    return con.execute(query).fetchall()
