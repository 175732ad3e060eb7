"""A pilot of a plan, designed on a release's logged auctions."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from ibpa_assets.auction import Plan
from ibpa_assets.decision import Recommendation
from ibpa_assets.errors import InputError
from ibpa_assets.pilot.design import Forecast, Wishes, design_pilot
from ibpa_assets.pilot.past import Past, capped_advertisers
from ibpa_assets.pilot.terms import Pilot
from ibpa_assets.warehouse.rehearsing import PublishedAuctions


def pilot_of(
    published: PublishedAuctions, plan: Plan, control: Plan, wishes: Wishes, split_budgets: bool
) -> Pilot:
    """With `split_budgets`, each arm has its own share of each budget, so that none leaks."""
    advice, spending = published.advice, published.spending
    if advice is None or not advice.daily_revenue:
        cause = "these logs do not say how much traffic a day has"
        raise InputError(cause, "Run again with a time column, or with --log-days.")
    budgets = spending.budgets.rows if spending.budgets else []
    capped = [] if split_budgets else capped_advertisers(spending.spend, budgets)
    now = datetime.now(ZoneInfo(published.settings["time_zone"]))
    wishes = replace(wishes, utc_offset=(now.utcoffset() or timedelta()).total_seconds())
    past = Past.of(published.logged, plan, set(capped), wishes.seed)
    prices = spending.coverage.auctions_a_price_buys
    forecast = _forecast(published, advice, plan)
    split, baseline, promise = design_pilot(past, wishes, forecast, advice.daily_revenue * prices)
    return Pilot(
        treatment=None if wishes.is_holdout else plan.hash,
        control=control.hash,
        days=wishes.days,
        currency=published.logs["currency"],
        per_thousand=spending.coverage.per_thousand,
        promise=replace(
            promise, most_loss=promise.most_loss / prices, at_risk=promise.at_risk / prices
        ),
        capped=capped,
        split=split,
        baseline=baseline,
    )


def _forecast(published: PublishedAuctions, advice: Recommendation, plan: Plan) -> Forecast:
    """The headline if it is about this plan. Otherwise from day one to adjusted bids, rehearsed."""
    ends = advice.uplift, advice.low_uplift, advice.high_uplift
    if (plan.hash, plan.mechanism) == (published.candidate, advice.mechanism) and None not in ends:
        return Forecast(*(float(end or 0.0) for end in ends))
    day_one, adjusted = (row.uplift or 0.0 for row in published.rehearse(plan, None)[0])
    return Forecast(adjusted, min(day_one, adjusted), max(day_one, adjusted))
