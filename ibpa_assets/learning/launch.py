"""The launch market: the one that the first plan was fitted to, which decision logs then move.

If it was not kept, it is worked out from that plan. A plan holds each advertiser's class and scale,
and prices that were set for the class's prior. So the level of every prior can be read from the
plan, and only its shape has to come from bids.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.entry_fee import FeeRule
from ibpa_assets.auction.plan import branches_of
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.learning import shapes
from ibpa_assets.learning.bidders import summarise_bidders
from ibpa_assets.learning.common_factor import with_factor
from ibpa_assets.learning.readings import readings_of
from ibpa_assets.learning.requests import Requests, run_plan
from ibpa_assets.learning.units import at_level_one, showing_values
from ibpa_assets.learning.votes import FEWEST_VOTERS, spread_of, votes_of
from ibpa_assets.market import Advertiser, Distribution, Market, Prior
from ibpa_assets.market.contexts import Contexts

# Value levels are tried in steps of 4%, from a tenth of what is bid now to ten times that.
_STEP, _STEPS_EACH_WAY = 0.04, 58
_TRIAL_VECTORS = 1024
_NEAR_BEST = 0.97

# Best first. Undated bids may be from after launch, so what the home kept precedes them.
_SOURCES = NAMED, DATED_BIDS, KEPT, UNDATED_BIDS, PUBLISHED = (
    "the setting launch_market",
    "the bids before launch",
    "what this home kept at launch",
    "undated bids, which are taken to be from before launch",
    "the last published results",
)


class Launch(NamedTuple):
    """A launch market, and where it comes from, in words that follow "comes from"."""

    market: Market
    source: str

    def suits(self, plan: Plan) -> bool:
        """Whether it has the plan's segments, and any of its advertisers."""
        shares_a_name = any(each.name in plan.advertisers for each in self.market.advertisers)
        return shares_a_name and set(self.market.segments.names) == set(plan.segments.names)


def choose_launch(
    known: Iterable[Launch | None], plan: Plan, requests: Requests, seed: int, findings: Findings
) -> Launch:
    """The best of the `known` markets that suits the first plan that served."""
    for launch in sorted(filter(None, known), key=lambda launch: _SOURCES.index(launch.source)):
        if launch.suits(plan):
            return launch
        findings.warn(
            "The bids have other segments or advertisers than the plan that served, so they"
            " play no part in the market. Keep segment_by as it was at launch."
        )
    findings.warn(
        "The market that the first plan was fitted to is not at hand. Its scales, effects and"
        " levels are read from that plan, but the shapes of its priors come from these logs, in"
        " which a small class shapes its own prices. Today's reserves are unknown. To do better,"
        " give the bids from before launch, or set launch_market."
    )
    return Launch(launch_market_of(plan, requests, seed), "the first plan that served")


