"""Forecasts against what happened: revenue day by day, and the new plan on held-out requests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.counterfactual import simulate
from ibpa_assets.learning.bidders import summarise_bidders
from ibpa_assets.learning.changes import FEWEST_REQUESTS
from ibpa_assets.learning.market import learn_market
from ibpa_assets.learning.requests import Requests, run_plan
from ibpa_assets.learning.votes import votes_of, winsorised
from ibpa_assets.market import Market

FEWEST_BACKTEST_REQUESTS = 2 * FEWEST_REQUESTS
_HELD_OUT_SHARE = 0.25
_SIMULATED_AUCTIONS = 100_000
_SIGNIFICANT = 3.0  # standard errors
_FEWEST_IN_A_DAY = 30  # requests, for a standard error to mean something


class DayOfPlan(NamedTuple):
    """What one plan earned on one day. Money is per request, and a plan may have no forecast."""

    day: date
    plan: str
    requests: int
    revenue: float
    revenue_se: float
    forecast: float | None

    @classmethod
    def of(cls, day: date, plan: Plan, revenues: np.ndarray) -> DayOfPlan:
        """From the revenue of each request."""
        error = revenues.std() / math.sqrt(max(len(revenues) - 1, 1))
        forecast = float(plan.forecast[0]) if plan.forecast else None
        return cls(day, plan.hash, len(revenues), float(revenues.mean()), float(error), forecast)

    @property
    def gap(self) -> float | None:
        return self.revenue / self.forecast - 1 if self.forecast else None

    def falls_short(self, tolerance: float) -> bool | None:
        """Whether revenue is under the forecast by more than both the tolerance and the noise."""
        if not self.forecast or self.requests < _FEWEST_IN_A_DAY:
            return None
        shortfall = self.forecast - self.revenue
        return shortfall > max(tolerance * self.forecast, _SIGNIFICANT * self.revenue_se)


def day_to_judge(days: Sequence[DayOfPlan], tolerance: float) -> DayOfPlan:
    """Of the newest plan's last two days, the latest that falls short, or else the busier.

    The last day alone may have only just begun. `days` are in order of their last request.
    """
    newest = days[-1]
    yesterday = newest.day - timedelta(days=1)
    recent = [day for day in days if day.plan == newest.plan and day.day >= yesterday]
    short = [day for day in recent if day.falls_short(tolerance)]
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
    """
    split = round(len(requests) * (1 - _HELD_OUT_SHARE))
    learned = learn_market(launch, requests.between(0, split), seed)
    simulated = {"plan": plan.for_market(learned.market)}
    (forecast,) = simulate(learned.market, simulated, _SIMULATED_AUCTIONS, seed).metrics()

    held_out = requests.between(split, len(requests)).in_order_of(launch.segments.names)
    later = summarise_bidders(held_out, launch.segments, learned.names)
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
    error = math.hypot(
        by_request.std(ddof=1) / math.sqrt(len(held_out)),
        learned.spread * float(np.linalg.norm(by_advertiser)),
    )
    return HeldOutRevenue(
        held_out_requests=len(held_out),
        forecast=forecast["revenue"],
        replayed=float(by_request.mean()),
        replayed_se=error,
        replayed_as_bid=float(spend_as_bid.sum() / len(held_out)),
    )


def _toward_usual(ratios: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """Multipliers that bring each advertiser's ratio within the range that is usual for all."""
    known = ratios > 0  # and so not NaN
    multipliers = np.ones(len(ratios))
    if known.any():
        logs = np.log(ratios[known])
        multipliers[known] = np.exp(winsorised(logs, votes_of(bids[known])) - logs)
    return multipliers
