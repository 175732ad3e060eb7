"""The robust plan across contexts, hedged in steps by how well each one's level is known.

The search chooses for the contexts whose level is well known. Thin contexts, and those never seen,
each get the `VCG-fee` that suits them, since it reads the level from the bids. Where none is safe
they keep today's auction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.mechanisms import IBPA_ROBUST, VCG_FEE
from ibpa_assets.auction.plan_parts import branch_of, routed, todays_branch
from ibpa_assets.auction.routing import Branch
from ibpa_assets.market import Counts, Market
from ibpa_assets.market.contexts import UNSEEN
from ibpa_assets.robust.choice import HedgeChoice
from ibpa_assets.robust.hedging import Hedge

WELL_KNOWN = 0.12  # the largest standard error of a log level that the main hedge is to absorb


def well_known(market: Market) -> Market:
    """With all its traffic in the contexts whose level is well known, or else in the best known."""
    if (contexts := market.contexts) is None:
        return market
    return _within(market, ~_is_thin(market) & (np.arange(len(contexts) + 1) < len(contexts)))


def hedged_by_context(
    market: Market,
    plan: Plan,
    hedge: Hedge,
    fit: Callable[[Market, Hedge], Plan],
    choose_fee: Callable[[Market], HedgeChoice],
) -> Plan:
    """The plan of the main `hedge`, with a branch for each mix of segments and each step of doubt.

    A scalar plan takes one bid, so it cannot share its advertisers with `VCG-fee`. It keeps the
    thin contexts, and leaves unseen ones to today's auction.
    """
    if (contexts := market.contexts) is None:
        return plan
    branches, places = [todays_branch(market)], np.zeros(len(contexts) + 1, np.int64)

    def add(branch: Branch, chosen: np.ndarray) -> None:
        branches.append(branch)
        places[chosen] = len(branches)

    is_unseen = np.arange(len(places)) == len(contexts)
    is_thin = _is_thin(market) & ~is_unseen & (hedge.scalar is None)
    for mix, shares in enumerate(contexts.mixes):
        if (chosen := (contexts.mix_of == mix) & ~is_thin).any():
            typical = well_known(market).without_contexts()
            in_mix = replace(typical, segments=replace(typical.segments, probabilities=shares))
            add(branch_of(fit(in_mix, hedge))._replace(mechanism=IBPA_ROBUST), chosen)
    places[is_thin | is_unseen] = 1
    for step in (is_thin, is_unseen) if hedge.scalar is None else ():
        if step.any() and (choice := choose_fee(doubtful := _as_one(market, step))).safe:
            branch = branch_of(fit(doubtful, choice.hedge))._replace(mechanism=VCG_FEE)
            for mix in np.unique(contexts.mix_of[step]):
                shares = [*contexts.mixes, market.segments.probabilities][mix]
                add(branch._replace(probabilities=shares), step & (contexts.mix_of == mix))
    return replace(routed(plan, market, branches, places), forecast=None)


def _is_thin(market: Market) -> np.ndarray:
    assert market.contexts is not None
    errors = market.contexts.errors
    return errors > max(WELL_KNOWN, errors[:UNSEEN].min(initial=np.inf))


def _within(market: Market, chosen: np.ndarray) -> Market:
    """The other readings of the logs follow, where they have the same contexts."""
    if market.contexts is None or len(market.contexts) + 1 != len(chosen):
        return market
    readings = {name: _within(each, chosen) for name, each in market.readings.items()}
    return replace(market, contexts=market.contexts.within(chosen), readings=readings)


def _as_one(market: Market, chosen: np.ndarray) -> Market:
    """These contexts as one of level 1, with what is not known of their levels as its factor."""
    assert market.contexts is not None
    contexts = market.contexts.within(chosen)
    crowds = [*contexts.crowds, market.bidder_counts]
    weights = np.bincount(contexts.crowd_of % len(crowds), contexts.stakes, len(crowds))
    error = np.sqrt(np.average(contexts.errors**2, weights=contexts.stakes))
    return replace(
        market,
        bidders=market.bidders and Counts.mixture(crowds, weights),
        contexts=None,
        common_factor=float(np.hypot(market.common_factor, error)),
        readings={},
    )
