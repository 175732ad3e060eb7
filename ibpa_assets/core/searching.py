"""Binary search without branches, for many numbers in no order.

A processor cannot predict such a search's comparisons, so NumPy's takes several times as long.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.compiled import exact_kernel, inlined


@inlined
def last_at_most(rising: np.ndarray, low: int, high: int, limit: float) -> int:
    """The last place from `low` to `high` whose number is at most `limit`, or else `low`."""
    size = high - low + 1
    while size > 1:
        half = size >> 1
        low += half * (rising[np.uint64(low + half)] <= limit)
        size -= half
    return low


@exact_kernel
def interpolate(points: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """As `numpy.interp`: linear between the rising `knots`, and level beyond them."""
    result, last = np.empty(len(points)), len(knots) - 1
    for i, point in enumerate(points):
        left = last_at_most(knots, 0, last, point)
        right = min(left + 1, last)
        width = knots[right] - knots[left]
        along = max(point - knots[left], 0.0) / width if width > 0 else 0.0
        result[i] = heights[left] + along * (heights[right] - heights[left])
    return result
