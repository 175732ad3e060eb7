"""Choosing a pilot's units and arms, and finding out beforehand what it can show and lose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.pilot.past import Noise, Past
from ibpa_assets.pilot.power import Trials, Units
from ibpa_assets.pilot.split import OUTSIDE, By, Split
from ibpa_assets.pilot.terms import FEARED_LOSS, REVENUE, UNCAPPED, Baseline, Promise

MOST_DAYS = 90
BLOCK_HOURS = (1, 2, 3, 4, 6, 8, 12)
LEAST_POWER = 0.2  # under which a design could show nothing
_FEWEST_CONTEXTS, _FEWEST_IN_ARM, _LEAST_COVERED = 24, 6, 0.5
_MOSTLY_CAPPED = 0.5  # of revenue, from which a refusal blames the budgets
_LARGEST = 1 / 3  # context, as a part of the smaller arm's revenue
_MOST_UNITS, _OWN_UNITS = 400, 300  # Smaller contexts share the rest.
_BUCKETS = 200  # of requests
_TABLE_DAYS = 364


class Forecast(NamedTuple):
    uplift: float
    low: float
    high: float


@dataclass(frozen=True)
class Wishes:
    """`share` of the revenue goes to the plan. With no `by`, contexts are used if they can be."""

    share: float
    days: int
    by: By | None = None
    block_hours: int = 4
    utc_offset: float = 0.0
    traffic: float = 1.0  # the share of all requests that reach the servers
    is_holdout: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0.01 <= self.share <= 0.99:
            raise InputError(f"an arm cannot have a share of {self.share:g}", "Use 0.01 to 0.99.")
        if not 1 <= self.days <= MOST_DAYS:
            raise InputError(f"a pilot cannot last {self.days} days", f"Use 1 to {MOST_DAYS}.")
        if self.block_hours not in BLOCK_HOURS:
            remedy = f"Use one of {', '.join(map(str, BLOCK_HOURS))}."
            raise InputError(f"a block of time cannot have {self.block_hours} hours", remedy)


class Design(NamedTuple):
    split: Split
    baseline: Baseline
    promise: Promise


def design_pilot(past: Past, wishes: Wishes, forecast: Forecast, daily_revenue: float) -> Design:
    """`daily_revenue` is that of all traffic under today's auction, in the logs' unit of price."""
    if not past.today[REVENUE].any():
        raise InputError("today's auction earns nothing in these logs", "Check its reserves.")
    split, units = _split(past, wishes)
    daily_revenue *= wishes.traffic
    scale = daily_revenue / past.today[REVENUE].sum()  # from the logs to a day
    inside = units != OUTSIDE
    revenue, uncapped = past.today[[REVENUE, UNCAPPED]][:, inside].sum(axis=1)
    trials = _trials(past, REVENUE, split, units, scale, wishes)
    most_loss, power, detectable = trials.most_loss(FEARED_LOSS), 0.0, None
    free, uplift = uncapped / revenue, forecast.uplift
    if 0 < free < 1:  # A gain must then show in the spend of uncapped advertisers.
        trials = _trials(past, UNCAPPED, split, units, scale, wishes)
        uplift = min(uplift / free, past.gains[UNCAPPED, inside].sum() / uncapped)
    if free:
        power, least = trials.power(uplift), trials.detectable()
        detectable = least and float(least * free)
    promise = Promise(
        forecast=forecast.uplift,
        forecast_low=forecast.low,
        forecast_high=forecast.high,
        power=power,
        detectable=detectable,
        most_loss=most_loss,
        at_risk=float(_treated_share(past, split, units) * daily_revenue * wishes.days),
        covered=float(revenue / past.today[REVENUE].sum()),
        capped_share=float(1 - free),
    )
    return Design(split, _baseline(past, split, units, scale), promise)


def require_useful(promise: Promise, split: Split) -> None:
    if promise.power >= LEAST_POWER:
        return
    cause = f"it has a {promise.power:.0%} chance to show the forecast of {promise.forecast:+.1%}"
    remedy = "Take a share nearer a half, or more days."
    if promise.detectable:
        cause += f", and could detect only {promise.detectable:+.1%} or more"
    if split.by == "context":
        remedy += " Blocks of time may do better: try --by time."
    if promise.capped_share > _MOSTLY_CAPPED:
        cause += f". Capped advertisers pay {promise.capped_share:.0%} of the revenue"
        remedy += " If each arm gets its own share of each budget, say so with --split-budgets."
    if promise.forecast <= 0:
        remedy = "Pilot a plan that is forecast to gain."
    raise InputError(
        f"this pilot could show nothing: {cause}", f"{remedy} --force writes it anyway."
    )


def _split(past: Past, wishes: Wishes) -> tuple[Split, np.ndarray]:
    """And each logged auction's unit, which is 0 for all unless the split is by context."""
    split = Split(
        by=wishes.by or "time",
        share=wishes.share,
        treated="",
        treats_outside=wishes.is_holdout,
        block_hours=wishes.block_hours,
        utc_offset=wishes.utc_offset,
    )
    units = np.zeros(len(past.days), np.int64)
    size = _BUCKETS if split.by == "request" else _TABLE_DAYS * split.blocks_a_day
    if wishes.by in (None, "context"):
        try:
            split, units = _by_context(past, split)
            size = len(split.sizes)
        except InputError:
            if wishes.by:
                raise
    rng = generator(wishes.seed, Stream.PILOT, 1)
    arms = replace(split, treated="0" * size).redraw(np.arange(size), 100, rng)[0]
    return replace(split, treated="".join("01"[arm] for arm in arms.tolist())), units


