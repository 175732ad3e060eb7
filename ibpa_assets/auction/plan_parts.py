"""What plans of every rule share: their advertisers, their contexts, and today's auction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ibpa_assets.auction.batch import Inventory
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.entry_fee import FeeRule
from ibpa_assets.auction.gsp import Gsp
from ibpa_assets.auction.plan import Plan
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.routing import Branch, Routing
from ibpa_assets.auction.tally import tally_auctions
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.market import Market, Segments
from ibpa_assets.market.contexts import UNSEEN
from ibpa_assets.market.pricing_rules import pricing_rule


def listing(market: Market) -> tuple[Segments, np.ndarray, tuple[str, ...], np.ndarray]:
    """What a plan keeps of its market: the segments, slot effects, names and quality scores."""
    names = tuple(advertiser.name for advertiser in market.advertisers)
    return market.segments, market.slot_effects, names, market.qualities


def todays_branch(market: Market) -> Branch:
    """Where reserves vary within a segment it has the lowest, and a request brings its own."""
    engine, pricing = PositionRule(market.lowest_reserves, market.pricing), market.pricing
    name = pricing_rule(pricing).logged_name
    return Branch(name, pricing, "flat", engine, market.segments.probabilities)


def branch_of(plan: Plan) -> Branch:
    assert plan.mechanism is not None
    return Branch(plan.mechanism, plan.rule, plan.billing, plan.engine, plan.segments.probabilities)


def routed(plan: Plan, market: Market, branches: Sequence[Branch], places: np.ndarray) -> Plan:
    """The plan with the market's value levels, and context c run by `branches[places[c] - 1]`.

    Place 0 is the plan's own engine. Branches that no context uses are left out.
    """
    assert market.contexts is not None
    used, places = np.unique(np.append(0, places), return_inverse=True)
    today = Gsp.logged(market)
    routing = Routing(
        names=market.contexts.names,
        levels=market.contexts.levels,
        branch_of=places[1:],
        branches=tuple(branches[place - 1] for place in used[1:]),
        reserves=np.zeros(len(market.segments)),
        equilibrium=today.equilibrium,
        price_factor=today.price_factor,
        shares=market.contexts.shares,
    )
    return replace(plan, contexts=routing)


def played_as(plan: Plan, equilibrium: str, price_factor: float) -> Plan:
    """The plan, if bidders play so in the contexts where it keeps today's auction."""
    if plan.contexts is None:
        return plan
    routing = replace(plan.contexts, equilibrium=equilibrium, price_factor=price_factor)
    return replace(plan, contexts=routing)


def for_contexts(plan: Plan, market: Market) -> Plan:
    """The plan at each context's level, if the market has contexts.

    Its prices would be wrong in a context that the logs never saw, so today's auction runs there.
    `VCG-fee` reads the level from the bids instead. It also needs no new fit for a context's own
    shares of the segments.
    """
    if (contexts := market.contexts) is None:
        return plan
    places = np.zeros(len(contexts) + 1, np.int64)
    if not isinstance(plan.engine, FeeRule):
        places[UNSEEN] = 1
        return routed(plan, market, [todays_branch(market)], places)
    own, spread = branch_of(plan), math.hypot(plan.engine.level_spread, contexts.errors[UNSEEN])
    branches = [own._replace(probabilities=mix) for mix in contexts.mixes]
    branches.append(own._replace(engine=replace(plan.engine, level_spread=spread)))
    return routed(plan, market, branches, np.append(contexts.mix_of[:-1] + 1, len(branches)))


def best_earning(market: Market, plans: Sequence[Plan], auctions: int, seed: int) -> Plan:
    """On the same simulated auctions."""
    sampler, rng = AuctionSampler(market), generator(seed, Stream.SCALAR_DISCLOSURE)
    revenues, inventory = np.zeros(len(plans)), Inventory.of(market)
    for batch in sampler.series(auctions, rng):
        for i, plan in enumerate(plans):
            revenues[i] += tally_auctions(inventory, batch, plan.run(batch)).spend.sum()
    return plans[int(revenues.argmax())]
