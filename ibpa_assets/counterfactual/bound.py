"""The ex-ante relaxation from the proof of Theorem 1, which no truthful mechanism can beat.

It is the most that bidders' revenue curves add up to when no set of bidders gets more than the
slots that it could fill. That is a polymatroid, so the maximum is an integral over marginal
revenue m. With q_a(m) the quantile at which bidder a's marginal revenue falls to m,

    bound = integral over m of the least, over sets A, of supply(A) + sum of q_a(m) outside A.

The least is reached by a set of the bidders with the largest q_a(m). See the paper's section
"Revenue Approximation".
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ibpa_assets.auction.interim_allocation import rank_below
from ibpa_assets.market import Market
from ibpa_assets.pricing import RevenueCurve, fit_curves
from ibpa_assets.pricing.fitting import curve_keys
from ibpa_assets.pricing.groups import population_groups
from ibpa_assets.pricing.ladder import Ladder

_MOST_STEPS = 1024  # of the integral over marginal revenue
_BANDS = 64  # of scale times quality, in a population
# In a population a set is a share of all bidders. These are tried, closer together at both ends.
_SET_SHARES = (1 - np.cos(np.linspace(0, np.pi, 257))) / 2


def ex_ante_bound(
    market: Market, curves: Mapping[str, RevenueCurve] | None = None, seed: int = 0
) -> float:
    """Revenue per auction, for mechanisms whose interim menus mix those of the curves' class.

    Bidders are taken to know the numbers of slots and of rivals, but not who is drawn from a
    population. They know the value level too, and the bound grows in proportion to it. Contexts
    count with their own bidders, but with the whole market's shares of segments.

    Curves under average caps that are missing, or that weigh utility, are fitted.
    """
    keys, by_key = curve_keys(market, "average"), dict(curves or {})
    settings = next(
        (replace(curve.settings, utility_weight=0.0) for curve in by_key.values()), None
    )
    missing = [key for key in keys if key not in by_key or by_key[key].settings.utility_weight]
    by_key |= fit_curves(market, settings, seed, keys=missing)
    widths, outside = _demand_outside_sets(market, [by_key[key].ladder for key in keys])

    total, slots = 0.0, market.slot_counts
    for count, count_chance in _stakes_by_bidders(market).items():
        supplies = _supply(market, count)[slots.values - 1]
        for supply, slots_chance in zip(supplies, slots.probabilities, strict=True):
            total += count_chance * slots_chance * widths @ (supply + count * outside).min(axis=1)
    return float(total)


def _stakes_by_bidders(market: Market) -> dict[int, float]:
    """For each number of bidders, its chance times the mean value level of those auctions.

    Take a lognormal factor of deviation s, whose normal correlation with that number is r. Over the
    auctions with at most n bidders it sums to exp(s^2 / 2) Phi(Phi^-1(F(n)) - r s).
    """
    from scipy.special import ndtr, ndtri

    crowds = [(market.bidder_counts, 1.0)]
    if (contexts := market.contexts) is not None:
        every = [*contexts.crowds, market.bidder_counts]
        stakes = np.bincount(contexts.crowd_of % len(every), contexts.stakes, len(every))
        crowds = list(zip(every, stakes, strict=True))
    factor, by_count = market.common_factor, defaultdict[int, float](float)
    for crowd, stake in crowds:
        chances = crowd.probabilities
        if shift := factor * market.factor_with_bidders:
            edges = ndtri(np.minimum(np.cumsum(chances[:-1]), 1)) - shift
            chances = np.diff(ndtr(edges), prepend=0, append=1)
        for count, chance in zip(crowd.values, chances, strict=True):
            by_count[count] += stake * np.exp(factor**2 / 2) * chance
    return by_count


def _demand_outside_sets(market: Market, ladders: list[Ladder]) -> tuple[np.ndarray, np.ndarray]:
    """The steps' widths, and the demand per bidder [steps, sets] outside each set of the neediest.

    On a roster, set k is the k bidders with the largest demand. In a population it is the share
    `_SET_SHARES[k]` of bidders with the largest.
    """
    if market.bidders:
        groups = population_groups(market, _BANDS)
        priors, shares, weights = groups.priors, groups.shares, groups.weights
    else:
        size, shares = len(market.advertisers), market.shares
        priors, weights = market.prior_index[:size], (market.scales * market.qualities)[:size]
    widths, demand = _demand([ladders[prior] for prior in priors], weights)
    neediest_first = np.argsort(-demand, axis=1)
    in_order = np.take_along_axis(demand * shares, neediest_first, axis=1)
    outside = np.pad(np.cumsum(in_order[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
    if market.bidders:
        inside_shares = np.pad(np.cumsum(shares[neediest_first], axis=1), ((0, 0), (1, 0)))
        by_step = [
            np.interp(_SET_SHARES, *step) for step in zip(inside_shares, outside, strict=True)
        ]
        outside = np.reshape(by_step, (-1, len(_SET_SHARES)))
    return widths, outside


def _demand(ladders: list[Ladder], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widths of steps in marginal revenue, and each bidder's quantile [steps, bidders] at them."""
    slopes = [weight * ladder.slopes(0) for ladder, weight in zip(ladders, weights, strict=True)]
    edges = np.unique(np.concatenate(slopes))
    if len(edges) > _MOST_STEPS:
        edges = np.geomspace(max(edges[0], edges[-1] * 1e-9), edges[-1], _MOST_STEPS)
    widths = np.diff(edges, prepend=0)
    middles = edges - widths / 2
    demand = [
        np.append(0.0, ladder.q)[np.searchsorted(-falling, -middles)]
        for ladder, falling in zip(ladders, slopes, strict=True)
    ]
    return widths, np.array(demand).T


def _supply(market: Market, bidders: int) -> np.ndarray:
    """The slot effects that each set can fill, for each number of slots. Shape [slots, sets]."""
    ranks = np.arange(len(market.slot_effects))[:, None]
    if market.bidders:
        reaches_rank = rank_below(ranks, bidders, _SET_SHARES)
    else:
        reaches_rank = np.arange(bidders + 1) > ranks
    return np.cumsum(market.slot_effects[:, None] * reaches_rank, axis=0)
