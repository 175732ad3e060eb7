"""Which advertisers share a multiplier, because a sample shows too few wins of each.

An advertiser that tuned its multiplier to a handful of drawn auctions would fit their noise. So
such advertisers are pooled with others like them, under their joint budget.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.market import Market

FEWEST_WINS = 1_000  # then one more win moves a pool's spend by well under 1%
_BAND = 0.1  # in logarithms: budgets and targets within about a tenth of each other are alike
_TIGHTEST, _LOOSEST = 1 / 16, 16.0  # budgets over spend, beyond which all are alike


def pool_advertisers(market: Market, budgets: Budgets, auctions: int) -> np.ndarray:
    """Each advertiser's pool, numbered from 0. Shape [advertisers].

    One that can expect `FEWEST_WINS` in `auctions` has a pool of its own. The others are grouped by
    their limits, sorted by prior and strength, and cut into pools that can each expect as many.
    """
    listed = len(market.advertisers)
    bidders, slots = market.bidder_counts, market.slot_counts
    winners = bidders.probabilities @ np.minimum.outer(bidders.values, slots.values)
    wins = market.shares * auctions * budgets.coverage * (winners @ slots.probabilities)
    strengths = (market.scales * market.qualities)[:listed]
    order = np.lexsort((strengths, market.prior_index[:listed]))
    thin = order[wins[order] < FEWEST_WINS]
    kinds = _kinds_of_limit(market, budgets)[thin]
    labels = np.arange(listed)
    for kind in np.unique(kinds):
        members = thin[kinds == kind]
        total = wins[members].sum()
        before = (np.cumsum(wins[members]) - wins[members]) / total
        pieces = (before * max(total // FEWEST_WINS, 1)).astype(int)
        labels[members] = members[np.searchsorted(pieces, pieces)]  # the first of each piece
    return np.unique(labels, return_inverse=True)[1]


def _kinds_of_limit(market: Market, budgets: Budgets) -> np.ndarray:
    """Equal numbers for advertisers whose budgets are about as tight and targets alike."""
    spend = _typical_values(market) if budgets.logged_spend is None else budgets.logged_spend
    headroom = np.divide(budgets.amounts, spend, np.full(len(spend), np.inf), where=spend > 0)
    # Rounding up keeps those that are capped today apart from those with a little money left.
    budget_bands = np.ceil(np.log(np.clip(headroom, _TIGHTEST, _LOOSEST)) / _BAND)
    has_target = budgets.targets > 0
    target_bands = np.zeros(len(spend))
    if budgets.logged_spend is None:  # against logs, a target's number plays no part
        target_bands[has_target] = np.ceil(np.log(budgets.targets[has_target]) / _BAND)
    traits = [budget_bands, target_bands, has_target, budgets.amounts > 0, budgets.amounts < np.inf]
    return np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1]


def _typical_values(market: Market) -> np.ndarray:
    """What the top slot would be worth to each advertiser, per auction of the market."""
    weights = market.segments.probabilities * market.segments.click_effects
    by_prior = np.array([weights @ prior.means for prior in market.priors])
    per_bid = market.scales * market.qualities * by_prior[market.prior_index]
    return per_bid[: len(market.advertisers)] * market.shares * market.bidder_counts.mean
