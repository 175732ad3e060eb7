"""Best responses across contexts: bids in units of their level, against a crowd like their own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.estimation.bidders.standing import StandingBids
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.levels.bid_levels import BidLevels
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.values.best_response import BestResponse, Responses, fit_best_response

# High first-price bids lie close together, though their values do not. Where an auction's level is
# in doubt by this much, the scores above this quantile only show that their values are high.
_LEAST_BLUR, _READ_SHARE = 0.1, 0.9


@dataclass(frozen=True, eq=False)
class CrowdResponses:
    """Curves for each group of contexts. A group too thin for its own has those of all together.

    `tops` are the highest scores whose values are read, in an auction whose level is in doubt.
    Shape [crowds, segments].
    """

    levels: BidLevels | None
    curves: list[BestResponse]
    tops: np.ndarray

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
        if len(curves) < len(own):
            return None
        tops = np.full((len(curves), segments), np.inf)
        return cls(levels, curves, _tops(pooled, levels) if levels and first_price else tops)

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
        is_blurred = self.levels.deviations(log) > _LEAST_BLUR
        highest = (
            log.per_bid(np.where(is_blurred, self.tops[crowd, log.segment], np.inf)) / log.quality
        )
        highest = np.maximum(highest, log.per_bid(pooled.reserve))
        capped = replace(pooled, bid=np.minimum(pooled.bid, highest))
        values, at_least, regret = np.zeros(size), np.zeros(size, bool), np.zeros(size)
        for group, curve in enumerate(self.curves):
            rows = log.bids_of(crowd == group)
            values[rows], at_least[rows], regret[rows] = curve.read(capped.take(crowd == group))
        unit = log.per_bid(units)
        in_money = np.where(values > pooled.bid, values * unit, log.bid)
        return Responses(in_money, at_least | (pooled.bid > highest), regret * unit)


def _tops(pooled: AuctionLog, levels: BidLevels) -> np.ndarray:
    crowd = levels.crowd_of[pooled.context]
    cells, rivalry = (
        pooled.per_bid(t[crowd, pooled.segment]) for t in (levels.cells, levels.rivalry)
    )
    ratios = pooled.bid * pooled.quality / np.exp(cells)
    tops = np.full(levels.rivalry.max() + 1, np.inf)
    for each in np.unique(rivalry):
        tops[each] = np.quantile(ratios[rivalry == each], _READ_SHARE)
    return np.asarray(np.exp(levels.cells) * tops[levels.rivalry])
