"""Forecasts against what came later: decision logs, and the next run's estimates."""

from __future__ import annotations

from typing import NamedTuple

from ibpa_assets.analysis.options import BacktestOptions, DriftOptions, ToleranceOptions
from ibpa_assets.analysis.results import Compared, DecisionSample
from ibpa_assets.analysis.step import Found, skipped, step
from ibpa_assets.core.findings import Findings
from ibpa_assets.decision.drift import Drift, SegmentEstimates, measure_drift
from ibpa_assets.learning.monitoring import (
    FEWEST_BACKTEST_REQUESTS,
    DayOfPlan,
    HeldOutRevenue,
    day_to_judge,
    falls_short,
    held_out_revenue,
    sudden_fall,
)


class JudgedDay(NamedTuple):
    day: DayOfPlan
    falls_short: bool | None


class JudgedForecast(NamedTuple):
    revenue: HeldOutRevenue
    passed: bool


@step(
    warnings={
        "meets_forecast": "The plan that is serving earns what it was forecast to.",
        "no_sudden_fall": "Neither revenue nor filled slots have fallen by a fifth.",
    }
)
def realised_revenue(
    days: list[DayOfPlan], options: ToleranceOptions
) -> Found[list[JudgedDay] | None]:
    """What each plan earned per request on each day, beside its forecast."""
    if not days:
        return Found(None)
    tolerance = options.backtest_tolerance
    judged = day_to_judge(days, tolerance)
    finding = (
        f"On {judged.day}, plan {judged.plan} earned {judged.revenue:.4g} a request over"
        f" {judged.requests:,} requests"
    )
    if judged.gap is None:
        finding += ". It carries no forecast to compare that with."
    else:
        finding += f", which is {judged.gap:+.1%} against its forecast of {judged.forecast:.4g}."
    findings = Findings(facts={"gap": judged.gap})
    findings.check("meets_forecast", not falls_short(judged, days, tolerance), finding)
    fall = sudden_fall(days)
    findings.check("no_sudden_fall", not fall, fall or "There has been no sudden fall.")
    return Found([JudgedDay(day, falls_short(day, days, tolerance)) for day in days], findings)


@step(
    warnings={"forecast_matches_requests": "The new plan earns its forecast on held-out requests."},
    optional="backtest",
)
def decision_backtest(
    decisions: DecisionSample, compared: Compared, options: BacktestOptions
) -> Found[JudgedForecast]:
    """The new plan's revenue as forecast from three quarters of the logged requests, against what
    it earns when it is run on the latest quarter."""
    launch, requests = decisions
    if len(requests) < FEWEST_BACKTEST_REQUESTS:
        return skipped(
            f"There is no back-test: it needs {FEWEST_BACKTEST_REQUESTS} requests since values last"
            f" changed, and there are {len(requests)}."
        )
    name, tolerance = compared.under(options.rule), options.backtest_tolerance
    result = held_out_revenue(compared.plan(name, launch), launch, requests, options.seed)
    passed, findings = result.agrees(tolerance), Findings(facts={"gap": result.gap})
    findings.check(
        "forecast_matches_requests",
        passed,
        f"{name} is forecast to earn {result.forecast:.4g} a request, and earns"
        f" {result.replayed:.4g} (standard error {result.replayed_se:.2g}) on the latest"
        f" {result.held_out_requests:,} requests, which the forecast did not see.",
    )
    if result.rests_on_unusual_bidders(tolerance):
        findings.warn(
            f"On the latest requests as they were bid, {name} earns"
            f" {result.replayed_as_bid:.4g} a request, against a forecast of {result.forecast:.4g}."
            " Some advertisers bid far from the level that the others set for them. The table"
            " advertiser_levels shows which."
        )
    return Found(JudgedForecast(result, passed), findings)


@step(
    warnings={
        "steady_shares": "Little traffic has moved between segments.",
        "steady_values": "Value distributions have moved little, on average over traffic.",
    }
)
def drift(
    now: SegmentEstimates, before: SegmentEstimates | None, options: DriftOptions
) -> Found[Drift]:
    """Each segment's share and values, against those of the last published run."""
    if before is None:
        return skipped("There are no earlier results on such bids to measure drift against.")
    result, tolerance = measure_drift(before, now), options.drift_tolerance
    since = f"since the last published run (drift_tolerance is {tolerance:g})."
    findings = Findings()
    findings.check(
        "steady_shares",
        result.has_steady_shares(tolerance),
        f"{result.traffic_moved:.1%} of traffic changed segment {since}",
    )
    findings.check(
        "steady_values",
        result.has_steady_values(tolerance),
        f"Value CDFs moved by {result.value_distance:.3f} {since}",
    )
    findings.show(traffic_moved=result.traffic_moved, value_distance=result.value_distance)
    return Found(result, findings)
