"""Who shares a menu: bidders with one prior whose weight (scale times quality) is in one band."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.market import Distribution, Market

_SPREAD_POINTS = (np.arange(256) + 0.5) / 256


class Groups(NamedTuple):
    """Sorted by prior and then by weight. A band ends at its ceiling, the last at infinity."""

    priors: np.ndarray
    shares: np.ndarray
    weights: np.ndarray
    ceilings: np.ndarray


def lone_group() -> Groups:
    return Groups(np.zeros(1, np.int64), np.ones(1), np.ones(1), np.full(1, np.inf))


def population_groups(market: Market, bands: int) -> Groups:
    """At most `bands` groups for each prior; exact where it has no more weights than that."""
    spread = market.quality_spread or Distribution.points([1.0])
    factors = spread if spread.is_discrete else Distribution.points(spread.quantile(_SPREAD_POINTS))
    # The newcomer needs menus, but takes up no inventory until it is seen in the logs.
    shares = np.append(market.shares, [1e-9] if market.newcomer else [])
    own = market.scales * market.qualities
    rows = []
    for prior in range(len(market.priors)):
        members = market.prior_index == prior
        weights = np.maximum(np.outer(own[members], factors.lower).ravel(), 1e-300)
        mass = np.outer(shares[members], factors.mass).ravel()
        ceilings = _ceilings(weights, mass, bands)
        band = np.searchsorted(ceilings, weights)
        means = np.bincount(band, mass * weights) / np.bincount(band, mass)
        # Exact shares, since truthfulness rests on them.
        below = shares[members] @ spread.cdf(ceilings[None, :] / own[members, None])
        rows.append((np.full(len(means), prior), np.diff(below, prepend=0), means, ceilings))
    return Groups(*(np.concatenate(column) for column in zip(*rows, strict=True)))


def _ceilings(weights: np.ndarray, mass: np.ndarray, bands: int) -> np.ndarray:
    """Band edges, each in a gap between weights that occur."""
    logs = np.log(weights)
    distinct = np.unique(logs.round(9))
    gaps = np.arange(1, len(distinct))
    if len(distinct) > bands:
        # Loss is quadratic in a band's width, so the best widths follow the cube root of the stake.
        stake, edges = np.histogram(logs, 64 * bands, weights=mass * weights)
        spent = np.cumsum(np.cbrt(stake))
        cuts = edges[1 + np.searchsorted(spent, spent[-1] * np.arange(1, bands) / bands)]
        gaps = np.unique(np.clip(np.searchsorted(distinct, cuts), 1, len(distinct) - 1))
    return np.append(np.exp((distinct[gaps - 1] + distinct[gaps]) / 2), np.inf)
