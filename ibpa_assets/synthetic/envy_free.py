"""Envy-free bids in GSP, for bidders who see each other's bids."""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.compiled import exact_kernel
from ibpa_assets.estimation.logs import AuctionLog

# Where between its own score and the one above it a winner sets the price of moving up a slot.
_AGGRESSION = {"lowest": 0.0, "mixed": 0.5, "highest": 1.0}


def envy_free_bids(
    truthful: AuctionLog, slot_effects: np.ndarray, equilibrium: str
) -> tuple[np.ndarray, np.ndarray]:
    """Envy-free bids for a log whose `bid` column holds values, and each bid's slot (0 if none).

    Losers and the top bidder bid their values.
    """
    return _bid(
        truthful.offsets,
        truthful.slots,
        truthful.reserve,
        truthful.bid,
        truthful.quality,
        np.asarray(slot_effects, float),
        _AGGRESSION[equilibrium],
    )


@exact_kernel
def _bid(
    offsets: np.ndarray,
    slots: np.ndarray,
    reserve: np.ndarray,
    value: np.ndarray,
    quality: np.ndarray,
    effects: np.ndarray,
    aggression: float,
) -> tuple[np.ndarray, np.ndarray]:
    """From the last winner up: each bids the score that makes the step above it cost `step`."""
    bid, slot = value.copy(), np.zeros(len(value), np.int32)
    score = value * quality
    ranked = np.empty(np.diff(offsets).max(), np.int64)
    for auction in range(len(slots)):
        eligible = 0
        for i in range(offsets[auction], offsets[auction + 1]):
            if value[i] >= reserve[auction]:
                place = eligible
                while place > 0 and score[ranked[place - 1]] < score[i]:
                    ranked[place] = ranked[place - 1]
                    place -= 1
                ranked[place] = i
                eligible += 1
        winners = min(eligible, slots[auction])
        below = score[ranked[winners]] if eligible > winners else 0.0
        for s in range(winners - 1, -1, -1):
            i = ranked[s]
            slot[i] = s + 1
            if s > 0 and effects[s - 1] > 0:
                price = max(below, quality[i] * reserve[auction])
                step = score[i] + aggression * (score[ranked[s - 1]] - score[i])
                kept = effects[s] / effects[s - 1]
                # Equal slots call for equal bids. The nudge keeps their order, and above zero.
                below = max((1 - kept) * step + kept * price, price * (1 + 1e-12), 1e-9 * step)
                bid[i] = below / quality[i]
    return bid, slot
