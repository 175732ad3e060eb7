"""The ways in which a market may differ from the one that is believed.

Each way is a *stress*, and is itself a `Market`, so a plan can be simulated or audited in it. The
sizes below hold at a doubt of 1. A doubt of d raises each factor to the power d, so doubt 0 changes
nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.streams import even_uniforms
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.robust.changes import (
    stakes,
    with_fewer_bidders,
    with_newcomers,
    with_values_times,
    without_the_largest,
)

AS_ESTIMATED, NEWCOMERS, NEW_NAMES = "as estimated", "newcomers", "new names"
VALUES, READING, NAMES = "values", "reading", "names"  # the kinds of stress that are treated apart
MOST_DOUBT = 3.0

# True values over believed ones. Valuation rules differ by about this much on the same logs.
_VALUE_FACTORS = (0.7, 0.8, 0.9, 1.0, 1.1, 1.25)
ADVERTISER_ERROR = 0.25  # the standard deviation of each advertiser's error, in logs
INDEPENDENCE_KEPT = 0.5  # of 1 - correlation, or of the correlation when it falls
_NOTABLE_CORRELATION = 0.1  # halving a smaller one changes nothing that matters
BIDDERS_KEPT = 0.7
KNOWN_SHARE = 0.8  # of advertisers; the rest are replaced by newcomers
PACED_SHARE, PACING = 0.4, 0.6
# Below this doubt, exact values have overruled the other readings of the old bids.
_LEAST_DOUBT_FOR_READINGS = 0.25


class Stress(NamedTuple):
    """A market that may be the true one.

    Attributes:
        kind: "values", "advertisers", "reading", "correlation", "participation", "pacing" or
            "names" for one change, and "open" or "joint" for several.
        value_factor: For the kind "values", true values over believed ones.
        within_doubt: Whether a robust plan must withstand it. The others are only shown.
        rule, reading: If it starts from another reading of the logs, that reading's name and
            market.
        renames: Whether, under each plan, the advertisers who gain by it bid as newcomers.
    """

    name: str
    kind: str
    market: Market
    value_factor: float | None = None
    within_doubt: bool = True
    rule: str | None = None
    reading: Market | None = None
    renames: bool = False


def require_doubt(doubt: float) -> None:
    if not 0 <= doubt <= MOST_DOUBT:
        raise InputError(f"doubt cannot be {doubt}", f"Use a value from 0 to {MOST_DOUBT:g}.")


def doubt_width(market: Market, doubt: float) -> float:
    """The user's doubt times the market's own, which falls as exact values accumulate."""
    require_doubt(doubt)
    return doubt * market.doubt


def stresses_for(market: Market, doubt: float = 1.0) -> list[Stress]:
    """The stresses that apply to a market. The one named "as estimated" is the market itself."""
    width = doubt_width(market, doubt)
    believed = replace(market, readings={})
    stresses = [*_other_values(believed, width), *other_readings(market, width)]
    if width > 0:
        stresses += _other_advertisers(believed, width)
        stresses += _other_correlations(believed, width)
        stresses += _other_participation(believed, width)
    return stresses


def stresses_for_plans(market: Market, doubt: float = 1.0) -> list[Stress]:
    """With the stress of new names, whose market alone does not say who bids as whom."""
    stresses = stresses_for(market, doubt)
    if market.newcomer and doubt_width(market, doubt) > 0:
        stresses.append(Stress(NEW_NAMES, NAMES, replace(market, readings={}), renames=True))
    return stresses


def value_factor_ends(width: float) -> tuple[float, float]:
    return round(_VALUE_FACTORS[0] ** width, 3), round(_VALUE_FACTORS[-1] ** width, 3)


def _other_values(market: Market, width: float) -> Iterator[Stress]:
    """The usual factors always, so that plots compare, and the two ends of this doubt."""
    low, high = value_factor_ends(width)
    for factor in sorted({*_VALUE_FACTORS, low, high}):
        name = AS_ESTIMATED if factor == 1 else f"values times {factor:g}"
        moved = with_values_times(market, factor)
        yield Stress(name, VALUES, moved, factor, low <= factor <= high)


def reading_name(rule: str) -> str:
    return f"valuation rule {rule}"


def other_readings(market: Market, width: float) -> Iterator[Stress]:
    """The logs under other valuation rules. A doubt below 1 closes part of the gap in values."""
    plausible = width >= _LEAST_DOUBT_FOR_READINGS
    for rule, reading in market.readings.items():
        if plausible and width < 1 and (value_level := stakes(reading).sum()) > 0:
            reading = with_values_times(
                reading, (stakes(market).sum() / value_level) ** (1 - width)
            )
        yield Stress(reading_name(rule), READING, reading, None, plausible, rule, reading)


def _other_advertisers(market: Market, width: float) -> Iterator[Stress]:
    from scipy.special import ndtri

    if len(market.advertisers) == 1:  # its own error is the whole market's
        return
    # The largest advertiser's values are a standard deviation lower, and it is among the paced.
    errors = np.exp(ADVERTISER_ERROR * width * ndtri(_stratified_uniforms(market, start=0.16)))
    yield Stress("each advertiser misjudged", "advertisers", with_values_times(market, errors))
    pacing = np.where(_stratified_uniforms(market, start=0.0) < PACED_SHARE, PACING**width, 1.0)
    yield Stress("paced bids", "pacing", with_values_times(market, pacing))


def _other_correlations(market: Market, width: float) -> Iterator[Stress]:
    if len(market.segments) == 1:
        return
    kept = INDEPENDENCE_KEPT**width
    higher = [replace(p, correlation=1 - (1 - p.correlation) * kept) for p in market.priors]
    yield Stress("more correlation", "correlation", market.with_priors(higher))
    if max(prior.correlation for prior in market.priors) >= _NOTABLE_CORRELATION:
        lower = [replace(p, correlation=p.correlation * kept) for p in market.priors]
        yield Stress("less correlation", "correlation", market.with_priors(lower))


def _other_participation(market: Market, width: float) -> Iterator[Stress]:
    """Fewer bidders, the largest gone, and newcomers, wherever the market allows each."""
    kind, kept = "participation", BIDDERS_KEPT**width
    fewer = with_fewer_bidders(market, kept, _stratified_uniforms(market, start=0.2))
    if fewer is not market:
        yield Stress("fewer bidders", kind, fewer)
    if len(market.advertisers) > 1:
        yield Stress("largest advertiser gone", kind, without_the_largest(market))
    unknown = _stratified_uniforms(market, start=0.3) >= KNOWN_SHARE**width
    if market.newcomer and unknown.any():
        yield Stress(NEWCOMERS, kind, with_newcomers(market, unknown))


def _stratified_uniforms(market: Market, start: float) -> np.ndarray:
    """A number in [0, 1) for each advertiser, spread evenly among advertisers of like size.

    The largest gets `start`. Random draws would make a stress mild or harsh by chance, according
    to what the few largest advertisers drew.
    """
    uniforms = np.empty(len(market.advertisers))
    uniforms[np.argsort(-stakes(market), kind="stable")] = even_uniforms(
        np.arange(len(uniforms)), start
    )
    return uniforms
