"""From the two arms' difference to one word. The design's simulations and the report share this."""

from __future__ import annotations

import numpy as np

from ibpa_assets.pilot.terms import SHORTEST_PROOF


def net_of_moved(between_arms: np.ndarray, from_uncapped: np.ndarray) -> np.ndarray:
    """The uplift without capped advertisers' extra spend, which they saved in the other arm.

    That can cancel a gain, but makes no loss: max(min(all, uncapped), min(all, 0)). It rises with
    both, so it also turns their bounds into its own.
    """
    return np.maximum(np.minimum(between_arms, from_uncapped), np.minimum(between_arms, 0))


def shows_gain(low: np.ndarray, days: int, planned: int) -> np.ndarray:
    return (low > 0) & (days >= min(SHORTEST_PROOF, planned))


def shows_loss(high: np.ndarray) -> np.ndarray:
    return high < 0


def runs_out(uplift: np.ndarray, days: int, planned: int) -> np.ndarray:
    """A pilot outlasts its planned days only while it is ahead."""
    return (uplift <= 0) & (days >= planned)
