"""From bids in money to values in a context of level 1, which a market's priors describe."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.counterfactual import simulate
from ibpa_assets.learning.changes import FEWEST_REQUESTS
from ibpa_assets.learning.common_factor import drawn_factors
from ibpa_assets.learning.readings import readings_in
from ibpa_assets.learning.requests import Requests
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import UNSEEN

_MARKUP_AUCTIONS = 20_000


@lru_cache(maxsize=1)
def todays_markup(market: Market) -> float:
    """log(values / bids) in today's auction, for the bids that set its prices.

    Prices are proportional to bids, so that is the logarithm of what the auction would earn if
    values were bid, over what it earns as the market's bidders play it.
    """
    unshaded = replace(Gsp.logged(market, "truthful"), price_factor=1.0)
    mechanisms = {"unshaded": unshaded, "played": Gsp.logged(market)}
    most, earned = (
        row["revenue"] for row in simulate(market, mechanisms, _MARKUP_AUCTIONS, 0).metrics()
    )
    return math.log(most / earned) if most > earned > 0 else 0.0


def as_values(requests: Requests, market: Market) -> Requests:
    """With the bids that were made for today's auction raised by its markup in this market."""
    if not requests.is_shaded.any():
        return requests
    values = requests.values_times(np.exp(todays_markup(market) * requests.is_shaded))
    return replace(requests, values=values, shaded=None)


def context_levels(requests: Requests, market: Market) -> np.ndarray:
    """Of each request's context, and 1 in a market that has none."""
    if market.contexts is None:
        return np.ones(len(requests))
    return market.contexts.levels[requests.places_among(market.contexts.names)]


def showing_values(requests: Requests, market: Market) -> np.ndarray:
    """Whether each request's bids are values, at a level that is known.

    If too few are, those with shaded bids count as well, and after them all the rest.
    """
    has_level = np.ones(len(requests), bool)
    if market.contexts is not None:
        is_seen = requests.places_among(market.contexts.names) != UNSEEN
        has_level = is_seen | (requests.own_levels > 0)
    if has_level.all() and not requests.is_shaded.any():
        return has_level
    has_bids = np.bincount(requests.request_of, requests.values.any(axis=1), len(requests)) > 0
    for chosen in (has_level & ~requests.is_shaded, has_level):
        if np.count_nonzero(chosen) >= FEWEST_REQUESTS and has_bids[chosen].any():
            return chosen
    return np.ones(len(requests), bool)


def at_level_one(requests: Requests, market: Market) -> Requests:
    """Each request's bids over its own value level, or else over its context's."""
    if market.contexts is None and requests.value_levels is None:
        return requests
    return replace(requests, values=requests.values_times(1 / _levels(requests, market)))


def _levels(requests: Requests, market: Market) -> np.ndarray:
    own = requests.own_levels
    return np.where(own > 0, own, context_levels(requests, market))


def units_of(requests: Requests, market: Market, seed: int) -> np.ndarray:
    """What each request multiplies the market's priors by: its level, and a draw of its factor."""
    levels = _levels(requests, market)
    if not market.has_levels:
        return levels
    values = at_level_one(requests, market)
    return levels * drawn_factors(values, readings_in(market, values), market, seed)


def restated(requests: Requests, market: Market) -> Requests:
    """With each request's money taken from its own value level to its context's.

    Simulations know only contexts. Every price is proportional to the level, so a request that is
    restated has the same winners. One in an unseen context keeps its money, and counts as any
    other there.
    """
    if requests.value_levels is None:
        return requests
    factors = context_levels(requests, market) / _levels(requests, market)
    if market.contexts is not None:
        factors[requests.places_among(market.contexts.names) == UNSEEN] = 1
    return replace(
        requests,
        values=requests.values_times(factors),
        reserves=None if requests.reserves is None else requests.reserves * factors,
        revenues=None if requests.revenues is None else requests.revenues * factors,
        value_levels=None,
    )
