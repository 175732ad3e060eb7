"""Whether bidders seem to have seen each other's bids, as the envy-free rules assume."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.replay import replay

# Only the top slots' effects are known well enough to test, and only where they clearly differ.
_TESTED_SLOTS, _LEAST_DROP = 5, 0.03
_TOLERANCE = 0.05  # of an incremental cost, for error in the slot effects
# Logs pass if they break the conditions a quarter as often as shuffled bids do, or less. It takes
# ten breaks among the shuffled bids to tell.
_OF_CHANCE, _FEWEST_BREAKS = 0.25, 10


class EnvyTest(NamedTuple):
    """Of the `auctions` that could break the envy-free conditions, how many did.

    `broken_by_chance` is the same count after shuffling bids between a segment's auctions, which
    is how often bidders who cannot see their rivals would break them.
    """

    auctions: int
    broken: int
    broken_by_chance: int

    @property
    def envy_free_share(self) -> float | None:
        return 1 - self.broken / self.auctions if self.auctions else None

    @property
    def passed(self) -> bool:
        can_tell = self.broken_by_chance >= _FEWEST_BREAKS
        return can_tell and self.broken <= _OF_CHANCE * self.broken_by_chance

    @property
    def refutes(self) -> bool:
        """Whether the logs break the conditions at least half as often as chance does."""
        return self.broken >= max(_FEWEST_BREAKS, self.broken_by_chance / 2)


def envy_test(log: AuctionLog, slot_effects: np.ndarray, rng: np.random.Generator) -> EnvyTest:
    """Count the GSP auctions whose incremental costs per click do not fall from slot to slot."""
    log = replace(log, advertiser=np.full(len(log.bid), -1))  # as the rules do, take all for rivals
    auctions, broken = _count_breaks(log, slot_effects)
    eligible = np.flatnonzero(log.bid >= log.per_bid(log.reserve))
    segment = log.per_bid(log.segment)[eligible]
    source = np.arange(len(log.bid))
    in_order = eligible[np.argsort(segment, kind="stable")]
    source[in_order] = eligible[np.argsort(segment + rng.random(len(segment)))]
    shuffled = replace(log, bid=log.bid[source], quality=log.quality[source])
    return EnvyTest(auctions, broken, _count_breaks(shuffled, slot_effects)[1])


def _count_breaks(log: AuctionLog, slot_effects: np.ndarray) -> tuple[int, int]:
    """The auctions that could break the conditions, and those that do.

    With p_s the score that slot s pays, moving up to it costs
    ICC_s = (alpha_s p_s - alpha_(s+1) p_(s+1)) / (alpha_s - alpha_(s+1)) a click (the paper's
    "Estimating Valuations"). Envy-free bids have ICC_s >= ICC_(s+1), which takes three winners to
    break. Logs with no such auction are tested on the top bid instead: its score must cover ICC_1.
    """
    effects = np.asarray(slot_effects[:_TESTED_SLOTS], float)
    outcome = replay(log, slot_effects)
    winners = np.flatnonzero((outcome.slot > 0) & (outcome.slot <= len(effects)))
    place = log.per_bid(np.arange(len(log)))[winners], outcome.slot[winners] - 1
    paid, score = np.full((2, len(log), len(effects)), np.nan)
    paid[place] = (outcome.price_per_click * log.quality)[winners]
    score[place] = (log.bid * log.quality)[winners]
    drops = -np.diff(effects)
    costs = -np.diff(effects * paid) / np.where(drops > _LEAST_DROP * effects[:-1], drops, np.nan)
    above, below = costs[:, :-1], costs[:, 1:]
    if np.isnan(above + below).all():
        above, below = score[:, :1], costs[:, :1]
    testable = ~np.isnan(above + below).all(axis=1)
    return int(testable.sum()), int((above < (1 - _TOLERANCE) * below).any(axis=1).sum())
