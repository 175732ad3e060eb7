"""Forecasts against what happened: revenue day by day, and the new plan on held-out requests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.counterfactual import simulate
from ibpa_assets.learning.bidders import summarise_bidders
from ibpa_assets.learning.changes import FEWEST_REQUESTS
from ibpa_assets.learning.common_factor import without_factor
from ibpa_assets.learning.market import comparable_values, learn_market, with_new_advertisers
from ibpa_assets.learning.readings import readings_in
from ibpa_assets.learning.requests import WEEK, Requests, run_plan
from ibpa_assets.learning.units import (
    as_values,
    at_level_one,
    context_levels,
    restated,
    showing_values,
)
from ibpa_assets.learning.votes import votes_of, winsorised
from ibpa_assets.learning.weekly import weekly_cycle, without_cycle
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import UNSEEN

FEWEST_BACKTEST_REQUESTS = 2 * FEWEST_REQUESTS
_HELD_OUT_SHARE = 0.25
_SIMULATED_AUCTIONS = 100_000
_SIGNIFICANT = 3.0  # standard errors
_FEWEST_IN_A_DAY = 30  # requests, for a standard error to mean something
_SUDDEN_FALL = 0.2


class Served(NamedTuple):
    """What the server charged an advertiser, and the clicks expected of the ads it paid for."""

    advertiser: str
    spend: float
    clicks: float


class DayOfPlan(NamedTuple):
    """What one plan earned on one day. Money is per request, and a plan may have no forecast.

    `filled_slots` is the mean number of ads shown. The forecast is for that day's mix of contexts.
    """

    day: date
    plan: str
    requests: int
    revenue: float
    revenue_se: float
    forecast: float | None
    filled_slots: float | None = None

    @classmethod
    def of(
        cls,
        day: date,
        plan: Plan,
        revenues: np.ndarray,
        ads: np.ndarray | None = None,
        mix: float = 1.0,
    ) -> DayOfPlan:
        """From the revenue of each request, its number of ads, and the day's `mix_factors`."""
        error = float(revenues.std() / math.sqrt(max(len(revenues) - 1, 1)))
        forecast = float(plan.forecast[0] * mix) if plan.forecast else None
        filled = None if ads is None else float(ads.mean())
        return cls(day, plan.hash, len(revenues), float(revenues.mean()), error, forecast, filled)

    @property
    def gap(self) -> float | None:
        return self.revenue / self.forecast - 1 if self.forecast else None

    def falls_short(self, tolerance: float) -> bool | None:
        """Whether revenue is under the forecast by more than both the tolerance and the noise."""
        if not self.forecast or self.requests < _FEWEST_IN_A_DAY:
            return None
        shortfall = self.forecast - self.revenue
        return shortfall > max(tolerance * self.forecast, _SIGNIFICANT * self.revenue_se)


def falls_short(day: DayOfPlan, days: Sequence[DayOfPlan], tolerance: float) -> bool | None:
    """As `DayOfPlan.falls_short`, unless that weekday is always low and its week is not."""
    days = [_in_mix_of(day, each) for each in days]
    week = [each for each in days if 0 <= (day.day - each.day).days < WEEK]
    last_time = [each for each in days if (day.day - each.day).days == WEEK]
    if not (day.falls_short(tolerance) and last_time):
        return day.falls_short(tolerance)
    as_last_time = day._replace(forecast=_pooled(last_time).revenue)
    whole_week = _pooled(week)._replace(forecast=day.forecast)
    return bool(as_last_time.falls_short(tolerance) or whole_week.falls_short(tolerance))


def _in_mix_of(day: DayOfPlan, other: DayOfPlan) -> DayOfPlan:
    """The other day with this one's mix of contexts. Only that moves one plan's forecast."""
    if other.plan != day.plan or not (day.forecast and other.forecast):
        return other
    ratio = day.forecast / other.forecast
    return other._replace(revenue=other.revenue * ratio, revenue_se=other.revenue_se * ratio)


