"""Bids as evidence on log values: what the advertiser-level models are fitted to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.values.bounds import Bounds

HELD_OUT_SHARE = 0.25
_HELD_OUT_SLACK = 0.15  # how far from that share whole days may be
_FEWEST_DAYS = 4
LEAST_SPREAD = 0.02  # of log values, which keeps likelihoods finite when all bids are equal
_DENSE = 8  # possible keys for each actual one, up to which a table is quicker than a sort


class RoughFit(NamedTuple):
    value_levels: np.ndarray
    spread: float


class Pairs(NamedTuple):
    """The pairs of an advertiser and a segment that occur."""

    advertiser: np.ndarray  # [pairs]
    segment: np.ndarray  # [pairs]
    of_bid: np.ndarray  # [bids]


@dataclass(frozen=True, eq=False)
class Observations:
    """Each bid's log value lies in `(low, high]`, and would have gone unseen below `floor`.

    `shape` is (advertisers, segments), where the last advertiser stands for anonymous bids.
    `offsets` is the log's, and the other arrays have shape [bids]. `floor` is the log of the
    reserve in a truncated log, and otherwise minus infinity.
    """

    shape: tuple[int, int]
    offsets: np.ndarray
    advertiser: np.ndarray
    segment: np.ndarray
    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray

    @classmethod
    def of(
        cls, log: AuctionLog, bounds: Bounds, shape: tuple[int, int], truncated: bool
    ) -> Observations:
        with np.errstate(divide="ignore"):
            low, high = np.log(bounds.lower), np.log(bounds.upper)
            floor = log.per_bid(np.log(log.reserve * truncated))
        advertiser, segment = log.advertiser % shape[0], log.per_bid(log.segment)
        return cls(shape, log.offsets, advertiser, segment, low, high, floor)

    def take(self, bids: np.ndarray) -> Observations:
        """The bids in a mask. Auctions that keep none are left out."""
        offsets = np.unique(np.append(0, np.cumsum(bids))[self.offsets])
        columns = (self.advertiser, self.segment, self.low, self.high, self.floor)
        return Observations(self.shape, offsets, *(column[bids] for column in columns))

    @property
    def advertisers(self) -> int:
        return self.shape[0]

    @property
    def segments(self) -> int:
        return self.shape[1]

    @cached_property
    def bids(self) -> np.ndarray:
        """The number of bids of each advertiser."""
        return np.bincount(self.advertiser, minlength=self.advertisers)

    @cached_property
    def rough_fit(self) -> RoughFit:
        """The mean of the finite upper bounds in each segment, and their deviation around it."""
        bounded = np.isfinite(self.high)
        point, segment = self.high[bounded], self.segment[bounded]
        total, count = (np.bincount(segment, w, self.segments) for w in (point, None))
        value_levels = (total + point.mean()) / (count + 1)
        return RoughFit(
            value_levels, max(float(np.std(point - value_levels[segment])), LEAST_SPREAD)
        )

    @cached_property
    def pairs(self) -> Pairs:
        key = self.advertiser.astype(np.int64) * self.segments + self.segment
        distinct, pair = distinct_keys(key, self.advertisers * self.segments)
        advertiser, segment = np.divmod(distinct, self.segments)
        return Pairs(advertiser, segment, pair)


def distinct_keys(key: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse for keys below `size`, without sorting if they are dense."""
    if size > _DENSE * len(key):
        return np.unique(key, return_inverse=True)
    occurs = np.zeros(size, bool)
    occurs[key] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[key]


def effective_number(group: np.ndarray) -> float:
    """Kish's (sum of n)^2 / (sum of n^2), for groups of sizes n given by each member's code.

    It is how many equal groups would be as informative as these unequal ones.
    """
    sizes = np.bincount(group).astype(float)
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def held_out_auctions(log: AuctionLog, rng: np.random.Generator) -> np.ndarray:
    """A quarter of the auctions: the latest days if there are enough, and otherwise at random."""
    days, auctions = np.unique(log.day, return_counts=True)
    if days[0] >= 0 and len(days) >= _FEWEST_DAYS:
        later = 1 - np.cumsum(auctions) / len(log)
        last = np.abs(later - HELD_OUT_SHARE).argmin()
        if abs(later[last] - HELD_OUT_SHARE) < _HELD_OUT_SLACK:
            return log.day > days[last]
    return rng.permutation(len(log)) < int(HELD_OUT_SHARE * len(log))
