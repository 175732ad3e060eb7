"""GSP and first price as a server runs them: on bids, where the simulator's `Gsp` takes values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, Outcomes, value_row
from ibpa_assets.auction.ranking import Ranking, line_up, rank_auction, rival_for, score_of, times
from ibpa_assets.core.compiled import lean_kernel


@dataclass(frozen=True, eq=False)
class PositionRule:
    """The engine of today's auction, and of tuned reserves.

    It reads only the bid for the segment on sale. Bids that meet the reserve are ranked by quality
    times bid. Under first price a winner pays its bid for each click, and under GSP

        max(reserve, next score / own quality),

    where the next score is that of another advertiser.

    Attributes:
        reserves: Money per click. An auction's own reserve applies if higher. Shape [segments].
        pricing: "gsp" or "first-price".
    """

    reserves: np.ndarray
    pricing: str

    def settle(
        self, inventory: Inventory, auctions: Auctions, outcomes: Outcomes, first_only: bool
    ) -> None:
        """Fill `outcomes`. Every bid is settled anew, whatever `first_only` says."""
        ranking = Ranking.of(inventory.slot_effects, auctions)
        _settle(self.reserves, self.pricing == "first-price", auctions, outcomes, ranking)


@lean_kernel
def _settle(
    reserves: np.ndarray,
    pays_own_bid: bool,
    auctions: Auctions,
    outcomes: Outcomes,
    ranking: Ranking,
) -> None:
    scores = outcomes.scores
    for i in range(len(auctions.segments)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        segment, slots = auctions.segments[i], auctions.slots[i]
        reserve = max(reserves[segment], auctions.reserves[i])
        for bid in range(first, end):
            amount = auctions.values[value_row(auctions.values, bid), segment]
            scores[bid] = times(auctions.qualities[bid], amount) if amount >= reserve else 0.0
            outcomes.slots[bid], outcomes.shown[bid], outcomes.prices[bid] = 0, 0.0, 0.0
        ranked = rank_auction(scores, auctions, i, ranking)
        for slot in range(min(ranked, slots)):
            bid = ranking.order[slot]
            price = auctions.values[value_row(auctions.values, bid), segment]
            if not pays_own_bid:
                lined = line_up(auctions, ranking, slot, ranked, slots)
                next_score = score_of(scores, rival_for(slot, ranking.line, lined))
                # The bid is the limit, which rounding could otherwise pass in a tie.
                price = min(max(reserve, next_score / auctions.qualities[bid]), price)
            outcomes.slots[bid], outcomes.shown[bid], outcomes.prices[bid] = slot + 1, 1.0, price
