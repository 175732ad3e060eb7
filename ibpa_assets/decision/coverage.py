"""How much data lies behind a market."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ibpa_assets.budgets.days import daily_requests

FEWEST_AUCTIONS, FEWEST_IN_SEGMENT = 100, 30
CPM_IMPRESSIONS = 1000


@dataclass(frozen=True)
class Coverage:
    """A market comes from bid logs, from the server's decision logs, or is given as it is.

    Attributes:
        auctions: How many logged auctions it rests on.
        auctions_by_segment: Those of bid logs, each of which shows the values of one segment.
        requests_by_day: Those of decision logs, in order of date.
        per_thousand: Whether bids are for a thousand impressions.
        has_bid_logs: After launch, whether the run also read bids from before it.
    """

    source: Literal["bids", "decisions", "given"]
    segments: int
    auctions: int | None = None
    auctions_by_segment: Sequence[int] = ()
    requests_by_day: Sequence[int] = ()
    per_thousand: bool = False
    has_bid_logs: bool = False
    currency: str | None = None

    @property
    def thinness(self) -> str | None:
        """How the logs are too thin to bear a conclusion, if they are."""
        if self.auctions is not None and self.auctions < FEWEST_AUCTIONS:
            return f"the logs have only {self.auctions} auction{'s' * (self.auctions != 1)}"
        sizes = self.auctions_by_segment
        sparse = sum(size for size in sizes if size < FEWEST_IN_SEGMENT)
        if 2 * sparse <= sum(sizes):
            return None
        return (
            f"segments with fewer than {FEWEST_IN_SEGMENT} auctions each hold"
            f" {sparse / sum(sizes):.0%} of the traffic"
        )

    @property
    def auctions_a_price_buys(self) -> int:
        return CPM_IMPRESSIONS if self.per_thousand else 1

    def daily_requests(self, log_days: float | None) -> float | None:
        """Requests a day, in thousands for CPM bids. None before launch.

        The server logs every request, so `sampled_share` has no part in this. Nor has `log_days`
        where there are bid logs for it to describe.
        """
        if not self.requests_by_day:
            return None
        requests = daily_requests(self.requests_by_day, None if self.has_bid_logs else log_days)
        return requests / self.auctions_a_price_buys
