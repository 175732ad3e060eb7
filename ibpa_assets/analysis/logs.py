"""Logs as the steps see them. The warehouse holds the bids, and does the work on every one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.estimation.logs import AuctionLog, ClickReport, Labels
from ibpa_assets.learning.launch import Launch
from ibpa_assets.learning.requests import Requests
from ibpa_assets.rehearsal.auctions import BeforeLaunch


class Means(NamedTuple):
    """Of some bids. `mean_quality` is over the `scored_bids`, which have a logged quality score."""

    bids: int
    mean_bid: float
    mean_quality: float | None
    scored_bids: int


class BidMeans(NamedTuple):
    overall: Means
    by_advertiser: dict[str, Means]
    by_segment: dict[str, Means]


class Tally(NamedTuple):
    """How many auctions have each value of something. Both arrays have shape [values]."""

    values: np.ndarray
    auctions: np.ndarray

    @property
    def probabilities(self) -> np.ndarray:
        return self.auctions / self.auctions.sum()


class BidLogs(Protocol):
    """Clean bids and click reports, which may be too large for memory."""

    @property
    def labels(self) -> Labels: ...
    @property
    def bids(self) -> int: ...
    @property
    def most_slots(self) -> int: ...

    @property
    def is_dated(self) -> bool:
        """Whether every auction has a day."""

    def means(self) -> BidMeans: ...

    def tally(self, of: Literal["segment", "context", "bidders", "slots"]) -> Tally:
        """In the order of the values, which for segments and contexts are places in `labels`."""

    def click_report(self) -> ClickReport: ...

    def sample(self, bids: int, seed: int) -> AuctionLog:
        """Whole auctions with about this many bids in all. One seed always gives the same ones."""

    def prices_paid(self, bids: int, seed: int) -> np.ndarray:
        """The price that each bid of that sample paid, or 0 where none is logged."""

    def other_columns(self, bids: int, seed: int) -> dict[str, np.ndarray]:
        """The columns of the bids that have no role and could be contexts, by their names.

        Each has a code from 0 for its value in each auction of that sample, or -1 where it is
        unknown. Of large logs only some thousands of auctions are known.
        """

    def batches(self) -> Iterator[AuctionLog]:
        """Every auction, a batch at a time."""


@dataclass(frozen=True, eq=False)
class DecisionLogs:
    """Enough of the server's logged requests to learn from.

    Attributes:
        first_plan: The earliest plan that decided any of them.
        stored_launch: The market that it was fitted to, if one that suits it was named or kept.
        stored_auctions: Those from before launch, if the home has kept any.
    """

    requests: Requests
    first_plan: Plan
    stored_launch: Launch | None
    stored_auctions: BeforeLaunch | None = None


@dataclass(frozen=True, eq=False)
class BidVectors:
    """Requests that today's auction ran on the server: bids in every segment, and not values."""

    requests: Requests
