"""Quality scores: as logged, or else from the click model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.market import Distribution


@dataclass(frozen=True, eq=False)
class Qualities:
    """Each advertiser's usual score and its source. The last entry is for anonymous bids."""

    scores: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, log: AuctionLog, from_clicks: np.ndarray) -> Qualities:
        size, known = len(from_clicks) + 1, ~np.isnan(log.quality)
        who = log.advertiser % size
        return cls.from_totals(
            np.bincount(who, minlength=size),
            np.bincount(who[known], minlength=size),
            np.bincount(who[known], log.quality[known], size),
            from_clicks,
        )

    @classmethod
    def from_totals(
        cls, bids: np.ndarray, scored: np.ndarray, total: np.ndarray, from_clicks: np.ndarray
    ) -> Qualities:
        """From each advertiser's bids, how many of them have a score, and the sum of those scores.

        Logged scores and click rates need not share a unit, so the two are never mixed.
        """
        if scored.any():
            scores, source = total / np.where(scored > 0, scored, np.nan), "bids"
        else:
            scores, source = np.append(from_clicks, np.nan), "clicks"
        known = ~np.isnan(scores)
        if not bids[known].any():
            return cls(np.ones(len(bids)), np.full(len(bids), "none"))
        average = np.average(scores[known], weights=bids[known])
        return cls(np.where(known, scores, average), np.where(known, source, "average"))

    def fill(self, log: AuctionLog) -> AuctionLog:
        """The log with a score for every bid."""
        if not (missing := np.isnan(log.quality)).any():
            return log
        return replace(log, quality=np.where(missing, self.scores[log.advertiser], log.quality))

    def spread(self, log: AuctionLog) -> Distribution | None:
        """How a bid's score varies around its advertiser's, if it does."""
        ratios = self.fill(log).quality / self.scores[log.advertiser]
        if np.ptp(ratios) < 1e-9:
            return None
        spread = Distribution.from_sample(np.minimum(ratios, np.quantile(ratios, 0.999)), pieces=48)
        return spread.scaled(1 / spread.mean)
