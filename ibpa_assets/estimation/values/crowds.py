"""Best responses across contexts: bids in units of their level, against a crowd like their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ibpa_assets.estimation.bidders.standing import StandingBids
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.levels.bid_levels import BidLevels
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.values.best_response import BestResponse, Responses, fit_best_response


@dataclass(frozen=True, eq=False)
class CrowdResponses:
    """Curves for each group of contexts. A group too thin for its own has those of all together."""

    levels: BidLevels | None
    curves: list[BestResponse]

    @classmethod
    def fit(
        cls,
        sample: AuctionLog,
        clicks: ClickModel,
        first_price: bool,
        is_standing: np.ndarray,
        levels: BidLevels | None,
    ) -> CrowdResponses | None:
        """None if the sample has too few bids with rivals to show any slope."""
        pooled = sample.in_units(levels.units(sample)) if levels else sample
        standing, segments = StandingBids.of(sample, is_standing), len(clicks.segment_effects)

        def fitted(log: AuctionLog) -> BestResponse | None:
            if not len(log):
                return None
            return fit_best_response(log, clicks.slot_effects, first_price, standing, segments)

        own: list[BestResponse | None] = [None]
        if levels and levels.crowds > 1:
            crowd = levels.crowd_of[sample.context]
            own = [fitted(pooled.take(crowd == group)) for group in range(levels.crowds)]
        overall = None if all(own) else fitted(pooled)
        curves = [each for each in (curve or overall for curve in own) if each]
        return cls(levels, curves) if len(curves) == len(own) else None

    @property
    def pooled_segments(self) -> np.ndarray:
        """Those that were too thin for a curve of their own in every group."""
        return np.asarray(np.all([curve.pooled_segments for curve in self.curves], axis=0))

    def read(self, log: AuctionLog) -> Responses:
        """In money, for a log whose quality scores are all known."""
        if self.levels is None:
            return self.curves[0].read(log)
        units, crowd = self.levels.units(log), self.levels.crowd_of[log.context]
        pooled, size = log.in_units(units), len(log.bid)
        ratio, at_least, regret = np.ones(size), np.zeros(size, bool), np.zeros(size)
        for group, curve in enumerate(self.curves):
            part, rows = pooled.take(crowd == group), log.bids_of(crowd == group)
            value, at_least[rows], regret[rows] = curve.read(part)
            ratio[rows] = np.divide(value, part.bid, np.ones(len(rows)), where=part.bid > 0)
        return Responses(log.bid * ratio, at_least, regret * log.per_bid(units))
