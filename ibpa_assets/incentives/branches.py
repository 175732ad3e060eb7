"""A plan for many contexts, as the few plans without contexts that an audit can try."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.plan import branches_of
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import places_among
from ibpa_assets.market.market import MOST_COMMON_FACTOR

_MATERIAL = 0.05  # of the value at stake, from which a branch is audited


class Branch(NamedTuple):
    """A plan and a market that have no contexts.

    Attributes:
        level: What the market's values are multiplied by, in the plan's unit of money.
        stake: Its share of the value in all the audited branches.
    """

    plan: Plan
    market: Market
    level: float = 1.0
    stake: float = 1.0

    def at_a_fixed_level(self) -> Branch:
        return self._replace(market=replace(self.market, common_factor=0.0), level=1.0)


def material_branches(plan: Plan, market: Market) -> list[Branch]:
    """Those that take values and carry material traffic, from the largest down.

    Each has the bidders and the segments of its largest context. How far the true levels of all its
    contexts stray from the plan's joins the common factor, since bidders know their context.
    """
    if not plan.takes_values:
        raise InputError(f"bidders shade their bids under the {plan.rule} rule, so it has no audit")
    plans, contexts = branches_of(plan), market.contexts
    if contexts is None:
        return [Branch(plans[0], market)]
    branch_of, gaps = np.zeros(len(contexts) + 1, np.int64), np.log(contexts.levels)
    if plan.contexts is not None:
        places = places_among(contexts.names, plan.contexts.names)
        branch_of = plan.contexts.branch_of[places]
        gaps = gaps - np.log(plan.contexts.levels[places])
    stakes = np.bincount(branch_of, contexts.stakes, len(plans)) / contexts.stakes.sum()
    stakes *= [each.takes_values for each in plans]
    if not stakes.any():  # today's auction runs everywhere
        return [Branch(plans[0], market.without_contexts())]
    chosen = [b for b in np.argsort(-stakes) if stakes[b] >= min(_MATERIAL, stakes.max())]
    branches = []
    for branch in chosen:
        weights = contexts.stakes * (branch_of == branch)
        gap = np.average(gaps, weights=weights)
        variance = np.average(contexts.errors**2 + (gaps - gap) ** 2, weights=weights)
        factor = min(math.sqrt(market.common_factor**2 + variance), MOST_COMMON_FACTOR)
        inside = replace(market.in_context(int(weights.argmax())), common_factor=factor)
        stake = float(stakes[branch] / stakes[chosen].sum())
        branches.append(Branch(plans[branch], inside, math.exp(gap), stake))
    return branches