def _by_context(past: Past, split: Split) -> tuple[Split, np.ndarray]:
    """A context that would dominate the smaller arm stays outside. The others make up for it."""
    names, smaller = past.context_names, min(split.share, 1 - split.share)
    sizes = np.bincount(past.contexts + 1, past.predicted(REVENUE), len(names) + 1)
    sizes = sizes[1:] / sizes.sum()
    ranked = np.argsort(-sizes, kind="stable")
    ranked = ranked[(sizes[ranked] <= _LARGEST * smaller) & (sizes[ranked] > 0)]
    covered = float(sizes[ranked].sum())
    inner = min(smaller / (covered or 1), 0.5)
    if len(ranked) < max(_FEWEST_CONTEXTS, _FEWEST_IN_ARM / inner) or covered < _LEAST_COVERED:
        raise InputError(
            f"there are too few contexts to split: {len(ranked)} are small enough for an arm of"
            f" {smaller:.0%}, and they earn {covered:.0%} of the revenue",
            "Use --by time, or a share nearer a half.",
        )
    ranks = np.arange(len(ranked))
    shared = _OWN_UNITS + (ranks - _OWN_UNITS) % (_MOST_UNITS - _OWN_UNITS)
    ranks = np.where(ranks < _OWN_UNITS, ranks, shared)
    order = np.argsort(-np.bincount(ranks, sizes[ranked]), kind="stable")
    unit_of = np.full(len(names) + 1, OUTSIDE)
    unit_of[ranked] = np.argsort(order)[ranks]
    split = replace(
        split,
        by="context",
        share=inner if split.share <= 0.5 else 1 - inner,
        sizes=np.bincount(unit_of[ranked], sizes[ranked]).tolist(),
        contexts={names[place]: int(unit_of[place]) for place in ranked},
    )
    return split, unit_of[past.contexts]


def _treated_share(past: Past, split: Split, units: np.ndarray) -> float:
    if split.by != "context":
        return split.share
    return float(past.today[REVENUE] @ split.arms(units) / past.today[REVENUE].sum())


def _trials(
    past: Past, measure: int, split: Split, units: np.ndarray, scale: float, wishes: Wishes
) -> Trials:
    predicted = past.predicted(measure)
    if split.by == "context":
        logged, sums = (np.bincount(units + 1, each)[1:] for each in (None, predicted))
        requests, daily, noise = logged * scale, sums * scale, past.noise(measure, units)
        uplifts = past.uplifts(measure, units)
    else:
        in_a_day = split.blocks_a_day if split.by == "time" else _BUCKETS
        even = np.full(in_a_day * (wishes.days if split.by == "time" else 1), scale / in_a_day)
        requests, daily, logged = even * len(units), even * predicted.sum(), even * np.inf
        noise, uplifts = past.noise(measure), np.zeros(len(even))
        noise = noise if split.by == "time" else Noise(noise.request)
        # A request's noise is stated against its own prediction, and those differ.
        noise = noise._replace(
            request=noise.request * np.mean(predicted**2) / predicted.mean() ** 2
        )
    rng = generator(wishes.seed, Stream.PILOT, 2)
    return Trials(split, wishes.days, Units(requests, daily, logged, uplifts), noise, rng)


def _baseline(past: Past, split: Split, units: np.ndarray, scale: float) -> Baseline:
    def by_name(names: Sequence[str], table: np.ndarray) -> dict[str, list[float]]:
        return dict(zip(names, table.T.tolist(), strict=False))

    rates, factors = past.rates
    requests = np.bincount(units + 1)[1:] * scale
    return Baseline(
        usual=rates[:, -1].tolist(),
        contexts=by_name(past.context_names, rates),
        segments=by_name(past.segment_names, factors),
        requests=requests.tolist() if split.by == "context" else [],
        measured_requests=float(np.mean(units != OUTSIDE)),
    )
