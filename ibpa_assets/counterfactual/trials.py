"""One bidder's bid tried against many draws of its rivals, by the plan's own kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.auction.ranking import layer_height, rank
from ibpa_assets.compiled import kernel


class Bidder(NamedTuple):
    advertiser: int
    quality: float
    values: np.ndarray


class Result(NamedTuple):
    """For each draw of the rivals."""

    utility: np.ndarray
    spend: np.ndarray
    clicks: np.ndarray
    withheld: np.ndarray


class Trials:
    """Auctions in which the first bid is the one on trial."""

    def __init__(self, plan: Plan, auctions: Auctions, rng: np.random.Generator) -> None:
        self._plan, self._auctions, self._rng = plan, auctions, rng
        self._own, self._out = auctions.offsets[:-1], plan.run(auctions)
        self._click_effects = plan.segments.click_effects[auctions.segments]

    def __len__(self) -> int:
        return len(self._own)

    def play(self, bidder: Bidder, bid: np.ndarray) -> Result:
        auctions, own, out = self._auctions, self._own, self._out
        auctions.advertisers[own], auctions.qualities[own] = bidder.advertiser, bidder.quality
        auctions.values[own] = bid
        self._plan.rerun_first(auctions, out)
        won = np.append(0.0, self._plan.slot_effects)[out.slots[own]]
        won *= self._click_effects * bidder.quality
        clicks, prices = won * out.shown[own], out.prices[own]
        utility = clicks * (bidder.values[auctions.segments] - prices)
        return Result(utility, clicks * prices, clicks, won - clicks)

    def redraw(self) -> None:
        """New randomness for the bid on trial, so that each bidder has its own."""
        self._auctions.uniforms[self._own] = self._rng.random((len(self._own), DRAWS))


class Opposition:
    """In each segment, how much slot effect a score wins from the rivals in these auctions."""

    def __init__(self, plan: Plan, auctions: Auctions) -> None:
        size, segments = len(auctions.slots), len(plan.segments)
        self._guards, heights = np.zeros((2, segments, len(auctions.advertisers)))
        for t in range(segments):
            unsold = auctions._replace(segments=np.full(size, t), slots=np.zeros(size, np.int64))
            scores = plan.run(unsold).scores
            _list_layers(auctions, scores, plan.slot_effects, self._guards[t], heights[t])
        order = np.argsort(self._guards)
        self._guards = np.take_along_axis(self._guards, order, axis=1)
        self._won = np.pad(np.take_along_axis(heights, order, axis=1), ((0, 0), (1, 0)))
        self._won = self._won.cumsum(axis=1) / size

    def offers(self, scores: np.ndarray) -> np.ndarray:
        """For falling scores, how much each is the last to win, as [scores, segments]."""
        return -np.diff(_won_at(self._guards, self._won, scores), axis=0, append=0)


@kernel
def _list_layers(
    auctions: Auctions,
    scores: np.ndarray,
    slot_effects: np.ndarray,
    guards: np.ndarray,
    heights: np.ndarray,
) -> None:
    """The score that guards each layer against the first bid, and the layer's height."""
    order, found = np.empty(len(slot_effects) + 1, np.int64), 0
    for i in range(len(auctions.slots)):
        first, end, slots = auctions.offsets[i], auctions.offsets[i + 1], auctions.slots[i]
        rivals = rank(scores, auctions.uniforms, first + 1, end, slots, order)
        for layer in range(min(rivals + 1, slots)):
            guards[found] = scores[order[layer]] if layer < rivals else 0.0
            heights[found] = layer_height(slot_effects, layer, slots, rivals + 1)
            found += 1


@kernel
def _won_at(guards: np.ndarray, won: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A tie is won half the time."""
    result = np.zeros((len(scores), len(guards)))
    for t in range(len(guards)):
        below, through = guards.shape[1], guards.shape[1]
        for k in range(len(scores)):
            while through > 0 and guards[t, through - 1] > scores[k]:
                through -= 1
            while below > 0 and guards[t, below - 1] >= scores[k]:
                below -= 1
            result[k, t] = (won[t, below] + won[t, through]) / 2
    return result
