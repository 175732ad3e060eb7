"""How much traffic a day has, from logs whose first and last days may be cut short."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_PARTIAL_DAY = 0.75  # a first or last day with under this share of the median day's auctions


def whole_days(auctions: np.ndarray) -> np.ndarray:
    """Which days to keep, given each one's number of auctions in order of date."""
    is_whole = auctions >= _PARTIAL_DAY * np.median(auctions)
    is_whole[1:-1] = True
    return is_whole


def daily_requests(by_day: Sequence[int], days_covered: float | None) -> float:
    """Requests a day, from each logged day's count in order of date."""
    requests = np.array(by_day)
    if days_covered:
        return float(requests.sum() / days_covered)
    return float(requests[whole_days(requests)].mean())
