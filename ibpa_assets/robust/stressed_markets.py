"""The ways in which a market may differ from the one that is believed.

Each way is a *stress*, and is itself a `Market`, so a plan can be simulated or audited in it. The
sizes below hold at a doubt of 1. A doubt of d raises each factor to the power d, so doubt 0 changes
nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.streams import even_uniforms
from ibpa_assets.errors import InputError
from ibpa_assets.market import Counts, Market

AS_ESTIMATED, NEWCOMERS, NEW_NAMES = "as estimated", "newcomers", "new names"
VALUES, READING, NAMES = "values", "reading", "names"  # the kinds of stress that are treated apart
MOST_DOUBT = 3.0

# True values over believed ones. Valuation rules differ by about this much on the same logs.
_VALUE_FACTORS = (0.7, 0.8, 0.9, 1.0, 1.1, 1.25)
_ADVERTISER_ERROR = 0.25  # the standard deviation of each advertiser's error, in logs
_INDEPENDENCE_KEPT = 0.5  # of 1 - correlation, or of the correlation when it falls
_NOTABLE_CORRELATION = 0.1  # halving a smaller one changes nothing that matters
_BIDDERS_KEPT = 0.7
_KNOWN_SHARE = 0.8  # of advertisers; the rest are replaced by newcomers
_PACED_SHARE, _PACING = 0.4, 0.6
# Below this doubt, exact values have overruled the other readings of the old bids.
_LEAST_DOUBT_FOR_READINGS = 0.25


class Stress(NamedTuple):
    """A market that may be the true one.

    Attributes:
        kind: "values", "advertisers", "reading", "correlation", "participation", "pacing" or
            "names". In the last the market is as believed, but under each plan the advertisers who
            gain by it bid as newcomers.
        value_factor: For the kind "values", true values over believed ones.
        within_doubt: Whether a robust plan must withstand it. The others are only shown.
    """

    name: str
    kind: str
    market: Market
    value_factor: float | None = None
    within_doubt: bool = True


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
    stresses = [*_other_values(believed, width), *_other_readings(market, width)]
    if width > 0:
        stresses += _other_advertisers(believed, width)
        stresses += _other_correlations(believed, width)
        stresses += _other_participation(believed, width)
    return stresses


def stresses_for_plans(market: Market, doubt: float = 1.0) -> list[Stress]:
    """With the stress of new names, whose market alone does not say who bids as whom."""
    stresses = stresses_for(market, doubt)
    if market.newcomer and doubt_width(market, doubt) > 0:
        stresses.append(Stress(NEW_NAMES, NAMES, replace(market, readings={})))
    return stresses


def with_values_times(market: Market, factors: float | np.ndarray) -> Market:
    """Each advertiser's values times its factor. One factor for all moves the newcomer too."""
    each = np.broadcast_to(factors, len(market.advertisers))
    advertisers = tuple(
        replace(advertiser, scale=advertiser.scale * float(factor))
        for advertiser, factor in zip(market.advertisers, each, strict=True)
    )
    newcomer = market.newcomer
    if newcomer and np.ndim(factors) == 0:
        newcomer = replace(newcomer, scale=newcomer.scale * float(factors))
    return replace(market, advertisers=advertisers, newcomer=newcomer)


def _other_values(market: Market, width: float) -> Iterator[Stress]:
    """The usual factors always, so that plots compare, and the two ends of this doubt."""
    low, high = (round(end**width, 3) for end in (_VALUE_FACTORS[0], _VALUE_FACTORS[-1]))
    for factor in sorted({*_VALUE_FACTORS, low, high}):
        name = AS_ESTIMATED if factor == 1 else f"values times {factor:g}"
        moved = with_values_times(market, factor)
        yield Stress(name, VALUES, moved, factor, low <= factor <= high)


def _other_readings(market: Market, width: float) -> Iterator[Stress]:
    """The logs under other valuation rules. A doubt below 1 closes part of the gap in values."""
    for rule, reading in market.readings.items():
        if reading.segments.names != market.segments.names:
            raise InputError(f"the reading {rule!r} has other segments than its market")
        plausible = width >= _LEAST_DOUBT_FOR_READINGS
        if plausible and width < 1 and (value_level := _stakes(reading).sum()) > 0:
            reading = with_values_times(
                reading, (_stakes(market).sum() / value_level) ** (1 - width)
            )
        yield Stress(f"valuation rule {rule}", READING, reading, within_doubt=plausible)


