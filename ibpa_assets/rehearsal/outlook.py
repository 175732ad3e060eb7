"""Each advertiser's spend and clicks in a day: today, and under a plan."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.counterfactual.uplift import relative
from ibpa_assets.learning.monitoring import Served
from ibpa_assets.rehearsal.readings import SERVED, TODAY
from ibpa_assets.rehearsal.scoring import Trial

_FEWEST_ADS = 30  # today, for an advertiser's own ratio of the whole logs to the sample


class OutlookRow(NamedTuple):
    """A row of `advertiser_outlook`. Daily figures are None for undated logs.

    The changes are from today, and None for an advertiser that has nothing today.
    """

    advertiser: str
    bids: str
    daily_spend: float | None
    daily_clicks: float | None
    spend_change: float | None
    clicks_change: float | None
    mechanism: str | None


class Daily(NamedTuple):
    """Spend and clicks in a day of all the traffic. Shape [advertisers]."""

    spend: np.ndarray
    clicks: np.ndarray


def outlook(
    names: Sequence[str],
    today: Trial,
    trials: Sequence[Trial],
    daily: Daily | None,
    most_spend: Mapping[str, float],
) -> list[OutlookRow]:
    """Today's rows, and those of each trial, for every advertiser that wins in any of them.

    The rehearsal may hold only a sample of the logs. So each figure is today's `daily` one, from
    the whole logs, times the plan's over today's in the sample.

    Args:
        most_spend: Daily budgets. Small advertisers are paced in pools, so one may pass its own.
    """
    base = daily or Daily(today.baseline.spend, today.baseline.clicks)
    limits = np.array([most_spend.get(name, np.inf) if daily else np.inf for name in names])
    figures = {(TODAY, today.row.mechanism): base}
    for trial in trials:
        spend, clicks = (_scaled(trial, measure, base) for measure in Daily._fields)
        kept = np.divide(limits, spend, np.ones(len(spend)), where=spend > limits)
        figures[trial.row.bids, trial.row.mechanism] = Daily(spend * kept, clicks * kept)
    wins = np.flatnonzero(sum(each.clicks for each in figures.values()))
    return [
        OutlookRow(
            advertiser=names[place],
            bids=bids,
            daily_spend=float(spend[place]) if daily else None,
            daily_clicks=float(clicks[place]) if daily else None,
            spend_change=relative(float(spend[place]), float(base.spend[place])),
            clicks_change=relative(float(clicks[place]), float(base.clicks[place])),
            mechanism=mechanism,
        )
        for (bids, mechanism), (spend, clicks) in figures.items()
        for place in wins[np.argsort(-base.spend[wins], kind="stable")]
    ]


def served_rows(
    served: Sequence[Served], today: Sequence[OutlookRow], days: float, impressions: int
) -> list[OutlookRow]:
    """From totals over so many `days`, in prices that each buy so many `impressions`."""
    totals = {row.advertiser: (0.0, 0.0) for row in today}
    totals |= {each.advertiser: (each.spend, each.clicks * impressions) for each in served}
    before = {row.advertiser: (row.daily_spend, row.daily_clicks) for row in today}
    rows = []
    for name, (spend, clicks) in totals.items():
        old_spend, old_clicks = before.get(name, (None, None))
        changes = relative(spend / days, old_spend), relative(clicks / days, old_clicks)
        rows.append(OutlookRow(name, SERVED, spend / days, clicks / days, *changes, None))
    return rows


def _scaled(trial: Trial, measure: str, base: Daily) -> np.ndarray:
    baseline = trial.baseline
    ours, theirs, whole = (getattr(each, measure) for each in (trial.takings, baseline, base))
    overall = np.full(len(ours), whole.sum() / (theirs.sum() or np.inf))
    return ours * np.divide(
        whole, theirs, overall, where=(baseline.ads >= _FEWEST_ADS) & (theirs > 0)
    )
