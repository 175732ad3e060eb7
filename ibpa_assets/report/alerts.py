"""Reasons to doubt the answer, the gravest of which come before it."""

from __future__ import annotations

from typing import NamedTuple

from ibpa_assets.rehearsal.readings import CONTRADICTED
from ibpa_assets.report.results import Results

_GRAVE = {
    "backtest": (
        "The back-test failed.",
        "The model does not reproduce today’s auction, so do not rely on its forecasts.",
    ),
    "decision_backtest": (
        "The back-test failed.",
        "The model does not reproduce the logged requests, so do not rely on its forecasts.",
    ),
    "realised_revenue": (
        "Revenue is below what was expected.",
        "The plan that is serving earns less than it should.",
    ),
    "pilot_results": (
        "The pilot’s verdict is to stop.",
        "What was measured counts for more than the forecast below.",
    ),
    "incentive_audit": (
        "The incentive audit failed.",
        "Bidders can gain by lying to this plan, and its revenue assumes that they do not.",
    ),
}
# The opening and the section on promotion state these in their own words.
_SAID_ELSEWHERE = ("auction_plan", "promotion")


class Alert(NamedTuple):
    title: str
    text: str


def alerts_of(results: Results) -> list[Alert]:
    alerts = []
    for asset, (title, meaning) in _GRAVE.items():
        if failed := results.rows("check_results", asset=asset, passed=False):
            alerts.append(Alert(title, " ".join([meaning, *(row["message"] for row in failed)])))
    for row in results.rows("rehearsal", mechanism=results.planned, verdict=CONTRADICTED):
        alerts.append(Alert("The logged auctions contradict the forecast.", row["finding"]))
    return alerts


def excused_gap(results: Results) -> float | None:
    """The back-test's largest gap, if it is past the tolerance and passed only as noise."""
    backtest, outcome = results.evidence.backtest, results.evidence.backtest_outcome
    return backtest.gap if backtest and outcome == "inconclusive" else None


def doubts_of(results: Results) -> list[str]:
    """A refused or unfit plan, checks that were not made, other failed checks, and all warnings."""
    backtest = "decision_backtest" if results.evidence.is_launched else "backtest"
    expected = {
        backtest: "The model was not back-tested.",
        "incentive_audit": "No audit was run.",
    }
    untested = [
        " ".join([text, *results.notes(asset)])
        for asset, text in expected.items()
        if not results.rows("check_results", asset=asset)
    ]
    failed = results.rows("check_results", passed=False)
    rows = [row for row in failed if row["asset"] not in (*_GRAVE, *_SAID_ELSEWHERE)]
    rows += results.rows("run_notes", level="warning")
    is_unfit = any(row["asset"] == "promotion" for row in failed)  # though it may be written
    refused = [
        row["reason"] for row in results.rows("promotion") if is_unfit or not row["promoted"]
    ]
    doubts = [*refused, *untested, *(row["message"] for row in rows)]
    return list(dict.fromkeys(doubts))
