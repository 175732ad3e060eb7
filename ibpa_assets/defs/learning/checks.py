"""Forecasts against decision logs: the serving plan's day by day, and the new plan's."""

from __future__ import annotations

from ibpa_assets.defs.design import candidate_of
from ibpa_assets.defs.learning.market import launch_and_requests
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.learning.monitoring import (
    FEWEST_BACKTEST_REQUESTS,
    DayOfPlan,
    day_to_judge,
    held_out_revenue,
)
from ibpa_assets.warehouse.sql import table_names


def _skip_without_decisions(step: Step) -> None:
    step.skipped = True  # with no note, which every report before launch would carry
    step.show(skipped="The run has no decision logs to learn from.")


@table_asset(
    "learning",
    deps=["logs"],
    warnings={"meets_forecast": "The plan that is serving earns what it was forecast to."},
)
def realised_revenue(step: Step) -> None:
    """What each plan earned per request on each day, beside its forecast."""
    if "decision_days" not in table_names(step.con):
        return _skip_without_decisions(step)
    tolerance = step.settings.backtest_tolerance
    days = [DayOfPlan(**row) for row in step.rows("FROM decision_days")]
    step.write(
        "realised_revenue",
        [
            day._asdict() | {"gap": day.gap, "falls_short": day.falls_short(tolerance)}
            for day in days
        ],
    )
    for column, kind in (("forecast", "DOUBLE"), ("gap", "DOUBLE"), ("falls_short", "BOOLEAN")):
        step.con.execute(f"ALTER TABLE realised_revenue ALTER {column} TYPE {kind}")
    judged = day_to_judge(days, tolerance)
    finding = (
        f"On {judged.day}, plan {judged.plan} earned {judged.revenue:.4g} a request over"
        f" {judged.requests:,} requests"
    )
    if judged.gap is None:
        finding += ". It carries no forecast to compare that with."
    else:
        finding += f", which is {judged.gap:+.1%} against its forecast of {judged.forecast:.4g}."
    step.check("meets_forecast", not judged.falls_short(tolerance), finding)
    return step.show(gap=judged.gap)


@table_asset(
    "learning",
    deps=["logs", "market", "auction_plan"],
    optional="backtest",
    warnings={"forecast_matches_requests": "The new plan earns its forecast on held-out requests."},
)
def decision_backtest(step: Step) -> None:
    """The new plan's revenue as forecast from three quarters of the logged requests, against what
    it earns when it is run on the latest quarter."""
    if (sources := launch_and_requests(step)) is None:
        return _skip_without_decisions(step)
    launch, requests = sources
    if len(requests) < FEWEST_BACKTEST_REQUESTS:
        return step.skip(
            f"There is no back-test: it needs {FEWEST_BACKTEST_REQUESTS} requests since values last"
            f" changed, and there are {len(requests)}."
        )
    result = held_out_revenue(candidate_of(step), launch, requests, step.seed)
    passed = result.agrees(step.settings.backtest_tolerance)
    step.write("decision_backtest", [result._asdict() | {"gap": result.gap, "passed": passed}])
    finding = (
        f"The new plan is forecast to earn {result.forecast:.4g} a request, and earns"
        f" {result.replayed:.4g} (standard error {result.replayed_se:.2g}) on the latest"
        f" {result.held_out_requests:,} requests, which the forecast did not see."
    )
    step.check("forecast_matches_requests", passed, finding)
    if result.rests_on_unusual_bidders(step.settings.backtest_tolerance):
        step.warn(
            "On the latest requests as they were bid, the new plan earns"
            f" {result.replayed_as_bid:.4g} a request, against a forecast of {result.forecast:.4g}."
            " Some advertisers bid far from the level that the others set for them. The table"
            " advertiser_levels shows which."
        )
    return step.show(gap=result.gap)
