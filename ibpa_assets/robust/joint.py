"""The markets that would give the same logs, and those markets with several errors at once."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.market import Market
from ibpa_assets.robust import stressed_markets as singles
from ibpa_assets.robust.changes import (
    with_fewer_bidders,
    with_newcomers,
    with_values_times,
    without_the_largest,
)
from ibpa_assets.robust.stressed_markets import AS_ESTIMATED, Stress, doubt_width

OPEN, JOINT = "open", "joint"
# A draw of the correlation passes each end by this much, so a sixth of them lie at either end.
_PAST_THE_ENDS = 0.25
_UNUSUAL = 0.25  # the chance that the largest advertiser leaves, and that some pace their bids


class _Draw(NamedTuple):
    """A uniform number for each thing that may be otherwise."""

    reading: float
    correlation: float
    values: float
    misjudged: float
    paced: float
    bidders: float
    largest: float
    names: float


def open_stresses(market: Market) -> list[Stress]:
    """Each reading of the logs at each end of any open correlation. The first is the estimate."""
    believed, stresses = replace(market, readings={}), []
    assumed = {prior.correlation for prior in market.priors if prior.name in market.open_priors}
    ends = [None, *(end for end in (0.0, 1.0) if assumed - {end})]
    for rule, reading in [(None, believed), *market.readings.items()]:
        for end in ends:
            moved = reading if end is None else _with_open_correlation(reading, end, 1.0)
            parts = [] if rule is None else [singles.reading_name(rule)]
            parts += [] if end is None else [f"correlation {end:g}"]
            name = ", ".join(parts) or AS_ESTIMATED
            origin = None if rule is None else reading
            stresses.append(Stress(name, OPEN, moved, rule=rule, reading=origin))
    return stresses


def joint_stresses(
    market: Market, doubt: float, count: int, rng: np.random.Generator
) -> list[Stress]:
    """A Latin hypercube of `count` markets, in which the errors are independent.

    Half have another reading of the logs, if there is one. An open correlation is anywhere from 0
    to 1. Every other change runs from none to the size of its single stress.
    """
    if (width := doubt_width(market, doubt)) == 0:
        return []
    readings = [each for each in singles.other_readings(market, width) if each.within_doubt]
    uniforms = (np.array([rng.permutation(count) for _ in _Draw._fields]).T + 0.5) / count
    return [_joint(market, readings, width, _Draw(*row), rng) for row in uniforms.tolist()]


def _joint(
    believed: Market, readings: list[Stress], width: float, draw: _Draw, rng: np.random.Generator
) -> Stress:
    place = int(2 * draw.reading * len(readings))
    start = readings[place] if place < len(readings) else None
    market = start.market if start else replace(believed, readings={})
    parts = [start.name] if start else []

    if len(market.segments) > 1:
        market = _with_drawn_correlation(market, draw.correlation, width)
        parts.append(f"correlation {mean_correlation(market):.2f}")
    low, high = singles.value_factor_ends(width)
    factor = low * (high / low) ** draw.values
    parts.append(f"values times {factor:.2f}")
    market, size = with_values_times(market, factor), len(market.advertisers)
    if size > 1:
        error = singles.ADVERTISER_ERROR * width * draw.misjudged
        factors = rng.lognormal(0, error, size)
        parts.append(f"advertisers misjudged by {error:.0%}")
        if draw.paced < _UNUSUAL:
            factors[rng.random(size) < singles.PACED_SHARE] *= singles.PACING**width
            parts.append("paced bids")
        market = with_values_times(market, factors)

    kept = singles.BIDDERS_KEPT ** (width * draw.bidders)
    market = with_fewer_bidders(market, kept, rng.random(size))
    parts.append(f"{1 - kept:.0%} fewer bidders")
    if draw.largest < _UNUSUAL * min(width, 1) and len(market.advertisers) > 1:
        market = without_the_largest(market)
        parts.append("largest advertiser gone")

    has_newcomers, renames = (bool(believed.newcomer) and int(3 * draw.names) == k for k in (0, 1))
    if has_newcomers:
        is_new = rng.random(len(market.advertisers)) >= singles.KNOWN_SHARE**width
        market = with_newcomers(market, is_new)
    parts += [singles.NEWCOMERS] * has_newcomers + [singles.NEW_NAMES] * renames
    rule, reading = (start.rule, start.reading) if start else (None, None)
    return Stress(", ".join(parts), JOINT, market, None, True, rule, reading, renames=renames)


def mean_correlation(market: Market) -> float:
    """Over bids."""
    return float(market.shares @ [each.prior.correlation for each in market.advertisers])


def _with_drawn_correlation(market: Market, draw: float, width: float) -> Market:
    """One that was measured may drift, from half of itself to halfway to 1."""
    kept = singles.INDEPENDENCE_KEPT**width
    drifted = [
        prior
        if prior.name in market.open_priors
        else replace(prior, correlation=prior.correlation * kept + draw * (1 - kept))
        for prior in market.priors
    ]
    anywhere = min(max((1 + 2 * _PAST_THE_ENDS) * draw - _PAST_THE_ENDS, 0.0), 1.0)
    return _with_open_correlation(market.with_priors(drifted), anywhere, min(width, 1))


def _with_open_correlation(market: Market, end: float, share: float) -> Market:
    """Each correlation that is only assumed, moved this `share` of the way to `end`."""
    return market.with_priors(
        [
            replace(prior, correlation=(1 - share) * prior.correlation + share * end)
            if prior.name in market.open_priors
            else prior
            for prior in market.priors
        ]
    )