def _other_advertisers(market: Market, width: float) -> Iterator[Stress]:
    from scipy.special import ndtri

    if len(market.advertisers) == 1:  # its own error is the whole market's
        return
    # The largest advertiser's values are a standard deviation lower, and it is among the paced.
    errors = np.exp(_ADVERTISER_ERROR * width * ndtri(_stratified_uniforms(market, start=0.16)))
    yield Stress("each advertiser misjudged", "advertisers", with_values_times(market, errors))
    pacing = np.where(_stratified_uniforms(market, start=0.0) < _PACED_SHARE, _PACING**width, 1.0)
    yield Stress("paced bids", "pacing", with_values_times(market, pacing))


def _other_correlations(market: Market, width: float) -> Iterator[Stress]:
    if len(market.segments) == 1:
        return
    kept = _INDEPENDENCE_KEPT**width
    higher = [replace(p, correlation=1 - (1 - p.correlation) * kept) for p in market.priors]
    yield Stress("more correlation", "correlation", market.with_priors(higher))
    if max(prior.correlation for prior in market.priors) >= _NOTABLE_CORRELATION:
        lower = [replace(p, correlation=p.correlation * kept) for p in market.priors]
        yield Stress("less correlation", "correlation", market.with_priors(lower))


def _other_participation(market: Market, width: float) -> Iterator[Stress]:
    """Fewer bidders, the largest gone, and newcomers, wherever the market allows each."""
    kind, size = "participation", len(market.advertisers)
    if market.bidders:
        fewer = market.with_bidders(partial(_thinned, kept=_BIDDERS_KEPT**width))
        yield Stress("fewer bidders", kind, fewer)
    else:
        leaving = _stratified_uniforms(market, start=0.2) >= _BIDDERS_KEPT**width
        if leaving.any():
            yield Stress("fewer bidders", kind, _without(market, leaving))
    if size > 1:
        largest = np.arange(size) == np.argmax(_stakes(market))
        yield Stress("largest advertiser gone", kind, _without(market, largest))
    unknown = _stratified_uniforms(market, start=0.3) >= _KNOWN_SHARE**width
    if market.newcomer and unknown.any():
        advertisers = tuple(
            replace(a, name=f"{market.newcomer.name} like {a.name}") if is_new else a
            for a, is_new in zip(market.advertisers, unknown, strict=True)
        )
        yield Stress(NEWCOMERS, kind, replace(market, advertisers=advertisers))


def _stakes(market: Market) -> np.ndarray:
    """Each advertiser's share of bids times its mean value per impression in the top slot."""
    segments, size = market.segments, len(market.advertisers)
    weights = segments.probabilities * segments.click_effects
    means = np.array([prior.means @ weights for prior in market.priors])
    return market.shares * (market.scales * market.qualities * means[market.prior_index])[:size]


def _stratified_uniforms(market: Market, start: float) -> np.ndarray:
    """A number in [0, 1) for each advertiser, spread evenly among advertisers of like size.

    The largest gets `start`. Random draws would make a stress mild or harsh by chance, according
    to what the few largest advertisers drew.
    """
    uniforms = np.empty(len(market.advertisers))
    uniforms[np.argsort(-_stakes(market), kind="stable")] = even_uniforms(
        np.arange(len(uniforms)), start
    )
    return uniforms


def _without(market: Market, leaving: np.ndarray) -> Market:
    """The market without the masked advertisers, whose bids nobody replaces."""
    if leaving.all():
        leaving = np.arange(len(leaving)) != np.argmax(_stakes(market))
    staying = tuple(a for a, leaves in zip(market.advertisers, leaving, strict=True) if not leaves)
    kept = float(market.shares[~leaving].sum())
    return replace(market, advertisers=staying).with_bidders(partial(_thinned, kept=min(kept, 1.0)))


def _thinned(bidders: Counts, kept: float) -> Counts:
    """The number of bidders when each takes part with chance `kept`."""
    from scipy.stats import binom

    counts = np.arange(bidders.values.max() + 1)
    return Counts(counts, binom.pmf(counts[:, None], bidders.values, kept) @ bidders.probabilities)
