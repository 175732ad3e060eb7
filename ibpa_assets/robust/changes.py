"""The changes that make one market out of another. A stress is one of them, or several."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ibpa_assets.market import Counts, Market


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


def with_fewer_bidders(market: Market, kept: float, uniforms: np.ndarray) -> Market:
    """Each bidder takes part with chance `kept`. On a roster, those with higher `uniforms` go."""
    if market.bidders:
        return market.with_bidders(partial(_thinned, kept=kept))
    return _without(market, uniforms >= kept)


def without_the_largest(market: Market) -> Market:
    return _without(market, np.arange(len(market.advertisers)) == np.argmax(stakes(market)))


def with_newcomers(market: Market, is_new: np.ndarray) -> Market:
    """The masked advertisers under names that no plan lists."""
    advertisers = tuple(
        replace(each, name=new_name(each.name)) if renamed else each
        for each, renamed in zip(market.advertisers, is_new, strict=True)
    )
    return replace(market, advertisers=advertisers)


def new_name(name: str) -> str:
    return f"(newcomer) like {name}"


def stakes(market: Market) -> np.ndarray:
    """Each advertiser's share of bids times its mean value per impression in the top slot."""
    segments, size = market.segments, len(market.advertisers)
    weights = segments.probabilities * segments.click_effects
    means = np.array([prior.means @ weights for prior in market.priors])
    return market.shares * (market.scales * market.qualities * means[market.prior_index])[:size]


def _without(market: Market, leaving: np.ndarray) -> Market:
    """The market without the masked advertisers, whose bids nobody replaces. One always stays."""
    if leaving.all():
        leaving = np.arange(len(leaving)) != np.argmax(stakes(market))
    if not leaving.any():
        return market
    staying = tuple(a for a, leaves in zip(market.advertisers, leaving, strict=True) if not leaves)
    kept = float(market.shares[~leaving].sum())
    return replace(market, advertisers=staying).with_bidders(partial(_thinned, kept=min(kept, 1.0)))


def _thinned(bidders: Counts, kept: float) -> Counts:
    """The number of bidders when each takes part with chance `kept`."""
    from scipy.stats import binom

    counts = np.arange(bidders.values.max() + 1)
    return Counts(counts, binom.pmf(counts[:, None], bidders.values, kept) @ bidders.probabilities)
