"""One bidder's bid tried against many draws of its rivals, by the plan's own kernel.

In every auction here, the first bid is the one on trial.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import DRAWS, Auctions, Inventory, Outcomes, select
from ibpa_assets.auction.entry_fee import FeeRule
from ibpa_assets.auction.ranking import layer_height, rank, rank_space
from ibpa_assets.auction.tally import Tally, tally_first_bids
from ibpa_assets.core.compiled import lean_kernel
from ibpa_assets.core.searching import last_at_most


class Bidder(NamedTuple):
    advertiser: int  # its index in the plan
    quality: float
    values: np.ndarray  # [segments] per click


class Trials:
    """Auctions in which the rivals' scores are settled, and the first bid can be played again."""

    def __init__(self, plan: Plan, auctions: Auctions, rng: np.random.Generator) -> None:
        outcomes, self._rows = _scored(plan, auctions), auctions.offsets[:-1]
        if not isinstance(plan.engine, FeeRule):  # whose offer rests on all of every rival's bid
            auctions, outcomes = _contenders(plan, auctions, outcomes)
            self._rows = self._rows[:1]
        self._plan, self._auctions, self._outcomes, self._rng = plan, auctions, outcomes, rng
        self._on_trial, self._inventory = auctions.offsets[:-1], Inventory.of(plan)

    def __len__(self) -> int:
        return len(self._on_trial)

    def play(self, bidder: Bidder, bid: np.ndarray) -> Tally[np.ndarray]:
        """What the bidder really gets when it reports `bid` [segments] in every auction."""
        auctions, on_trial, outcomes = self._auctions, self._on_trial, self._outcomes
        auctions.advertisers[on_trial] = bidder.advertiser
        auctions.qualities[on_trial] = bidder.quality
        auctions.values[self._rows] = bid
        self._plan.rerun_first(auctions, outcomes)
        auctions.values[self._rows] = bidder.values  # which its utility is at, whatever it bid
        return tally_first_bids(self._inventory, auctions, outcomes)

    def redraw(self) -> None:
        """New randomness for the bid on trial, so that each bidder has its own."""
        self._auctions.uniforms[self._on_trial] = self._rng.random((len(self), DRAWS))


def _contenders(plan: Plan, auctions: Auctions, outcomes: Outcomes) -> tuple[Auctions, Outcomes]:
    """Without the rivals who would win no slot even if the bidder were absent."""
    matters = np.zeros(len(auctions.advertisers), bool)
    _mark_contenders(auctions, outcomes.scores, matters, rank_space(plan.slot_effects))
    # No rival's values are read again, so the bid on trial can be the batch's only row.
    without_values = auctions._replace(values=auctions.values[:, :0])
    contenders = select(without_values, np.ones(len(auctions.slots), bool), matters)
    contenders = contenders._replace(values=np.empty((1, len(plan.segments))))
    return contenders, Outcomes(*(column[matters] for column in outcomes))


def _scored(plan: Plan, auctions: Auctions) -> Outcomes:
    """Every bid's score. With no slots on sale, the kernel spends no time on prices."""
    return plan.run(auctions._replace(slots=np.zeros_like(auctions.slots)))


@lean_kernel
def _mark_contenders(
    auctions: Auctions, scores: np.ndarray, matters: np.ndarray, order: np.ndarray
) -> None:
    """Mark each auction's first bid, and as many of its best rivals as it has slots."""
    for i in range(len(auctions.slots)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        matters[first] = True
        for place in range(
            rank(scores, auctions.uniforms, first + 1, end, auctions.slots[i], order)
        ):
            matters[order[place]] = True


class Opposition(NamedTuple):
    """In each segment, how much slot effect a score wins from a sample of rivals, on average.

    To win layer j a bid must beat the j-th best rival. Each segment has a rising list of those
    rivals' scores.
    """

    thresholds: np.ndarray  # every segment's list in turn. Each starts below any score.
    won: np.ndarray  # the mean height of the layers up to and including each threshold
    starts: np.ndarray  # [segments + 1] where each list starts

    @classmethod
    def of(cls, plan: Plan, auctions: Auctions) -> Opposition:
        """From these auctions' rivals, as if each were in every segment in turn."""
        size, order = len(auctions.slots), rank_space(plan.slot_effects)
        to_beat, heights = np.empty((2, len(auctions.advertisers)))
        thresholds, won = [], []
        for segment in range(len(plan.segments)):
            scores = _scored(plan, auctions._replace(segments=np.full(size, segment))).scores
            layers = _list_layers(auctions, scores, plan.slot_effects, order, to_beat, heights)
            distinct, place = np.unique(to_beat[:layers], return_inverse=True)
            thresholds.append(np.append(-1.0, distinct))
            won.append(np.append(0.0, np.bincount(place, heights[:layers]).cumsum() / size))
        starts = np.cumsum([0, *map(len, thresholds)])
        return cls(np.concatenate(thresholds), np.concatenate(won), starts)

    def offers(self, scores: np.ndarray) -> np.ndarray:
        """For falling scores, how much each is the last to win. Shape [segments, scores]."""
        won = np.zeros((len(self.starts) - 1, len(scores) + 1))
        _fill_won(self, scores, won)
        return won[:, :-1] - won[:, 1:]


@lean_kernel
def _fill_won(opposition: Opposition, scores: np.ndarray, won: np.ndarray) -> None:
    """What each score wins in each segment. A tie is won half the time."""
    for t in range(len(won)):
        first, last = opposition.starts[t], opposition.starts[t + 1] - 1
        for k in range(len(scores)):
            last = last_at_most(opposition.thresholds, first, last, scores[k])
            beaten = last - (opposition.thresholds[last] == scores[k])
            won[t, k] = (opposition.won[beaten] + opposition.won[last]) / 2


@lean_kernel
def _list_layers(
    auctions: Auctions,
    scores: np.ndarray,
    slot_effects: np.ndarray,
    order: np.ndarray,
    to_beat: np.ndarray,
    heights: np.ndarray,
) -> int:
    """List each layer's height and the score that the first bid must beat. Returns how many."""
    count = 0
    for i in range(len(auctions.slots)):
        first, end, slots = auctions.offsets[i], auctions.offsets[i + 1], auctions.slots[i]
        rivals = rank(scores, auctions.uniforms, first + 1, end, slots, order)
        for layer in range(min(rivals + 1, slots)):
            to_beat[count] = scores[order[layer]] if layer < rivals else 0.0
            heights[count] = layer_height(slot_effects, layer, slots, rivals + 1)
            count += 1
    return count
