"""Auction logs and click reports, as arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ibpa_assets.core.ranges import joined_ranges

_PER_AUCTION = {
    "segment": np.int32,
    "slots": np.int32,
    "reserve": np.float64,
    "day": np.int32,
    "context": np.int32,
}
_PER_BID = {"advertiser": np.int32, "bid": np.float64, "quality": np.float64}
_PER_ROW = ("advertiser", "slot", "audience", "day", "impressions", "clicks")


@dataclass(frozen=True, eq=False)
class AuctionLog:
    """Whole auctions. Auction `i` holds bids `offsets[i]` to `offsets[i + 1]`, in any order.

    `segment`, `slots`, `reserve` (per click), `day` (since 1970; -1 when undated) and `context` (0
    if left out) have one entry for each auction. `advertiser` (-1 when anonymous), `bid` (per
    click) and `quality` (NaN where the log has none) have one for each bid. An advertiser with
    several ads has a bid for each.
    """

    offsets: np.ndarray
    segment: np.ndarray
    slots: np.ndarray
    reserve: np.ndarray
    day: np.ndarray
    advertiser: np.ndarray
    bid: np.ndarray
    quality: np.ndarray
    context: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not len(self.context):
            object.__setattr__(self, "context", np.zeros(len(self.segment)))
        # One layout for every source, so that each kernel is compiled once.
        for name, kind in {"offsets": np.int64, **_PER_AUCTION, **_PER_BID}.items():
            object.__setattr__(self, name, np.require(getattr(self, name), kind, ["C", "W"]))
        lengths = {len(getattr(self, name)) + 1 for name in _PER_AUCTION} | {len(self.offsets)}
        ends = {len(getattr(self, name)) for name in _PER_BID} | {int(self.offsets[-1])}
        if len(lengths) > 1 or len(ends) > 1 or self.offsets[0] != 0:
            raise ValueError("the columns of an auction log do not match its offsets")

    def __len__(self) -> int:
        return len(self.segment)

    @property
    def bidders(self) -> np.ndarray:
        """The number of bids in each auction."""
        return np.diff(self.offsets)

    def per_bid(self, column: np.ndarray) -> np.ndarray:
        """Repeat one entry for each auction over that auction's bids."""
        return np.repeat(column, self.bidders)

    def in_units(self, units: np.ndarray) -> AuctionLog:
        """With each auction's bids and reserve divided by its entry of `units`."""
        return replace(self, bid=self.bid / self.per_bid(units), reserve=self.reserve / units)

    def bidder_codes(self) -> np.ndarray:
        """For each bid, a code from 0 for its advertiser in its context."""
        if not self.context.any():
            return self.advertiser + 1
        pairs = self.per_bid(self.context.astype(np.int64)) * 2**32 + self.advertiser + 1
        return np.unique(pairs, return_inverse=True)[1]

    def owners(self) -> np.ndarray:
        """Equal for one advertiser's ads, and empty if no auction has two of them."""
        rows = np.arange(len(self.bid))
        owners = np.where(self.advertiser < 0, -1 - rows, self.advertiser)
        pairs = np.sort(self.per_bid(np.arange(len(self))) * 2**33 + owners)
        return owners if (pairs[1:] == pairs[:-1]).any() else owners[:0]

    def by_segment(self, segments: int) -> list[np.ndarray]:
        """The positions of each segment's auctions."""
        ends = np.cumsum(np.bincount(self.segment, minlength=segments))
        return np.split(np.argsort(self.segment, kind="stable"), ends[:-1])

    def bids_of(self, auctions: np.ndarray) -> np.ndarray:
        """The positions of the bids of these auctions, in their order."""
        return joined_ranges(self.offsets[:-1][auctions], self.bidders[auctions])

    def take(self, auctions: np.ndarray) -> AuctionLog:
        """The auctions picked by a mask, or by positions that may repeat."""
        bids = self.bids_of(auctions)
        return AuctionLog(
            np.append(0, np.cumsum(self.bidders[auctions])),
            **{name: getattr(self, name)[auctions] for name in _PER_AUCTION},
            **{name: getattr(self, name)[bids] for name in _PER_BID},
        )

    @classmethod
    def concatenate(cls, logs: Sequence[AuctionLog]) -> AuctionLog:
        return cls(
            np.append(0, np.cumsum(np.concatenate([log.bidders for log in logs]))),
            **{
                name: np.concatenate([getattr(log, name) for log in logs])
                for name in (*_PER_AUCTION, *_PER_BID)
            },
        )


@dataclass(frozen=True, eq=False)
class ClickReport:
    """Impressions and clicks, one entry for each row of the report.

    `slot` counts from 1, and `day` is -1 when undated. The report has its own codes for advertisers
    and for audiences (the segments as far as it tells them apart; all 0 if it does not).
    `advertiser_of` and `audience_of` give the report's code for each of the auction log's
    advertisers and segments, or -1 where the report lacks it.
    """

    advertiser: np.ndarray
    slot: np.ndarray
    audience: np.ndarray
    day: np.ndarray
    impressions: np.ndarray
    clicks: np.ndarray
    advertiser_of: np.ndarray
    audience_of: np.ndarray

    def __len__(self) -> int:
        return len(self.slot)

    def take(self, rows: np.ndarray) -> ClickReport:
        """The rows picked by a mask, or by positions that may repeat."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _PER_ROW})


@dataclass(frozen=True, eq=False)
class Labels:
    """The names behind a log's codes.

    Attributes:
        attributes: Each attribute's value by segment.
        contexts: Spelled as segments are. Empty if the logs are one market.
        context_columns: For each column that makes up a context, a code from 0 for its value in
            each context. Shape [contexts].
    """

    segments: tuple[str, ...]
    advertisers: tuple[str, ...]
    attributes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    contexts: tuple[str, ...] = ()
    context_columns: Mapping[str, np.ndarray] = field(default_factory=dict)

    def unused_name(self, name: str) -> str:
        """`name`, bracketed as often as it takes to differ from every advertiser's."""
        while name in self.advertisers:
            name = f"({name})"
        return name

    def with_anonymous(self) -> tuple[str, ...]:
        """The advertisers, and then the one that stands for all anonymous bids."""
        return (*self.advertisers, self.unused_name("(anonymous)"))


def is_anonymous(name: str) -> bool:
    """Whether this is the name that `Labels.with_anonymous` gives to all anonymous bids."""
    return name.startswith("(") and name.strip("()") == "anonymous"
