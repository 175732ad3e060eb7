"""The bidders on trial, and their rivals as they see them.

A *panel* is a set of bidders who face the same draws of rivals, and is one task for a worker. A
bidder sees the common factor, so a panel's bidders and rivals all have one level of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import Auctions
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.entry_fee import FeeRule
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.incentives.branches import Branch
from ibpa_assets.incentives.trials import Bidder
from ibpa_assets.market import Counts, Market
from ibpa_assets.market.sampling import ValueSampler

_POPULATION_PANELS, _PANELS = 4, 8  # where all bidders expect the same rivals, and elsewhere
_FEWEST_AUCTIONS, _MOST_BATCHES = 50, 16  # in one sample; the second bounds memory
# Under `VCG-fee` each trial settles the whole auction again, so it gets this many times fewer.
_FEE_COST = 8
# Where nobody meets itself, a panel's advertisers are no rivals. Together they have at most this
# share of the bids, unless one alone has more.
_MOST_ABSENT = 0.03
_OTHER_MARKET = "the plan was made for other segments or advertisers than these"


@dataclass(frozen=True, eq=False)
class Rivals:
    """Draws auctions as a bidder on trial sees them. Panels that expect the same share one.

    Attributes:
        number: Names their random numbers.
        in_plan: The plan's index for each of the sampler's advertisers.
        place: The bid that the bidder replaces: its own on a roster, or else the first.
        level: What their values are multiplied by.
    """

    number: int
    sampler: AuctionSampler
    in_plan: np.ndarray
    place: int
    level: float

    def auctions(self, size: int, rng: np.random.Generator) -> Auctions:
        """About `size` auctions. Their first bid is left to be set."""
        size = max(min(size, _MOST_BATCHES * self.sampler.batch_size), _FEWEST_AUCTIONS)
        drawn = self.sampler.draw(size, rng)
        drawn.advertisers[:] = self.in_plan[drawn.advertisers]
        drawn.values[:] *= self.level
        if self.place:
            first = drawn.offsets[:-1]
            for column in (drawn.advertisers, drawn.qualities, drawn.values):
                column[first + self.place] = column[first]
        return drawn


@dataclass(frozen=True, eq=False)
class Panel:
    """`second_values` [bidders, segments] are another draw for each bidder, for a second ad."""

    plan: Plan
    bidders: list[Bidder]
    second_values: np.ndarray
    rivals: Rivals
    number: int
    draws: int  # on which a lie is scored
    seed: int

    def generator(self) -> np.random.Generator:
        return generator(self.seed, Stream.AUDIT_RIVALS, self.number)


def draw_panels(
    branch: Branch, competitors: Market | None, types: int, draws: int, seed: int
) -> list[Panel]:
    """At least `types` bidders, in panels of equal size. On a roster a panel is one advertiser."""
    plan, market = branch.plan, branch.market
    rival_market = competitors.without_contexts() if competitors else market
    if not market.segments.names == rival_market.segments.names == plan.segments.names:
        raise InputError(_OTHER_MARKET)
    if types < 1 or draws < 100:
        raise InputError("an audit needs at least 1 type and 100 draws")
    factor = max(market.common_factor, rival_market.common_factor)
    avoids_itself = bool(rival_market.distinct and rival_market.bidders)
    all_alike = not (factor or avoids_itself)
    count, advertisers = _POPULATION_PANELS if all_alike else _PANELS, len(market.advertisers)
    if not market.bidders:  # as many for each advertiser, where there are few enough
        count = _PANELS // advertisers * advertisers or _PANELS
    count, rng = min(count, types), generator(seed, Stream.AUDIT_TYPES)
    members = _members(market, count, avoids_itself, rng)
    if not all_alike:  # as many in all
        draws = draws * _POPULATION_PANELS // max(count, _POPULATION_PANELS)
    if isinstance(plan.engine, FeeRule):
        draws //= _FEE_COST

    panels, shared = [], dict[int, Rivals]()
    for number, (own, deviation) in enumerate(zip(members, _normal_strata(count), strict=True)):
        level = branch.level * math.exp(factor * deviation)
        bidders, again = _bidders(plan, own, math.ceil(types / count), level, rng)
        seen = _as_seen(rival_market, deviation if factor else None)
        if avoids_itself:
            seen = _without(seen, own)
        in_plan = _indices_in(plan, seen)
        place = 0 if seen.bidders else int(np.argmax(in_plan == bidders[0].advertiser))
        key = place if all_alike else number
        if key not in shared:
            shared[key] = Rivals(key, AuctionSampler(seen), in_plan, place, level)
        panels.append(Panel(plan, bidders, again, shared[key], number, draws, seed))
    return panels


def _normal_strata(count: int) -> np.ndarray:
    """Equally likely points that have the mean and the variance of a standard normal."""
    from scipy.special import ndtri

    points = ndtri((np.arange(count) + 0.5) / count)
    return points / (points.std() or 1.0)


def _members(market: Market, count: int, few: bool, rng: np.random.Generator) -> list[Market]:
    """For each panel, the population of the advertisers that its bidders are drawn from."""
    population = replace(
        market, bidders=market.bidder_counts, common_factor=0.0, distinct=False, readings={}
    )
    if market.bidders and not few:
        return [population] * count
    if market.bidders:
        # Evenly spaced among the bids, so that each large advertiser has its share of the panels.
        by_size = np.argsort(-market.shares, kind="stable")
        places = (np.arange(count) + rng.random()) / count
        leaders = by_size[np.searchsorted(np.cumsum(market.shares[by_size])[:-1], places)]
        groups = [_with_its_like(market, by_size, leader) for leader in rng.permutation(leaders)]
    else:
        groups = list(np.resize(rng.permutation(len(market.advertisers)), count)[:, None])
    return [
        replace(population, advertisers=tuple(market.advertisers[a] for a in group))
        for group in groups
    ]


def _with_its_like(market: Market, by_size: np.ndarray, leader: int) -> np.ndarray:
    """An advertiser and the next smaller ones, as many as can be absent at once."""
    smaller = by_size[np.argmax(by_size == leader) :]
    return smaller[: max(int(np.searchsorted(np.cumsum(market.shares[smaller]), _MOST_ABSENT)), 1)]


def _bidders(
    plan: Plan, members: Market, size: int, level: float, rng: np.random.Generator
) -> tuple[list[Bidder], np.ndarray]:
    """Also their second values."""
    drawn = AuctionSampler(replace(members, bidders=Counts.of({size: 1.0}))).draw(1, rng)
    priors, scales = members.prior_index[drawn.advertisers], members.scales[drawn.advertisers]
    again = ValueSampler(members.priors).at(priors, scales, rng.random(drawn.values.shape))
    in_plan = _indices_in(plan, members)[drawn.advertisers]
    return list(map(Bidder, in_plan, drawn.qualities, level * drawn.values)), level * again


def _as_seen(market: Market, deviation: float | None) -> Market:
    """At level 1, with the number of bidders that one of them expects.

    A bidder is likelier to find itself in a crowded auction. With the factor at z deviations, and
    a normal correlation r between it and that number, the chance of n or fewer is
    Phi((Phi^-1(F(n)) - r z) / sqrt(1 - r^2)).
    """
    from scipy.special import ndtr, ndtri

    counts, link = market.bidders, market.factor_with_bidders
    if counts:
        chances = counts.probabilities
        if deviation is not None and link:
            edges = ndtri(np.minimum(np.cumsum(chances[:-1]), 1)) - link * deviation
            chances = np.diff(ndtr(edges / math.sqrt(1 - link**2)), prepend=0, append=1)
        counts = Counts(counts.values, counts.values * chances)
    return replace(market, bidders=counts, common_factor=0.0, readings={})


def _without(market: Market, members: Market) -> Market:
    """The population without a panel's advertisers, if that leaves any."""
    others = tuple(a for a in market.advertisers if a.name not in members.advertiser_index)
    return replace(market, advertisers=others) if others else market


def _indices_in(plan: Plan, market: Market) -> np.ndarray:
    """The plan's index for each of the market's advertisers."""
    indices = [plan.advertisers.get(each.name, plan.newcomer) for each in market.advertisers]
    if None in indices:
        raise InputError(_OTHER_MARKET)
    return np.array(indices)
