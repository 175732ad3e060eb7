"""Many auctions as flat arrays, and what a mechanism makes of them."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ibpa_assets.market import Market

# The columns of `Auctions.uniforms`: all the randomness that any rule uses for one bid.
QUANTILE, TIE, LOTTERY, SHOW = range(4)
DRAWS = 4


class Auctions(NamedTuple):
    """Auction i has the bids `offsets[i]` to `offsets[i + 1]`. Money is per click."""

    offsets: np.ndarray  # [auctions + 1]
    segments: np.ndarray  # [auctions]
    slots: np.ndarray  # [auctions] never more than have a positive effect
    reserves: np.ndarray  # [auctions] today's reserve, which only the logged GSP uses
    advertisers: np.ndarray  # [bids]
    qualities: np.ndarray  # [bids]
    values: np.ndarray  # [bids, segments]
    uniforms: np.ndarray  # [bids, DRAWS]


class Outcomes(NamedTuple):
    """For each bid: its slot (0 for none), its chance of being shown there, and its price."""

    slots: np.ndarray
    shown: np.ndarray
    prices: np.ndarray  # per click
    scores: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def blank(cls, bids: int) -> Outcomes:
        return cls(np.zeros(bids, np.int64), *np.zeros((4, bids)))


class Inventory(NamedTuple):
    """What is for sale."""

    probabilities: np.ndarray
    click_effects: np.ndarray
    slot_effects: np.ndarray

    @classmethod
    def of(cls, market: Market) -> Inventory:
        segments = market.segments
        return cls(segments.probabilities, segments.click_effects, market.slot_effects)


class Mechanism(Protocol):
    def run(self, auctions: Auctions) -> Outcomes: ...


def select(auctions: Auctions, chosen: np.ndarray, bids: np.ndarray) -> Auctions:
    """The auctions in the mask `chosen`. The mask `bids` keeps some or all of their bids."""
    before = np.append(0, np.cumsum(bids))[auctions.offsets]
    return Auctions(
        np.append(0, np.cumsum(np.diff(before)[chosen])),
        *(column[chosen] for column in auctions[1:4]),
        *(column[bids] for column in auctions[4:]),
    )
