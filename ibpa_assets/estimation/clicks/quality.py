"""Quality scores: as logged, or else from the click model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.market import Distribution

_SPREAD_PIECES = 48
_HIGHEST_QUANTILE = 0.999  # one wild score must not stretch the top piece


@dataclass(frozen=True, eq=False)
class Qualities:
    """Each advertiser's usual score and its source. The last entry is for anonymous bids.

    A source is "bids", "clicks", "average" (of the other advertisers) or "none" (the score is 1).
    """

    scores: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, log: AuctionLog, from_clicks: np.ndarray) -> Qualities:
        size, known = len(from_clicks) + 1, ~np.isnan(log.quality)
        advertiser = log.advertiser % size
        return cls.from_totals(
            np.bincount(advertiser, minlength=size),
            np.bincount(advertiser[known], minlength=size),
            np.bincount(advertiser[known], log.quality[known], size),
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
        capped = np.minimum(ratios, np.quantile(ratios, _HIGHEST_QUANTILE))
        spread = Distribution.from_sample(capped, pieces=_SPREAD_PIECES)
        return spread.scaled(1 / spread.mean)