def sudden_fall(days: Sequence[DayOfPlan]) -> str | None:
    """How revenue or filled slots fell by a fifth on one of the last two days, if either did.

    A day is set beside the same weekday a week earlier, or else beside the days before it. That
    needs no forecast, and so also sees a fall from a level that was above the forecast.
    """
    for latest in sorted({each.day for each in days}, reverse=True)[:2]:
        ages = [((latest - each.day).days, each) for each in days]
        earlier = [each for age, each in ages if age == WEEK]
        then = "a week earlier" if earlier else "on the days before"
        earlier = earlier or [each for age, each in ages if 0 < age < WEEK]
        now = _pooled([each for age, each in ages if age == 0])
        if earlier and (falls := _falls(now, _pooled(earlier), then)):
            return f"On {latest}, {', and '.join(falls)}."
    return None


def _falls(now: DayOfPlan, before: DayOfPlan, then: str) -> list[str]:
    """A phrase for each measure that fell by a fifth, and by more than chance would."""
    if min(now.requests, before.requests) < _FEWEST_IN_A_DAY:
        return []
    slots_now, slots_before = now.filled_slots or 0.0, before.filled_slots or 0.0
    # That of a Poisson count, which is more than the error of ads in a few slots.
    slots_error = math.sqrt(slots_before * (1 / now.requests + 1 / before.requests))
    measures = {
        "revenue": (now.revenue, before.revenue, math.hypot(now.revenue_se, before.revenue_se)),
        "filled slots": (slots_now, slots_before, slots_error),
    }
    return [
        f"{name} per request fell from {old:.4g} {then} to {new:.4g} ({new / old - 1:+.0%})"
        for name, (new, old, error) in measures.items()
        if old - new > max(_SUDDEN_FALL * old, _SIGNIFICANT * error)
    ]


def _pooled(days: Sequence[DayOfPlan]) -> DayOfPlan:
    """The means over all their requests."""
    weights = np.array([each.requests for each in days]) / sum(each.requests for each in days)
    return days[-1]._replace(
        requests=sum(each.requests for each in days),
        revenue=float(weights @ [each.revenue for each in days]),
        revenue_se=float(np.linalg.norm(weights * [each.revenue_se for each in days])),
        filled_slots=float(weights @ [each.filled_slots or 0.0 for each in days]),
    )


def day_to_judge(days: Sequence[DayOfPlan], tolerance: float) -> DayOfPlan:
    """Of the newest plan's last two days, the latest that falls short, or else the busier.

    The last day alone may have only just begun. `days` are in order of their last request.
    """
    newest = days[-1]
    yesterday = newest.day - timedelta(days=1)
    recent = [day for day in days if day.plan == newest.plan and day.day >= yesterday]
    short = [day for day in recent if falls_short(day, days, tolerance)]
    return short[-1] if short else max(recent, key=lambda day: day.requests)


class HeldOutRevenue(NamedTuple):
    """A plan's revenue per request, as forecast from earlier requests and as run on later ones.

    `replayed` holds each advertiser's level within the usual range, and `replayed_as_bid` does not.
    `replayed_se` counts both the requests and the advertisers behind them.
    """

    held_out_requests: int
    forecast: float
    replayed: float
    replayed_se: float
    replayed_as_bid: float

    @property
    def gap(self) -> float | None:
        return self.forecast / self.replayed - 1 if self.replayed else None

    def agrees(self, tolerance: float) -> bool:
        allowed = max(tolerance * self.replayed, _SIGNIFICANT * self.replayed_se)
        return abs(self.forecast - self.replayed) <= allowed

    def rests_on_unusual_bidders(self, tolerance: float) -> bool:
        """Whether holding advertisers within the usual range changed the revenue much."""
        return abs(self.replayed - self.replayed_as_bid) > tolerance * self.replayed


