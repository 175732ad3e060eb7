"""Bids on a coarse grid, such as whole cents, whose values lie between its points.

Taken as exact, such bids give a prior of a few atoms. Prices are then set on the atoms, where the
least error in values loses a whole atom, and every hedge gives a step's worth of money away.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog

_FEWEST_POINTS, _FEWEST_TIES = 6, 5
_ON_GRID = 0.9  # the share of bids
_MOST_TICKS = 50  # in the median bid; a finer grid changes no plan


def tick_of(bids: np.ndarray) -> float | None:
    """The step of a coarse grid on which nearly all bids lie, if there is one."""
    amounts, counts = np.unique(bids, return_counts=True)
    if len(points := amounts[counts >= _FEWEST_TIES]) < _FEWEST_POINTS:
        return None
    tick = float(np.median(np.diff(points)))
    is_coarse = np.median(bids) < _MOST_TICKS * tick
    return tick if is_coarse and _is_multiple(bids, tick).mean() >= _ON_GRID else None


def between_ticks(log: AuctionLog, is_fresh: np.ndarray, rng: np.random.Generator) -> AuctionLog:
    """The log with the bids b at each point of its grid spread evenly over b ± tick / 2.

    No bid crosses its reserve. Standing bids stay as they are, since their priors are smoothed.
    `is_fresh` marks the others, and has shape [bids].
    """
    if (tick := tick_of(log.bid[is_fresh])) is None:
        return log
    reserve = log.per_bid(log.reserve)
    meets = log.bid >= reserve
    low = np.maximum(log.bid - tick / 2, reserve * meets)
    high = np.minimum(log.bid + tick / 2, np.where(meets, np.inf, reserve))
    spread = low + (high - low) * rng.random(len(low))
    return replace(log, bid=np.where(is_fresh & _is_multiple(log.bid, tick), spread, log.bid))


def _is_multiple(bids: np.ndarray, tick: float) -> np.ndarray:
    return np.abs(bids / tick - np.rint(bids / tick)) < 1e-3
