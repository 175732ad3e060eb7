"""What a pilot's decisions show, day by day."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.market.contexts import ContextFinder
from ibpa_assets.pilot.inference import REDRAWS, Boundary, Regression, look_days
from ibpa_assets.pilot.split import DAY, OUTSIDE, WASHOUT
from ibpa_assets.pilot.terms import (
    CLICKS,
    CONTINUE,
    EXPAND,
    FILLED_SLOTS,
    MEASURES,
    REVENUE,
    STOP,
    UNCAPPED,
    Pilot,
)
from ibpa_assets.pilot.verdicts import net_of_moved, runs_out, shows_gain, shows_loss

_EPOCH = date(1970, 1, 1)
_MOST_OUTSIDE = 0.5  # of the requests that the design expected to measure
_LEAST_MISMATCH, _MISMATCH_ERRORS = 0.02, 4.0  # between the arms' traffic, to fail the split
_FEWEST_REQUESTS = 100  # to judge the split by


class PilotTraffic(NamedTuple):
    """A pilot's requests in order of time, and their ads. Codes are places in `names`.

    Attributes:
        names: By "context", "segment" and "advertiser". A request with no context has -1.
        ads: How many each request shows.
        advertisers, spend: Shape [all ads].
        has_ended: Whether the server has since decided without this pilot.
    """

    names: dict[str, list[str]]
    times: np.ndarray
    units: np.ndarray
    contexts: np.ndarray
    segments: np.ndarray
    clicks: np.ndarray
    ads: np.ndarray
    advertisers: np.ndarray
    spend: np.ndarray
    has_ended: bool = False


class Look(NamedTuple):
    """The pilot up to the end of a `day`. Changes are shares, and None where there is no telling.

    Attributes:
        uplift, low, high: Net of what capped advertisers moved between the arms.
        gross_uplift, gross_low, gross_high: As the arms differ.
        treated_share: Of the measured requests' predicted revenue.
        gain: The money that the treatment has made so far, at the net uplift.
    """

    day: date
    uplift: float | None
    low: float | None
    high: float | None
    verdict: str
    reason: str
    days: int
    requests: int
    gross_uplift: float | None
    gross_low: float | None
    gross_high: float | None
    clicks_change: float | None
    filled_slots_change: float | None
    treated_share: float
    split_as_designed: bool
    gain: float | None


class AdvertiserSpend(NamedTuple):
    """Its spend in each arm, and the change for the same predicted revenue."""

    advertiser: str
    capped: bool
    control_spend: float
    treatment_spend: float
    spend_change: float | None


@dataclass(frozen=True, eq=False)
class Measured:
    """A pilot with its looks so far, of which the last is the one to act on."""

    pilot: Pilot
    looks: list[Look]
    advertisers: list[AdvertiserSpend]


class Totals(NamedTuple):
    """Sums by unit. `amounts` and `predicted` have shape [measures, units]."""

    units: np.ndarray
    requests: np.ndarray
    amounts: np.ndarray
    predicted: np.ndarray
    outside: float = 0.0  # requests


def measure(pilot: Pilot, traffic: PilotTraffic, now: float, redraws: int = REDRAWS) -> Measured:
    """Look at the end of each whole day. Within the first, only a beyond-doubt loss shows."""
    split = pilot.split
    day_of = ((traffic.times + split.utc_offset) // DAY).astype(np.int64)
    first, latest = int(day_of[0]), int(day_of[-1])
    is_over = (latest + 1) * DAY <= now + split.utc_offset or traffic.has_ended
    looks_at = look_days(pilot.days, latest - first + is_over) or [0]
    is_measured = traffic.units != OUTSIDE
    if split.by == "time":
        is_measured &= np.mod(split.blocks(traffic.times), 1) >= WASHOUT
    units = np.arange(len(split.treated))
    if split.by == "time":
        units = np.arange(traffic.units.min(), traffic.units.max() + 1)
    amounts, predicted = _amounts(pilot, traffic), _predicted(pilot, traffic)
    reader, looks, start = Reader(pilot, units, redraws), [], 0
    sums, outside = np.zeros((1 + 2 * len(MEASURES), len(units))), 0
    for days in looks_at:
        end = int(np.searchsorted(day_of, first + max(days, 1)))
        new = start + np.flatnonzero(is_measured[start:end])
        for row, column in enumerate((np.ones(len(new)), *amounts[:, new], *predicted[:, new])):
            sums[row] += np.bincount(traffic.units[new] - units[0], column, len(units))
        outside += int(np.sum(traffic.units[start:end] == OUTSIDE))
        totals = Totals(
            units, sums[0], sums[1 : 1 + len(MEASURES)], sums[-len(MEASURES) :], outside
        )
        looks.append(reader.look(_EPOCH + timedelta(first + max(days, 1) - 1), days, totals))
        start = end
    is_measured[start:] = False
    return Measured(pilot, looks, _advertisers(pilot, traffic, is_measured, predicted[REVENUE]))


class Reader:
    """Takes the looks at one pilot in order, since each spends some of the error."""

    def __init__(self, pilot: Pilot, units: np.ndarray, redraws: int) -> None:
        self._pilot, self._treated = pilot, pilot.split.arms(units)
        self._others = pilot.split.redraw(units, redraws, generator(0, Stream.PILOT))
        self._boundaries = {each: Boundary(pilot.days, redraws) for each in (REVENUE, UNCAPPED)}

    def look(self, day: date, days: int, totals: Totals) -> Look:
        gross = net = self._interval(REVENUE, days, totals)
        if self._pilot.capped:
            net = net_of_moved(gross, self._from_uncapped(days, totals))
        fault, treated = self._split_fault(totals), self._treated
        predicted, earned = totals.predicted[REVENUE], totals.amounts[REVENUE, treated].sum()
        with np.errstate(invalid="ignore", divide="ignore"):
            gain = earned / (1 + gross[0]) * net[0] / (1000 if self._pilot.per_thousand else 1)
        changes = [self._interval(each, days, totals)[0] for each in (CLICKS, FILLED_SLOTS)]
        uplift, low, high = map(_known, net)
        verdict, reason = (STOP, fault) if fault else self._verdict(days, net)
        return Look(
            *(day, uplift, low, high, verdict, reason, days, int(totals.requests.sum())),
            gross_uplift=_known(gross[0]),
            gross_low=_known(gross[1]),
            gross_high=_known(gross[2]),
            clicks_change=_known(changes[0]),
            filled_slots_change=_known(changes[1]),
            treated_share=float(predicted[treated].sum() / (predicted.sum() or 1)),
            split_as_designed=fault is None,
            gain=_known(gain),
        )

    def _verdict(self, days: int, interval: np.ndarray) -> tuple[str, str]:
        (uplift, low, high), pilot = interval, self._pilot
        if shows_loss(high):
            return STOP, "The plan earns less than today's auction."
        if shows_gain(low, days, pilot.days):
            return EXPAND, "The plan earns more than today's auction."
        if not pilot.is_holdout and runs_out(np.nan_to_num(uplift), days, pilot.days):
            return STOP, f"The {pilot.days} planned days are over, and the plan is not ahead."
        if low > 0:
            return CONTINUE, "The plan is ahead, but bidders need longer to adjust."
        if np.isnan(low):
            return CONTINUE, "An arm has too few units with traffic to give an interval."
        return CONTINUE, "The interval holds both a gain and a loss."

    def _interval(self, measure: int, days: int, totals: Totals) -> np.ndarray:
        """The uplift, and its bounds if the measure has a boundary. NaN where there is none."""
        seen = totals.predicted[measure] > 0
        treated, interval = self._treated[seen], np.full(3, np.nan)
        if treated.all() or not treated.any():
            return interval
        effects = self._pilot.split.fixed_effects(totals.units[seen])
        regression = Regression(totals.predicted[measure, seen], effects)
        amounts = totals.amounts[measure, seen]
        contrast = regression.contrast(amounts[None], treated[None])
        interval[0] = contrast.uplifts()[0] if amounts.any() else 0.0
        if measure in self._boundaries and np.isfinite(contrast.errors[0]):
            scores = regression.by_chance(amounts, treated, self._others[:, seen])
            critical = self._boundaries[measure].next(days, scores)
            bounds = contrast.uplifts(-critical)[0], contrast.uplifts(critical)[0]
            interval[1:] = bounds if amounts.any() else 0.0
        return interval

    def _from_uncapped(self, days: int, totals: Totals) -> np.ndarray:
        """Their change in spend, as a share of all revenue."""
        if not totals.predicted[UNCAPPED].any():
            return np.zeros(3)
        revenue, uncapped = totals.amounts[[REVENUE, UNCAPPED]][:, ~self._treated].sum(axis=1)
        if not uncapped:
            return np.zeros(3)
        return self._interval(UNCAPPED, days, totals) * uncapped / revenue

    def _split_fault(self, totals: Totals) -> str | None:
        """Whether the arms' traffic differs by more than any redrawn assignment would have it."""
        pilot, requests = self._pilot, totals.requests
        if (everyone := requests.sum() + totals.outside) < _FEWEST_REQUESTS:
            return None
        if requests.sum() < _MOST_OUTSIDE * everyone * pilot.baseline.measured_requests:
            lack = "an id" if pilot.split.by == "request" else "a context of the design"
            return f"{totals.outside / everyone:.0%} of the requests lack {lack}."
        expected = np.array(pilot.baseline.requests or np.ones(len(requests)))
        if pilot.split.by == "time":  # the first and last blocks may be cut short
            busy = np.flatnonzero(requests)
            expected[: busy[0] + 1] = expected[busy[-1] :] = 0
        if not (due := expected > 0).any():
            return None
        regression = Regression(expected[due], pilot.split.fixed_effects(totals.units[due]))
        contrast = regression.contrast(requests[due][None], self._treated[due][None])
        gap, score = contrast.uplifts()[0], contrast.scores[0]
        fewest = min(requests[due & arm].sum() for arm in (self._treated, ~self._treated))
        by_chance = _MISMATCH_ERRORS * np.sqrt(2 / max(fewest, _FEWEST_REQUESTS))
        if abs(gap) < max(_LEAST_MISMATCH, by_chance) or score < _MISMATCH_ERRORS:
            return None
        if (
            score
            <= regression.by_chance(requests[due], self._treated[due], self._others[:, due]).max()
        ):
            return None
        return f"The traffic did not split as designed: the treatment got {gap:+.0%} requests."


