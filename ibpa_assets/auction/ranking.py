"""The steps that every position auction shares: ranking bids, and splitting slots into layers.

See "Slot Allocations" and "Payments" in the paper's section "Marginal Revenue Approach".
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction.batch import TIE
from ibpa_assets.core.compiled import inlined, strict

NOBODY = -1  # in place of a bid's index, where a layer has no rival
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


@inlined
def rival_for(layer: int, order: np.ndarray, ranked: int) -> int:
    """The bid that a winner must beat to hold a layer: the one ranked just below that slot."""
    return order[layer + 1] if layer + 1 < ranked else NOBODY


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
    # Halving without a branch on the comparison, which a processor could not predict.
    row, size = rows[0] - 1, rows[1] - rows[0] + 1
    while size > 1:
        half = size >> 1
        row += half * (times(weight, falling[np.uint64(row + half)]) > limit)
        size -= half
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
    score. With no rival it is the last row, whose marginal revenue is still positive.

    Args:
        slopes: Marginal revenue at each row, falling within the range.
        weight: What turns a slope into this bid's score.
    """
    first, end = rows
    if rival == NOBODY:
        return end - 1
    wins_ties = uniforms[bid, TIE] > uniforms[rival, TIE]
    to_beat = times(scores[rival], _NEXT_BELOW if wins_ties else 1.0)
    row = last_above(slopes, rows, weight, to_beat)
    return max(row, first)  # only equal tie draws can leave a winner that beats nobody
