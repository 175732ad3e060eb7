"""Who shares a menu: bidders with one prior whose weight (scale times quality) is in one band."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.market import Distribution, Market

# The quantiles that stand for a continuous spread of quality scores.
_SPREAD_POINTS = (np.arange(256) + 0.5) / 256
# The newcomer needs menus, but takes up no inventory until it is seen in the logs.
_NEWCOMER_SHARE = 1e-9
_BINS_PER_BAND = 64  # of the histogram in which band edges are placed


class Groups(NamedTuple):
    """Each field has shape [groups], sorted by prior and then by weight."""

    priors: np.ndarray  # the index of the group's prior
    shares: np.ndarray  # the chance that a bid belongs to the group
    weights: np.ndarray  # the mean of scale times quality in the group
    ceilings: np.ndarray  # the weight at which the band ends: infinity for a prior's last


def lone_group() -> Groups:
    """One advertiser, of unit scale and quality."""
    return Groups(np.zeros(1, np.int64), np.ones(1), np.ones(1), np.full(1, np.inf))


def population_groups(market: Market, bands: int) -> Groups:
    """At most `bands` groups for each prior; exact where it has no more weights than that."""
    spread = market.quality_spread or Distribution.points([1.0])
    factors = spread if spread.is_discrete else Distribution.points(spread.quantile(_SPREAD_POINTS))
    shares = np.append(market.shares, [_NEWCOMER_SHARE] if market.newcomer else [])
    advertiser_weights = market.scales * market.qualities
    by_prior = []
    for prior in range(len(market.priors)):
        members = market.prior_index == prior
        # Every pair of a member and a quality factor, with its weight and its chance.
        weights = np.maximum(np.outer(advertiser_weights[members], factors.lower).ravel(), 1e-300)
        mass = np.outer(shares[members], factors.mass).ravel()
        ceilings = _ceilings(weights, mass, bands)
        band = np.searchsorted(ceilings, weights)
        means = np.bincount(band, mass * weights) / np.bincount(band, mass)
        # Shares come from the spread itself, not its points, since truthfulness rests on them.
        below = shares[members] @ spread.cdf(ceilings[None, :] / advertiser_weights[members, None])
        band_shares = np.diff(below, prepend=0)
        by_prior.append(Groups(np.full(len(means), prior), band_shares, means, ceilings))
    return Groups(*(np.concatenate(column) for column in zip(*by_prior, strict=True)))


def _ceilings(weights: np.ndarray, mass: np.ndarray, bands: int) -> np.ndarray:
    """Band edges, each in a gap between weights that occur.

    The revenue lost in a band is its stake (mass times weight) times its squared width in logs. So
    the best bands hold equal parts of the integral of the stake's cube root.
    """
    logs = np.log(weights)
    distinct = np.unique(logs.round(9))
    gaps = np.arange(1, len(distinct))  # gap i lies just below distinct[i]
    if len(distinct) > bands:
        stake, edges = np.histogram(logs, _BINS_PER_BAND * bands, weights=mass * weights)
        integral = np.cumsum(np.cbrt(stake))
        cuts = edges[1 + np.searchsorted(integral, integral[-1] * np.arange(1, bands) / bands)]
        gaps = np.unique(np.clip(np.searchsorted(distinct, cuts), 1, len(distinct) - 1))
    return np.append(np.exp((distinct[gaps - 1] + distinct[gaps]) / 2), np.inf)
