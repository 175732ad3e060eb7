"""What a winner pays in GSP or a first-price auction, for each way in which bidders play."""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction.ranking import layer_height
from ibpa_assets.core.compiled import inlined
from ibpa_assets.market.pricing_rules import Payment

# Kernels take a `Payment` as a plain integer, which costs less to pass than an enumeration.
_HIGHEST_ENVY_FREE = int(Payment.HIGHEST_ENVY_FREE)
_NEXT_SCORE = int(Payment.NEXT_SCORE)
_OWN_SCORE = int(Payment.OWN_SCORE)


@inlined
def winner_payment(
    scores: np.ndarray,
    order: np.ndarray,
    slot_effects: np.ndarray,
    place: tuple[int, int, int],
    payment: int,
    floor: float,
) -> float:
    """What the winner of one slot pays per impression, before the segment's click effect.

    Let x_j be the j-th highest score (quality times value) that clears its reserve, a_j the slot
    effects, and f the winner's floor. The winner of slot s pays:

        THRESHOLD          sum over j >= s of (a_j - a_{j+1}) max(f, x_{j+1})
        HIGHEST_ENVY_FREE  the same with x_j for x_{j+1}, except in the last slot that is filled
        NEXT_SCORE         a_s max(f, x_{s+1})
        OWN_SCORE          a_s x_s

    The first is Myerson's payment: each step up in clicks costs the least score that would have
    won it. The first two are the ends of the range of envy-free equilibria (Varian, "Position
    Auctions"), and the second is the paper's benchmark.

    Args:
        scores: Quality times value for every bid of the batch, money per impression.
        order: The auction's bids that clear their reserves, best first. The winner's own lower
            ads are left out, and places above its slot are not read.
        place: The winner's slot (from 0), the length of `order`, and the auction's slots.
        payment: A `Payment`.
        floor: The least score with which this winner would have cleared its reserve.
    """
    slot, ranked, slots = place
    if payment == _OWN_SCORE:
        return slot_effects[slot] * scores[order[slot]]
    if payment == _NEXT_SCORE:
        next_score = scores[order[slot + 1]] if slot + 1 < ranked else 0.0
        return slot_effects[slot] * max(floor, next_score)
    total = 0.0
    for layer in range(slot, min(ranked, slots)):
        price = floor
        if layer + 1 < ranked:
            # Losers bid their values, so the last slot is priced alike in both equilibria.
            setter = layer if payment == _HIGHEST_ENVY_FREE and layer + 1 < slots else layer + 1
            price = max(price, scores[order[setter]])
        total += layer_height(slot_effects, layer, slots, ranked) * price
    return total
