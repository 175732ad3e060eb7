"""The market after launch: the launch market, moved by what logged requests show.

Bids under a truthful plan are exact value vectors. But if an advertiser's bids set its own prices
in the next plan, it gains by bidding low for good. So each advertiser's class and personal scale
stay as they were at launch, and all that is learned is shared: a level from the other advertisers
(`value_levels`), and shapes in which each has a bounded say (`shapes`).
Before that, bids are divided by their context's level (`context_levels`) and by what all bids in a
request share (`common_factor`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.learning import shapes
from ibpa_assets.learning.bidders import Bidders, summarise_bidders
from ibpa_assets.learning.changes import FEWEST_REQUESTS, last_change
from ibpa_assets.learning.common_factor import with_factor
from ibpa_assets.learning.context_levels import voting_bids, with_context_levels
from ibpa_assets.learning.participation import logged_segments, with_participation
from ibpa_assets.learning.readings import expected_means, readings_in
from ibpa_assets.learning.requests import WEEK, Requests
from ibpa_assets.learning.trend import without_trend
from ibpa_assets.learning.units import as_values, at_level_one, showing_values
from ibpa_assets.learning.value_levels import ValueLevels, cross_fit
from ibpa_assets.learning.votes import (
    FEWEST_VOTERS,
    centre,
    effective_voters,
    median,
    spread_of,
    votes_of,
)
from ibpa_assets.learning.weekly import planned_level, weekly_cycle, without_cycle
from ibpa_assets.market import Market, Prior

# A doubt of 1 allows for values 30% lower than believed.
_FULL_DOUBT = -math.log(0.7)
_LEAST_DOUBT = 0.15  # about 5% in values, since tomorrow is never quite today
_DOUBT_STEP = 0.05  # so that small changes in the logs leave the stresses as they are
_STANDARD_ERRORS = 3.0  # of the level of values, that the doubt covers
# So few requests, or so few distinct bids, leave the full doubt whatever they show.
_THIN_REQUESTS, _THIN_DISTINCT_BIDS = 500, 25
# A few advertisers can agree by chance, so n of them are taken to differ by at least this over n.
_UNSEEN_SPREAD = 0.3
_ENOUGH_FOR_SHIFTS = 20 * FEWEST_REQUESTS


@dataclass(frozen=True, eq=False)
class Learned:
    """A market, and what lies behind it.

    Attributes:
        requests: Those it rests on: all since the market last changed, without the weekly cycle.
        names: The launch market's advertisers, then those new since, then the newcomer if any.
        bidders: A summary of each of `names`, by its values at level 1 without any common factor.
        levels: The change in each one's values since launch, as observed and as predicted.
        level: The typical advertiser's values, over what the launch market expected.
        spread: The standard deviation of advertisers' log levels around their predictions.
        frozen_priors: The classes too small to learn a shape from, which keep that of the launch.
        cycle: The log level of each weekday from Monday, around a mean of 0.
        from_shaded_bids: Whether too few requests held values, so that bids made for today's
            auction were marked up and learned from.
    """

    market: Market
    requests: Requests
    names: list[str]
    bidders: Bidders
    levels: ValueLevels
    level: float
    spread: float
    frozen_priors: tuple[str, ...]
    cycle: np.ndarray = field(default_factory=lambda: np.zeros(WEEK))
    from_shaded_bids: bool = False

    @property
    def correlation(self) -> float:
        """Of values across segments, on average over bids."""
        correlations = [advertiser.prior.correlation for advertiser in self.market.advertisers]
        return float(self.market.shares @ correlations)


def learn_market(launch: Market, requests: Requests, seed: int = 0) -> Learned:
    """The market that requests logged since launch show.

    `launch` must rest on nothing bid after launch. It supplies each advertiser's class and scale,
    the slot and click effects, and the auction that was replaced. Requests from before the latest
    shift in values are left out, and any weekly cycle is replaced by the level of the coming day.
    """
    if len(requests) < FEWEST_REQUESTS or not requests.values.any():
        raise InputError(f"learning needs at least {FEWEST_REQUESTS} requests, with bids above 0")
    launch = with_new_advertisers(launch, requests.advertiser_names)
    names = [advertiser.name for advertiser in launch.everyone]
    requests = requests.in_order_of(launch.segments.names)
    requests, cycle = _since_last_shift(launch, requests, seed)
    levelled = with_context_levels(launch, requests, seed)
    shows = showing_values(requests, levelled)
    values = at_level_one(as_values(requests.where(shows), launch), levelled)
    levelled, values = with_factor(levelled, values, readings_in(launch, values), seed)
    bidders = summarise_bidders(values, launch.segments, names)
    if values is not requests:  # a standing bid counts once, whatever it has been divided by
        as_sent = summarise_bidders(requests.where(shows), launch.segments, names)
        bidders = replace(bidders, distinct_bids=as_sent.distinct_bids)

    bids = bidders.informative_bids
    launch_means = np.array([shapes.positive_means(prior) for prior in launch.priors])
    launch_means = launch_means[launch.prior_index]
    changes = _observed_changes(bidders, launch)
    value_levels = cross_fit(changes, bids, launch.prior_index, launch.scales)
    spread = spread_of(value_levels.surprises, votes_of(bids))
    priors, frozen = _learn_priors(launch, bidders, value_levels, launch_means, spread, seed)
    from_shaded_bids = bool(requests.is_shaded[shows].any())
    doubt = _doubt(spread, bidders, len(requests.traffic_times) * shows.mean())
    market = with_scales(levelled, launch.scales * np.exp(value_levels.predicted)).with_priors(
        priors,
        segments=logged_segments(launch.segments, requests),
        readings={},
        open_priors=(),
        doubt=max(doubt, launch.doubt) if from_shaded_bids else doubt,
    )
    return Learned(
        market=with_participation(market, requests),
        requests=requests,
        names=names,
        bidders=bidders,
        levels=value_levels,
        level=math.exp(centre(changes, votes_of(bids))),
        spread=spread,
        frozen_priors=frozen,
        cycle=cycle,
        from_shaded_bids=from_shaded_bids,
    )


def comparable_values(launch: Market, requests: Requests, seed: int) -> tuple[Requests, np.ndarray]:
    """The requests that show values, at level 1, and the mask that picks them.

    Levels are those of these same requests, so traffic that moves to another context makes no
    change in the result, even if that context is new or has moved since launch. Where that leaves
    enough, only bids that vote on a level are kept. So neither a context whose level is unmeasured
    nor the advertiser that dominates one can make a shift.
    """
    levelled = launch
    if launch.contexts is not None:
        steady = without_trend(requests, readings_in(launch, as_values(requests, launch)))
        levelled = with_context_levels(launch, steady, seed)
    shows = showing_values(requests, levelled)
    values = at_level_one(as_values(requests.where(shows), launch), levelled)
    if levelled.contexts is None:
        return values, shows
    voting = values.with_bids(voting_bids(levelled, values))
    has_voter = np.diff(voting.offsets) > 0
    if np.count_nonzero(has_voter) < min(len(values) / 2, _ENOUGH_FOR_SHIFTS):
        return values, shows
    shows[np.flatnonzero(shows)[~has_voter]] = False
    return voting.where(has_voter), shows


def _since_last_shift(launch: Market, requests: Requests, seed: int) -> tuple[Requests, np.ndarray]:
    """The requests since values last shifted, at the level of the coming day. Also the cycle."""
    names = [advertiser.name for advertiser in launch.everyone]
    values, shows = comparable_values(launch, requests, seed)
    bidders = summarise_bidders(values, launch.segments, names)
    if (cycle := weekly_cycle(values, bidders, launch.common_factor)).any():
        level = planned_level(requests, cycle)
        requests, values = (without_cycle(each, cycle, level) for each in (requests, values))
        bidders = summarise_bidders(values, launch.segments, names)
    if start := last_change(values, bidders, launch.common_factor):
        recent = requests.between(int(np.flatnonzero(shows)[start]), len(requests))
        if recent.values.any():
            return recent, cycle
    return requests, cycle


def with_scales(market: Market, scales: np.ndarray) -> Market:
    """The market with these scales for its advertisers and then its newcomer."""
    everyone = [replace(a, scale=float(x)) for a, x in zip(market.everyone, scales, strict=True)]
    size = len(market.advertisers)
    newcomer = everyone[size] if market.newcomer else None
    return replace(market, advertisers=tuple(everyone[:size]), newcomer=newcomer)


def with_new_advertisers(launch: Market, names: tuple[str, ...]) -> Market:
    """Advertisers first seen after launch are copies of the newcomer, or else of the largest."""
    listed = {advertiser.name for advertiser in launch.advertisers}
    if not (new_names := sorted(set(names) - listed)):
        return launch
    model = launch.newcomer or launch.advertisers[int(np.argmax(launch.shares))]
    model = replace(model, budget=None, target_roas=None)
    newcomer_name = launch.newcomer.name if launch.newcomer else "(newcomer)"
    while newcomer_name in listed or newcomer_name in new_names:
        newcomer_name += "*"
    return replace(
        launch,
        advertisers=(*launch.advertisers, *(replace(model, name=name) for name in new_names)),
        newcomer=replace(model, name=newcomer_name),
    )


def _observed_changes(bidders: Bidders, launch: Market) -> np.ndarray:
    """log(mean worth / expected worth) for each advertiser, over the segments that it bids on.

    So wanting fewer segments is no change of level.
    """
    scales = launch.scales
    expected_worth = scales * ((bidders.targeting * expected_means(launch)) @ bidders.weights)
    has_value_level = bidders.informative_bids > 0
    changes = np.full(len(scales), np.nan)
    changes[has_value_level] = np.log(
        bidders.mean_worth[has_value_level] / expected_worth[has_value_level]
    )
    return changes


def _learn_priors(
    launch: Market,
    bidders: Bidders,
    value_levels: ValueLevels,
    launch_means: np.ndarray,
    spread: float,
    seed: int,
) -> tuple[list[Prior], tuple[str, ...]]:
    """A new prior for each of the launch market's, and the names of those that stay frozen.

    A class with enough members is learned from them. A smaller one would be pricing itself, so it
    keeps its launch shape, moved as each segment has moved for the whole market, and takes the
    median class's correlation.
    """
    bids, own_value_levels = bidders.informative_bids, launch.scales * np.exp(value_levels.observed)
    market_votes = votes_of(bids)
    learned: dict[int, Prior] = {}
    correlations, correlation_votes = np.zeros((2, len(launch.priors)))
    for index, prior in enumerate(launch.priors):
        votes = votes_of(np.where(launch.prior_index == index, bids, 0))
        if not votes.any():
            continue
        is_large = np.count_nonzero(votes) >= FEWEST_VOTERS
        class_spread = spread_of(value_levels.surprises, votes) if is_large else spread
        rng = generator(seed, Stream.FOLDS, index)
        vectors = shapes.class_vectors(bidders, votes, own_value_levels, class_spread, rng)
        if is_large:
            learned[index] = shapes.prior_from(vectors, prior.name)
        correlation = learned[index].correlation if is_large else shapes.copula_correlation(vectors)
        if correlation is not None:
            correlations[index] = correlation
            correlation_votes[index] = market_votes[votes > 0].sum()

    factors = shapes.segment_factors(
        bidders.means / own_value_levels[:, None], launch_means, market_votes
    )
    factors *= math.exp(spread**2 / 2)  # scales follow the mean logarithm, priors the mean
    is_measured = np.count_nonzero(bids) >= FEWEST_VOTERS and correlation_votes.any()
    least_correlation = median(correlations, correlation_votes) if is_measured else -1.0
    priors = [
        learned.get(index) or _moved(prior, factors, least_correlation)
        for index, prior in enumerate(launch.priors)
    ]
    active = np.unique(launch.prior_index[bids > 0])
    return priors, tuple(priors[index].name for index in active if index not in learned)


def _moved(prior: Prior, factors: np.ndarray, least_correlation: float) -> Prior:
    marginals = (m.scaled(factor) for m, factor in zip(prior.marginals, factors, strict=True))
    return Prior(tuple(marginals), max(prior.correlation, least_correlation), prior.name)


def _doubt(spread: float, bidders: Bidders, requests: float) -> float:
    """How far the values may still be off, from 0.15 to 1.

    doubt^2 = (3 e / log(1 / 0.7))^2 + 500 / requests + 25 / distinct bids, where e is the standard
    error of the market's level. The first and last terms count advertisers, so standing
    bids keep the doubt high however many requests repeat them.
    """
    votes = votes_of(bidders.informative_bids)
    voters = effective_voters(votes)
    value_level_error = math.hypot(spread, _UNSEEN_SPREAD / voters) / math.sqrt(voters)
    # Those of the median advertiser, for each voter: one that varies its bids cannot add to them.
    distinct_bids = median(bidders.distinct_bids.astype(float), votes) * voters
    doubt = math.sqrt(
        (_STANDARD_ERRORS * value_level_error / _FULL_DOUBT) ** 2
        + _THIN_REQUESTS / requests
        + _THIN_DISTINCT_BIDS / distinct_bids
    )
    return round(float(np.clip(round(doubt / _DOUBT_STEP) * _DOUBT_STEP, _LEAST_DOUBT, 1)), 2)
