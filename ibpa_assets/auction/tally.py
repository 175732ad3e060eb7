"""What outcomes are worth: the one definition of clicks, spend and advertiser utility.

A bid with quality score q and value v, which wins slot s in segment t at the price p and is shown
with chance x, gets

    clicks  = x * slot_effects[s] * q * click_effects[t]
    spend   = clicks * p
    utility = clicks * (v - p)

Values and prices are money per click, so spend and utility are money per auction. The publisher's
revenue is the sum of spend. Showings and clicks count at their expectations, which is less noisy
than drawing them.
"""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, Outcomes, value_row
from ibpa_assets.core.compiled import inlined, lean_kernel

Amount = TypeVar("Amount", float, np.ndarray)


class Tally(NamedTuple, Generic[Amount]):
    """Numbers for one bid, or arrays for many bids or auctions."""

    clicks: Amount
    spend: Amount
    utility: Amount
    withheld: Amount  # clicks won but not shown


@inlined
def tally_winner(
    inventory: Inventory, auctions: Auctions, outcomes: Outcomes, segment: int, bid: int
) -> Tally[float]:
    """For a bid that has a slot, in an auction of this segment."""
    won = inventory.slot_effects[outcomes.slots[bid] - 1] * auctions.qualities[bid]
    won *= inventory.click_effects[segment]
    clicks, price = won * outcomes.shown[bid], outcomes.prices[bid]
    value = auctions.values[value_row(auctions.values, bid), segment]
    return Tally(clicks, clicks * price, clicks * (value - price), won * (1 - outcomes.shown[bid]))


def tally_auctions(
    inventory: Inventory, auctions: Auctions, outcomes: Outcomes
) -> Tally[np.ndarray]:
    """Each auction's sum over its bids. Shape [auctions]."""
    starts, ends = auctions.offsets[:-1], auctions.offsets[1:]
    return _tally_ranges(inventory, auctions, outcomes, auctions.segments, starts, ends)


def tally_first_bids(
    inventory: Inventory, auctions: Auctions, outcomes: Outcomes
) -> Tally[np.ndarray]:
    """Each auction's first bid, if it has any. Shape [auctions]."""
    starts = auctions.offsets[:-1]
    ends = np.minimum(starts + 1, auctions.offsets[1:])
    return _tally_ranges(inventory, auctions, outcomes, auctions.segments, starts, ends)


def tally_bids(inventory: Inventory, auctions: Auctions, outcomes: Outcomes) -> Tally[np.ndarray]:
    """Each bid. Shape [bids]."""
    segments = auctions.segments.repeat(np.diff(auctions.offsets))
    bids = np.arange(len(segments))
    return _tally_ranges(inventory, auctions, outcomes, segments, bids, bids + 1)


def _tally_ranges(
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    segments: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
) -> Tally[np.ndarray]:
    """Entry i sums the bids from `starts[i]` up to `ends[i]`, which are in `segments[i]`."""
    sums = Tally(*np.zeros((len(Tally._fields), len(segments))))
    _add_ranges(inventory, auctions, outcomes, segments, starts, ends, sums)
    return sums


@lean_kernel
def _add_ranges(
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    segments: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    sums: Tally[np.ndarray],
) -> None:
    for i in range(len(segments)):
        for bid in range(starts[i], ends[i]):
            if outcomes.slots[bid]:
                winner = tally_winner(inventory, auctions, outcomes, segments[i], bid)
                sums.clicks[i] += winner.clicks
                sums.spend[i] += winner.spend
                sums.utility[i] += winner.utility
                sums.withheld[i] += winner.withheld