def launch_market_of(plan: Plan, requests: Requests, seed: int = 0) -> Market:
    """A roster with the plan's advertisers, effects, scales and contexts, and priors that suit it.

    A class's shape is that of its members' bids, or of everyone's if none of them has bid.
    """
    market = _outline(plan)
    market, requests = _without_levels(market, requests.in_order_of(plan.segments.names), seed)
    plan = branches_of(plan)[0]
    classes, scales = _classes_and_scales(plan)
    names = list(dict.fromkeys([*plan.names, *requests.advertiser_names]))
    bidders = summarise_bidders(requests, plan.segments, names)
    bids, own_value_levels = bidders.informative_bids, bidders.mean_worth
    # Each name's place in the plan. An advertiser that it does not list has the last: the newcomer.
    places = np.minimum(np.arange(len(names)), len(classes) - 1)
    log_value_levels = np.log(np.where(bids > 0, own_value_levels, np.nan) / scales[places])
    priors = []
    for index in range(classes.max() + 1):
        member_bids = np.where(classes[places] == index, bids, 0)
        votes = votes_of(member_bids if member_bids.any() else bids)
        spread = (
            spread_of(log_value_levels, votes) if np.count_nonzero(votes) >= FEWEST_VOTERS else 0.0
        )
        rng = generator(seed, Stream.FOLDS, index)
        vectors = shapes.class_vectors(bidders, votes, own_value_levels, spread, rng)
        members = np.flatnonzero(classes == index)
        typical = members[np.argsort((scales * plan.qualities)[members])[len(members) // 2]]
        log_value_level_now = np.nanmedian(log_value_levels[votes > 0]) + np.log(scales[typical])
        value_level = np.exp(log_value_level_now)  # a position auction's prices show no level
        if isinstance(plan.engine, FeeRule):
            value_level = _value_level_stated(plan.engine, typical, vectors, bidders.weights)
        elif plan.takes_values:
            value_level = _value_level_priced_for(plan, typical, vectors, log_value_level_now, rng)
        value_level /= scales[typical]
        priors.append(shapes.prior_from(vectors * value_level, f"class {index + 1}"))
    labels = (*plan.names, "(newcomer)")
    everyone = [
        Advertiser(labels[place], priors[index], float(scales[place]), float(plan.qualities[place]))
        for place, index in enumerate(classes)
    ]
    newcomer = None if plan.newcomer is None else everyone[-1]
    return replace(market, advertisers=tuple(everyone[: len(plan.names)]), newcomer=newcomer)


def _outline(plan: Plan) -> Market:
    """All that the plan says of its market but the advertisers, for whom one placeholder stands."""
    nobody = Advertiser("nobody", Prior((Distribution.uniform(),) * len(plan.segments)))
    positions = [branch.rule for branch in branches_of(plan) if not branch.takes_values]
    market = Market(
        plan.segments,
        plan.slot_effects,
        (nobody,),
        equilibrium="lowest",  # that of bidders who cannot see their rivals' bids
        pricing=positions[0] if positions else "gsp",
    )
    if (routing := plan.contexts) is None:
        return market
    size, own_shares = len(routing.levels), plan.segments.probabilities
    mixes = [branch.probabilities for branch in routing.branches]
    has_mix = np.array([False, *(not np.allclose(mix, own_shares) for mix in mixes)])
    contexts = Contexts(
        names=routing.names,
        shares=np.ones(size) if routing.shares is None else routing.shares,
        levels=routing.levels,
        errors=np.append(np.zeros(size - 1), np.log(routing.levels).std()),
        crowd_of=np.full(size, -1),
        mix_of=np.where(has_mix, np.cumsum(has_mix) - 1, -1)[routing.branch_of],
        mixes=np.reshape(mixes, (-1, len(own_shares)))[has_mix[1:]],
    )
    play = routing.equilibrium, routing.price_factor
    return replace(market, contexts=contexts, equilibrium=play[0], price_factor=play[1])


def _without_levels(market: Market, requests: Requests, seed: int) -> tuple[Market, Requests]:
    """The market with the requests' common factor, and their bids at level 1 without it."""
    values = at_level_one(requests.where(showing_values(requests, market)), market)
    usual = summarise_bidders(values, market.segments, list(values.advertiser_names)).means
    return with_factor(market, values, readings_of(values, market.segments, usual), seed)


def _value_level_stated(
    engine: FeeRule, advertiser: int, vectors: np.ndarray, weights: np.ndarray
) -> float:
    """The factor on `vectors` that gives them the mean bids which a `vcg-fee` plan expects."""
    table = engine.table
    expected = table.scales[advertiser] * table.means[table.priors[advertiser]]
    return float(
        ((vectors > 0) * expected).mean(axis=0) @ weights / (vectors.mean(axis=0) @ weights)
    )


def _classes_and_scales(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(plan.engine, PositionRule):
        labels, scales = np.zeros(len(plan.qualities)), np.ones(len(plan.qualities))
    elif isinstance(plan.engine, ScalarRule):
        labels, scales = plan.engine.steps.priors, plan.engine.steps.scales
    elif isinstance(plan.engine, FeeRule):
        labels, scales = plan.engine.table.priors, plan.engine.table.scales
    else:
        labels, scales = plan.engine.tariffs.first_groups, plan.engine.tariffs.scales
    return np.unique(labels, return_inverse=True)[1], scales


def _value_level_priced_for(
    plan: Plan, advertiser: int, vectors: np.ndarray, log_guess: float, rng: np.random.Generator
) -> float:
    """The factor c on `vectors` for which this advertiser's prices were set.

    Prices that are best for values c * v take a larger share of those than of any other multiple
    of v. So c maximises revenue(c) / c, with the advertiser bidding alone. The top is flat, so the
    result is the middle of the factors that come near it.
    """
    size = _TRIAL_VECTORS
    segments = rng.choice(len(plan.segments), size, p=plan.segments.probabilities)
    alone = Requests(
        segment_names=plan.segments.names,
        # No advertiser has an empty name, so the plan takes that for a newcomer.
        advertiser_names=((*plan.names, "")[advertiser],),
        times=np.zeros(size),
        segments=segments,
        slots=np.ones(size, int),
        offsets=np.arange(size + 1),
        advertisers=np.zeros(size, int),
        qualities=np.full(size, plan.qualities[advertiser]),
        values=rng.permutation(vectors)[:size],
        traffic_times=np.zeros(size),
        traffic_segments=segments,
    )
    logs = _STEP * (round(log_guess / _STEP) + np.arange(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1))
    shares = np.zeros(len(logs))
    for step, factor in enumerate(np.exp(logs)):
        sales = run_plan(plan, replace(alone, values=alone.values * factor), rng)
        shares[step] = sales.spend.sum() / factor
    return float(np.exp(logs[shares >= _NEAR_BEST * shares.max()].mean()))
