"""Running plans on auctions whose segments and advertisers are not exactly those that they list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Mechanism, Outcomes, select
from ibpa_assets.auction.gsp import Gsp, as_played
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import places_among

if TYPE_CHECKING:
    from ibpa_assets.auction.plan import Plan

_NOT_FOR_SALE = 1e300  # a reserve that no value meets


class Part(NamedTuple):
    """A mechanism, and how to translate a market's auctions for it."""

    mechanism: Mechanism
    segments: np.ndarray  # [the market's segments] its index for each, or -1 if it has none
    advertisers: np.ndarray  # [the market's advertisers] likewise
    # [the market's segments, its segments] turns values into its values. None if they are the same.
    averaging: np.ndarray | None
    slots: int  # the most that it can fill
    contexts: np.ndarray | None = None  # [the market's contexts + 1] if its own are others

    def run(self, auctions: Auctions) -> Outcomes:
        """The mechanism's outcomes, for auctions whose segments and advertisers it all has."""
        translated = auctions._replace(
            segments=self.segments[auctions.segments],
            slots=np.minimum(auctions.slots, self.slots),
            advertisers=self.advertisers[auctions.advertisers],
            values=auctions.values if self.averaging is None else auctions.values @ self.averaging,
        )
        if self.contexts is not None:
            translated = translated._replace(contexts=self.contexts[auctions.contexts])
        return self.mechanism.run(translated)


@dataclass(frozen=True, eq=False)
class Adapter:
    """Each auction goes to the part that has its segment. If none has, it sells nothing."""

    parts: Sequence[Part]

    @cached_property
    def _takes_everything(self) -> bool:
        first = self.parts[0]
        return bool((first.segments >= 0).all() and (first.advertisers >= 0).all())

    def run(self, auctions: Auctions) -> Outcomes:
        if self._takes_everything:
            return self.parts[0].run(auctions)
        outcomes = Outcomes.blank(len(auctions.advertisers))
        for part in self.parts:
            chosen = part.segments[auctions.segments] >= 0
            bids = chosen.repeat(np.diff(auctions.offsets))
            bids &= part.advertisers[auctions.advertisers] >= 0
            if chosen.all() and bids.all():  # this part has the whole batch, so nothing is copied
                return part.run(auctions)
            outcomes.fill(bids, part.run(select(auctions, chosen, bids)))
        return outcomes


def matched_up(plan: Plan, market: Market, run: Mechanism) -> Mechanism:
    """`run`, which knows the plan's segments, advertisers and contexts, on those of the market."""
    segments = _segment_places(plan, market)
    unknown = -1 if plan.newcomer is None else plan.newcomer
    advertisers = np.array([plan.advertisers.get(a.name, unknown) for a in market.everyone])
    own, averaging = np.arange(len(plan.segments)), None
    if not np.array_equal(segments, own):
        averaging = (segments[:, None] == own).astype(float)
    slots, contexts = int(np.count_nonzero(plan.slot_effects)), _context_places(plan, market)
    return Adapter([Part(run, segments, advertisers, averaging, slots, contexts)])


def played_in(plan: Plan, market: Market) -> Gsp:
    """What the market's bidders make of a plan that is a position auction."""
    assert isinstance(plan.engine, PositionRule)
    routing = plan.contexts
    reserves = plan.engine.reserves if routing is None else routing.reserves
    by_segment = np.append(reserves, _NOT_FOR_SALE)[_segment_places(plan, market)]
    played = as_played(market, by_segment, plan.rule)
    if routing is None:
        return played
    levels = np.where(routing.branch_of == 0, routing.levels, 0.0)
    contexts = _context_places(plan, market)
    return replace(played, keeps_own=True, levels=None if contexts is None else levels[contexts])


def _segment_places(plan: Plan, market: Market) -> np.ndarray:
    return np.array([plan.segments.index.get(name, -1) for name in market.segments.names])


def _context_places(plan: Plan, market: Market) -> np.ndarray | None:
    if plan.contexts is None or market.contexts is None:
        return None
    return places_among(market.contexts.names, plan.contexts.names)
