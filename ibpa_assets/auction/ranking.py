"""The steps that every position auction shares: ranking bids, and splitting slots into layers.

See "Slot Allocations" and "Payments" in the paper's section "Marginal Revenue Approach".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import TIE, Auctions, are_rivals
from ibpa_assets.core.compiled import inlined, strict

NOBODY = -1  # in place of a bid's index, where a layer has no rival
_PARTS = 8  # into which each round of a search cuts its range
_NEXT_BELOW = 1 - 2**-53  # times a positive number, it gives the next smaller one that exists


@strict
def times(weight: float, slope: float) -> float:
    """The product behind every score. Reordering it would turn ties into wins and losses."""
    return weight * slope


@inlined
def beats(score: float, tie: float, rival_score: float, rival_tie: float) -> bool:
    """Whether a bid ranks above a rival. Equal scores are decided by the tie draws."""
    return (score > rival_score) | ((score == rival_score) & (tie > rival_tie))


@inlined
def rank(
    scores: np.ndarray, uniforms: np.ndarray, first: int, end: int, most: int, order: np.ndarray
) -> int:
    """Put the best `most` bids with a positive score in `order`, and return how many there are.

    It sorts the bids from `first` up to `end` by insertion, which is quickest for so few.
    """
    size = 0
    for bid in range(first, end):
        score, tie = scores[bid], uniforms[bid, TIE]
        if score > 0:
            place = size
            while place > 0 and beats(
                score, tie, scores[order[place - 1]], uniforms[order[place - 1], TIE]
            ):
                order[place] = order[place - 1]
                place -= 1
            order[place] = bid
            size = min(size + 1, most)
    return size


def rank_space(slot_effects: np.ndarray) -> np.ndarray:
    """An `order` with room for the winners, the best loser and the bid being placed."""
    return np.empty(len(slot_effects) + 2, np.int64)


class Ranking(NamedTuple):
    """Workspace for a rule that prices each winner by the bids below it.

    Where all bids are rivals, the two are one array.
    """

    order: np.ndarray  # one auction's bids, best first
    line: np.ndarray  # the same from one winner down, without its advertiser's other ads

    @classmethod
    def of(cls, slot_effects: np.ndarray, auctions: Auctions) -> Ranking:
        line = rank_space(slot_effects)
        if len(auctions.owners) == 0:
            return cls(line, line)
        return cls(np.empty(np.diff(auctions.offsets).max() + 1, np.int64), line)


@inlined
def rank_auction(scores: np.ndarray, auctions: Auctions, auction: int, ranking: Ranking) -> int:
    """Fill `ranking.order` with the winners and all who may price them, and return how many.

    That is one more than the slots, unless a winner's own ads may stand between it and its rivals.
    """
    first, end = auctions.offsets[auction], auctions.offsets[auction + 1]
    most = end - first if len(auctions.owners) else auctions.slots[auction] + 1
    return rank(scores, auctions.uniforms, first, end, most, ranking.order)


@inlined
def line_up(auctions: Auctions, ranking: Ranking, slot: int, ranked: int, slots: int) -> int:
    """Fill `ranking.line` from `slot` on with that slot's winner and its rivals. Returns its end.

    An ad that ranks m-th among its advertiser's then faces, for layer k, the (k - m + 1)-th best
    ad of the other advertisers. That is Vickrey's rule for several units.
    """
    if len(auctions.owners) == 0:
        return ranked
    winner, end = ranking.order[slot], slot + 1
    ranking.line[slot] = winner
    for place in range(slot + 1, ranked):
        if end <= slots and are_rivals(auctions, winner, ranking.order[place]):
            ranking.line[end] = ranking.order[place]
            end += 1
    return end


@inlined
def rival_for(layer: int, order: np.ndarray, ranked: int) -> int:
    """The bid that a winner must beat to hold a layer: the one ranked just below that slot."""
    return order[layer + 1] if layer + 1 < ranked else NOBODY


@inlined
def score_of(scores: np.ndarray, rival: int) -> float:
    """A rival's score, which is 0 for `NOBODY`."""
    return 0.0 if rival == NOBODY else scores[rival]


@inlined
def layer_height(slot_effects: np.ndarray, layer: int, slots: int, ranked: int) -> float:
    """The paper's Delta_j = a_j - a_{j+1}: what slot `layer` adds to the next one's effect.

    The layers below the last ranked bid all have the same price, so they count as one.
    """
    if layer + 1 < min(slots, ranked):
        return slot_effects[layer] - slot_effects[layer + 1]
    return slot_effects[layer]


@inlined
def last_above(falling: np.ndarray, rows: tuple[int, int], weight: float, limit: float) -> int:
    """The last of the range `rows` where weight * `falling` > `limit`, or the row before it."""
    # Each round counts among eight parts, with no branch that a processor could not predict.
    row, last, stride = rows[0] - 1, rows[1] - 1, rows[1] - rows[0] + 1
    while stride > 1:
        stride, passed = (stride + _PARTS - 1) // _PARTS, 0
        for part in range(1, _PARTS):
            passed += times(weight, falling[np.uint64(min(row + part * stride, last))]) > limit
        row = min(row + passed * stride, last)
    return row


@inlined
def critical_row(
    slopes: np.ndarray,
    rows: tuple[int, int],
    weight: float,
    scores: np.ndarray,
    uniforms: np.ndarray,
    bid: int,
    rival: int,
) -> int:
    """The loosest of the range `rows` at which a winner would still outrank `rival`.

    This is the paper's critical quantile: the largest q with weight * curve'(q) >= the rival's
    score. With no rival it is the last row, whose marginal revenue is still positive. If no row
    outranks the rival, it is the one before the range.

    Args:
        slopes: Marginal revenue at each row, falling within the range.
        weight: What turns a slope into this bid's score.
    """
    if rival == NOBODY:
        return rows[1] - 1
    wins_ties = uniforms[bid, TIE] > uniforms[rival, TIE]
    to_beat = times(scores[rival], _NEXT_BELOW if wins_ties else 1.0)
    return last_above(slopes, rows, weight, to_beat)
