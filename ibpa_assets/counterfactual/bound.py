"""The ex-ante relaxation from the proof of Theorem 1, which no truthful mechanism can beat.

It is the most that bidders' revenue curves add up to when no set of bidders gets more than the
slots that it could fill. That is a polymatroid, so the maximum is an integral over marginal
revenue: at each level, the most that can be served of the demand above it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ibpa_assets.market import Market
from ibpa_assets.pricing import RevenueCurve, fit_curves
from ibpa_assets.pricing.fitting import curve_keys
from ibpa_assets.pricing.groups import population_groups
from ibpa_assets.pricing.ladder import Ladder

_STEPS, _BANDS = 1024, 64
_SHARES = (1 - np.cos(np.linspace(0, np.pi, 257))) / 2


def ex_ante_bound(
    market: Market, curves: Mapping[str, RevenueCurve] | None = None, seed: int = 0
) -> float:
    """Revenue per auction, for mechanisms whose interim menus mix those of the curves' class.

    Bidders are taken to know the numbers of slots and of rivals, but not who is drawn from a
    population. Curves under average caps that are missing, or that weigh utility, are fitted.
    """
    keys, known = curve_keys(market, "average"), dict(curves or {})
    settings = next((replace(c.settings, utility_weight=0.0) for c in known.values()), None)
    missing = [key for key in keys if key not in known or known[key].settings.utility_weight]
    known |= fit_curves(market, settings, seed, keys=missing)
    ladders = [known[key].ladder for key in keys]
    if market.bidders:
        priors, shares, weights, _ = population_groups(market, _BANDS)
    else:
        size, shares = len(market.advertisers), market.shares
        priors, weights = market.prior_index[:size], (market.scales * market.qualities)[:size]
    widths, demand = _demand([ladders[p] for p in priors], weights)
    # At each level: the share of bidders in the neediest sets, and what all the others demand.
    order = np.argsort(-demand, axis=1)
    wanted = np.take_along_axis(demand * shares, order, axis=1)
    others = np.pad(np.cumsum(wanted[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
    if market.bidders:
        inside = np.pad(np.cumsum(shares[order], axis=1), ((0, 0), (1, 0)))
        others = np.reshape(
            [np.interp(_SHARES, *row) for row in zip(inside, others, strict=True)],
            (-1, len(_SHARES)),
        )
    total, bidders, slots = 0.0, market.bidder_counts, market.slot_counts
    for count, chance in zip(bidders.values, bidders.probabilities, strict=True):
        for supply, share in zip(
            _supply(market, count)[slots.values - 1], slots.probabilities, strict=True
        ):
            total += chance * share * widths @ (supply + count * others).min(axis=1)
    return float(total)


def _demand(ladders: list[Ladder], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widths of steps in marginal revenue, and each bidder's quantile [steps, bidders] at them."""
    slopes = [weight * ladder.slopes(0) for ladder, weight in zip(ladders, weights, strict=True)]
    edges = np.unique(np.concatenate(slopes))
    if len(edges) > _STEPS:
        edges = np.geomspace(max(edges[0], edges[-1] * 1e-9), edges[-1], _STEPS)
    widths = np.diff(edges, prepend=0)
    demand = [
        np.append(0.0, ladder.q)[np.searchsorted(-own, widths / 2 - edges)]
        for ladder, own in zip(ladders, slopes, strict=True)
    ]
    return widths, np.array(demand).T


def _supply(market: Market, bidders: int) -> np.ndarray:
    """The slot effects that each size of set can fill, as [slots, sizes]."""
    from scipy.special import bdtrc

    ranks = np.arange(len(market.slot_effects))[:, None]
    if market.bidders:
        reached = bdtrc(ranks, np.maximum(bidders, ranks + 1), _SHARES) * (bidders > ranks)
    else:
        reached = np.arange(bidders + 1) > ranks
    return np.cumsum(market.slot_effects[:, None] * reached, axis=0)
