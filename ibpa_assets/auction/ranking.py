"""The steps that every position auction shares: ranking bids, and splitting slots into layers."""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction.batch import TIE
from ibpa_assets.compiled import inlined, strict


@strict
def times(weight: float, slope: float) -> float:
    """The product behind every score. Reordering it would turn ties into wins and losses."""
    return weight * slope


@inlined
def beats(score: float, tie: float, rival_score: float, rival_tie: float) -> bool:
    return (score > rival_score) | ((score == rival_score) & (tie > rival_tie))


@inlined
def rank(
    scores: np.ndarray, uniforms: np.ndarray, first: int, end: int, most: int, order: np.ndarray
) -> int:
    """Put the best `most` bids with a positive score in `order`, and return how many there are."""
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
def layer_height(slot_effects: np.ndarray, layer: int, slots: int, ranked: int) -> float:
    """What slot `layer` adds to the next one. Layers with nobody below them count as one."""
    if layer + 1 < min(slots, ranked):
        return slot_effects[layer] - slot_effects[layer + 1]
    return slot_effects[layer]


@inlined
def loosest_beating(
    slopes: np.ndarray,
    first: int,
    end: int,
    weight: float,
    tie: float,
    rival_score: float,
    rival_tie: float,
) -> int:
    """The last row from `first` whose score beats the rival's, or the row before `first`."""
    # Halving without a branch on the comparison, which a processor could not predict.
    row, size = first - 1, end - first + 1
    while size > 1:
        half = size >> 1
        score = times(weight, slopes[np.uint64(row + half)])
        row += half * beats(score, tie, rival_score, rival_tie)
        size -= half
    return row


@inlined
def loosest_offer(
    slopes: np.ndarray,
    first: int,
    end: int,
    weight: float,
    scores: np.ndarray,
    uniforms: np.ndarray,
    bid: int,
    rival: int,
) -> int:
    """The row that a winner is offered for the layer that `rival` guards. -1 is nobody."""
    if rival < 0:
        return end - 1
    tie, rival_tie = uniforms[bid, TIE], uniforms[rival, TIE]
    row = loosest_beating(slopes, first, end, weight, tie, scores[rival], rival_tie)
    return max(row, first)  # only equal tie draws can leave a winner that beats nobody
