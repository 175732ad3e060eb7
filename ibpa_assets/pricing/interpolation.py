"""Menus for the caps between those that a solver has visited.

On a continuous prior the best fee and prices move smoothly with the cap, and revenue is flat around
them. So a menu interpolated between two near neighbours loses only to second order. It is then
scored like any other, and stays on the curve only if it earns its place.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ibpa_assets.pricing.menus import NOT_FOR_SALE
from ibpa_assets.pricing.problem import Candidate

# From one solved level to the next, the level's number grows by at most this share, and by at most
# this share of all levels.
_RELATIVE_STEP, _LONGEST_STEP = 0.25, 1 / 14


def levels_to_solve(levels: int) -> np.ndarray:
    """Which levels to solve, counted from 0. They are closest where the curve bends most.

    The last two are always among them: the tightest cap that does not bind, and no cap at all.
    """
    solved, level = {levels - 2, levels - 1}, 0
    while level < levels:
        solved.add(level)
        level += max(int(min(_RELATIVE_STEP * (level + 1), _LONGEST_STEP * levels)), 1)
    return np.array(sorted(solved))


def interpolated(solved: Sequence[Candidate], caps: np.ndarray) -> list[Candidate]:
    """Additive menus at all the rising `caps`, from those `solved` at some of them."""
    candidates = list(solved[:1])
    for tight, loose in pairwise(solved):
        for cap in caps[(caps > tight.cap) & (caps < loose.cap)]:
            candidates.append(_between(tight, loose, cap))
        candidates.append(loose)
    return candidates


def _between(tight: Candidate, loose: Candidate, cap: float) -> Candidate:
    """Linear in the root of the cap, in which levels are evenly spaced."""
    low, high = np.sqrt([tight.cap, loose.cap])
    share = np.float32((np.sqrt(cap) - low) / (high - low))

    def mix(at_tight: np.ndarray, at_loose: np.ndarray) -> np.ndarray:
        return at_tight + share * (at_loose - at_tight)

    # A segment that only one of the two sells takes the nearer one's price.
    first, second = tight.menus.prices, loose.menus.prices
    both_sell = np.maximum(first, second) < NOT_FOR_SALE / 2
    prices = np.where(both_sell, mix(first, second), first if share < 0.5 else second)
    fees = mix(tight.menus.fees, loose.menus.fees)
    menus = tight.menus._replace(fees=fees, prices=prices, discount_prices=prices)
    return Candidate(cap, menus, mix(tight.clearing_prices, loose.clearing_prices))
