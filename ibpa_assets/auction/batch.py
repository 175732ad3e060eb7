"""Many auctions as flat arrays, and what a mechanism makes of them."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ibpa_assets.core.compiled import inlined
from ibpa_assets.market import Segments

# The columns of `Auctions.uniforms`: all the randomness that any rule uses for one bid. They draw
# its quantile within its level, break ties, settle a menu's lotteries, and decide whether a winner
# who keeps only a part of its slot is shown.
QUANTILE, TIE, LOTTERY, SHOW = range(4)
DRAWS = 4
_NONE = np.zeros(0, np.int64)


class Auctions(NamedTuple):
    """Auction i has the bids `offsets[i]` to `offsets[i + 1]`. Money is per click."""

    offsets: np.ndarray  # [auctions + 1]
    segments: np.ndarray  # [auctions]
    slots: np.ndarray  # [auctions] never more than have a positive effect
    reserves: np.ndarray  # [auctions] each one's own, which only position auctions read
    advertisers: np.ndarray  # [bids]
    qualities: np.ndarray  # [bids]
    values: np.ndarray  # [bids, segments] also the bids, since every rule is run on true values
    uniforms: np.ndarray  # [bids, DRAWS]
    contexts: np.ndarray = _NONE  # [auctions] -1 for an unseen one; empty in a market that has none
    owners: np.ndarray = _NONE  # [bids] equal for one advertiser's ads; empty if all are rivals


@inlined
def are_rivals(auctions: Auctions, bid: int, other: int) -> bool:
    """Whether two bids of one auction belong to different advertisers.

    `advertisers` cannot tell: all newcomers have one index, and a market file's advertiser stands
    for a kind of bidder.
    """
    if len(auctions.owners) == 0:
        return bid != other
    return bool(auctions.owners[bid] != auctions.owners[other])


@inlined
def value_row(values: np.ndarray, bid: int) -> int:
    """A bid's row of `Auctions.values`. If there is only one row, every bid has it."""
    return min(bid, len(values) - 1)


class Outcomes(NamedTuple):
    """What became of each bid. Every field has shape [bids]."""

    slots: np.ndarray  # from 1, or 0 for none
    shown: np.ndarray  # the chance of being shown in that slot
    prices: np.ndarray  # per click
    scores: np.ndarray  # what bids were ranked by; 0 if it could not win
    quantiles: np.ndarray  # the place on the revenue curve; GSP has none

    @classmethod
    def blank(cls, bids: int) -> Outcomes:
        return cls(np.zeros(bids, np.int64), *np.zeros((4, bids)))

    def fill(self, bids: np.ndarray, part: Outcomes) -> None:
        """Take in the outcomes of the bids in a mask."""
        rows = np.flatnonzero(bids)
        for whole, column in zip(self, part, strict=True):
            whole[rows] = column


class _Seller(Protocol):
    """A market or a plan."""

    @property
    def segments(self) -> Segments: ...
    @property
    def slot_effects(self) -> np.ndarray: ...


class Inventory(NamedTuple):
    """What is for sale."""

    probabilities: np.ndarray  # [segments]
    click_effects: np.ndarray  # [segments]
    slot_effects: np.ndarray  # [slots]
    rough_probabilities: np.ndarray  # [segments] in single precision, for quick first tests

    @classmethod
    def of(cls, market: _Seller) -> Inventory:
        segments = market.segments
        rough = segments.probabilities.astype(np.float32)
        return cls(segments.probabilities, segments.click_effects, market.slot_effects, rough)


class Mechanism(Protocol):
    """Anything that the simulator can run."""

    def run(self, auctions: Auctions) -> Outcomes: ...


def select(auctions: Auctions, chosen: np.ndarray, bids: np.ndarray) -> Auctions:
    """The auctions in the mask `chosen`. The mask `bids` keeps some or all of their bids."""
    kept_before = np.append(0, np.cumsum(bids))[auctions.offsets]
    places, rows = np.flatnonzero(chosen), np.flatnonzero(bids)  # quicker to take than masks
    return Auctions(
        offsets=np.append(0, np.cumsum(np.diff(kept_before)[places])),
        segments=auctions.segments[places],
        slots=auctions.slots[places],
        reserves=auctions.reserves[places],
        advertisers=auctions.advertisers[rows],
        qualities=auctions.qualities[rows],
        values=auctions.values.take(rows, axis=0),
        uniforms=auctions.uniforms.take(rows, axis=0),
        contexts=auctions.contexts[places] if len(auctions.contexts) else _NONE,
        owners=auctions.owners[rows] if len(auctions.owners) else _NONE,
    )