def held_out_revenue(plan: Plan, launch: Market, requests: Requests, seed: int) -> HeldOutRevenue:
    """Learn from the first three quarters of the requests, and forecast the plan on the rest.

    An advertiser that bids far from its predicted level is moved to the edge of the usual range.
    Otherwise it could fail the test by shading, and so keep an old plan with lower prices in force.
    The forecast is for the later requests' own mix of the contexts that it knows.
    """
    requests = requests.in_order_of(launch.segments.names)
    launch = with_new_advertisers(launch, requests.advertiser_names)
    values, _ = comparable_values(launch, requests, seed)
    bidders = summarise_bidders(values, launch.segments, list(requests.advertiser_names))
    requests = without_cycle(requests, weekly_cycle(values, bidders, launch.common_factor))
    split = round(len(requests) * (1 - _HELD_OUT_SHARE))
    learned = learn_market(launch, requests.between(0, split), seed)
    market, held_out = learned.market, requests.between(split, len(requests))
    market, held_out = _in_known_contexts(market, held_out)
    simulated = {"plan": plan.for_market(market)}
    (forecast,) = simulate(market, simulated, _SIMULATED_AUCTIONS, seed).metrics()

    values = at_level_one(
        as_values(held_out.where(showing_values(held_out, market)), launch), market
    )
    values = without_factor(values, readings_in(launch, values), market, seed)
    later = summarise_bidders(values, launch.segments, learned.names)
    held_out = restated(as_values(held_out, launch), market)
    # The predicted worth of an advertiser's bids is what it bid earlier, less its surprise.
    predicted_worth = learned.bidders.mean_worth / np.exp(learned.levels.surprises)
    multipliers = _toward_usual(later.mean_worth / predicted_worth, later.informative_bids)
    place = {name: index for index, name in enumerate(learned.names)}
    usual = held_out.scaled(multipliers[[place[name] for name in held_out.advertiser_names]])
    spend, spend_as_bid = (
        run_plan(plan, bids, generator(seed, Stream.DECISIONS, 2)).spend
        for bids in (usual, held_out)
    )
    by_request = np.bincount(held_out.request_of, spend, len(held_out))
    by_advertiser = np.bincount(held_out.advertisers, spend) / len(held_out)
    levels = context_levels(held_out, market)  # which the forecast knew, and so are no noise
    surprises = by_request - levels * by_request.sum() / levels.sum()
    error = math.hypot(
        surprises.std(ddof=1) / math.sqrt(len(held_out)),
        learned.spread * float(np.linalg.norm(by_advertiser)),
    )
    return HeldOutRevenue(
        held_out_requests=len(held_out),
        forecast=forecast["revenue"],
        replayed=float(by_request.mean()),
        replayed_se=error,
        replayed_as_bid=float(spend_as_bid.sum() / len(held_out)),
    )


def _in_known_contexts(market: Market, requests: Requests) -> tuple[Market, Requests]:
    """The market with these requests' mix of contexts, and the requests.

    No forecast can know an unseen context's level, so those are left out if enough remain.
    """
    if (contexts := market.contexts) is None:
        return market, requests
    places = requests.places_among(contexts.names)
    if np.count_nonzero(is_seen := places != UNSEEN) >= _FEWEST_IN_A_DAY:
        requests, places = requests.where(is_seen), places[is_seen]
    counts = np.bincount(places % len(contexts.shares), minlength=len(contexts.shares))
    return replace(market, contexts=replace(contexts, shares=counts.astype(float))), requests


def _toward_usual(ratios: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """Multipliers that bring each advertiser's ratio within the range that is usual for all."""
    known = ratios > 0  # and so not NaN
    multipliers = np.ones(len(ratios))
    if known.any():
        logs = np.log(ratios[known])
        multipliers[known] = np.exp(winsorised(logs, votes_of(bids[known])) - logs)
    return multipliers
