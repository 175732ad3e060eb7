"""Positions in arrays whose rows come in groups, as bids come in auctions."""

from __future__ import annotations

import numpy as np


def joined_ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The `sizes[i]` positions from `starts[i]` on, for one group after another."""
    shifts = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    return shifts + np.arange(len(shifts))