def _known(number: float) -> float | None:
    return float(number) if np.isfinite(number) else None


def _amounts(pilot: Pilot, traffic: PilotTraffic) -> np.ndarray:
    """Shape [measures, requests]."""
    size = len(traffic.times)
    request = np.arange(size).repeat(traffic.ads)
    is_free = ~np.isin(traffic.names["advertiser"], pilot.capped)[traffic.advertisers]
    spend = [np.bincount(request, each, size) for each in (traffic.spend, traffic.spend * is_free)]
    return np.array([*spend, traffic.clicks, traffic.ads])


def _predicted(pilot: Pilot, traffic: PilotTraffic) -> np.ndarray:
    """Shape [measures, requests]."""
    baseline, ones = pilot.baseline, [1.0] * len(MEASURES)
    rates = np.array([*baseline.contexts.values(), baseline.usual])
    places = ContextFinder(list(baseline.contexts)).places(traffic.names["context"])
    factors = np.array([baseline.segments.get(name, ones) for name in traffic.names["segment"]])
    return (rates[places[traffic.contexts]] * factors[traffic.segments]).T


def _advertisers(
    pilot: Pilot, traffic: PilotTraffic, is_measured: np.ndarray, predicted: np.ndarray
) -> list[AdvertiserSpend]:
    """From the largest down."""
    names, is_treated = traffic.names["advertiser"], pilot.split.arms(traffic.units)
    arms = is_measured & ~is_treated, is_measured & is_treated
    money = traffic.spend / (1000 if pilot.per_thousand else 1)
    control, treatment = (
        np.bincount(traffic.advertisers, money * arm.repeat(traffic.ads), len(names))
        for arm in arms
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        changes = treatment / control * predicted[arms[0]].sum() / predicted[arms[1]].sum() - 1
    capped = set(pilot.capped)
    return [
        AdvertiserSpend(
            names[i], names[i] in capped, float(control[i]), float(treatment[i]), _known(changes[i])
        )
        for i in np.argsort(-control - treatment, kind="stable")
        if control[i] or treatment[i]
    ]
