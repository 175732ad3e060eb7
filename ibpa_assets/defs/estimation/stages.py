"""The stages of estimation on a loaded warehouse, each made once and shared by the assets."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ibpa_assets.defs.estimation.reading import (
    read_clicks,
    read_labels,
    read_qualities,
    read_sample,
)
from ibpa_assets.estimation.bounds import hides_low_bids
from ibpa_assets.estimation.clicks import ClickModel
from ibpa_assets.estimation.estimate import Estimate, bound_batches, estimate_market
from ibpa_assets.estimation.logs import AuctionLog, ClickReport, Labels
from ibpa_assets.estimation.pooled import (
    EXACT_BIDS,
    IntervalCounts,
    SegmentValues,
    count_intervals,
    fit_segments,
)
from ibpa_assets.estimation.quality import Qualities
from ibpa_assets.estimation.quality_adjustment import fit_click_model
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Connection, run_sql, stream_auctions
from ibpa_assets.warehouse.sql import fetch_value

if TYPE_CHECKING:
    from ibpa_assets.defs.step import Step


class Stages:
    def __init__(self, con: Connection, settings: Settings) -> None:
        self.con, self.settings = con, settings

    @classmethod
    def of(cls, step: Step) -> Stages:
        return step.remember("estimation", lambda: cls(step.con, step.settings))

    def summarise_bids(self) -> None:
        """Write the summary tables. `qualities` and all that follows it read them."""
        anonymous = self.labels.with_anonymous()[-1]
        run_sql(self.con, "estimation/bid_summary.sql", {"anonymous": anonymous})

    @cached_property
    def bids(self) -> int:
        return int(fetch_value(self.con, "SELECT sum(bidders) FROM auctions"))

    @cached_property
    def slots(self) -> int:
        return fetch_value(self.con, "SELECT max(slots) FROM auctions")

    @cached_property
    def labels(self) -> Labels:
        return read_labels(self.con)

    @cached_property
    def report(self) -> ClickReport:
        return read_clicks(self.con)

    @cached_property
    def sample(self) -> AuctionLog:
        return read_sample(self.con, self.settings.sample_bids / self.bids, self.settings.seed)

    @cached_property
    def clicks(self) -> ClickModel:
        adjust = None if self.settings.adjust_slot_effects else False
        return fit_click_model(self.report, self.sample, self.slots, adjust)

    @cached_property
    def qualities(self) -> Qualities:
        return read_qualities(self.con, self.labels, self.clicks.qualities)

    @cached_property
    def intervals(self) -> IntervalCounts:
        batches = map(self.qualities.fill, stream_auctions(self.con))
        return count_intervals(
            bound_batches(batches, self.sample, self.clicks, self.settings),
            len(self.labels.segments),
            on_grid=self.bids > EXACT_BIDS,
            truncated=hides_low_bids(self.sample),
        )

    @cached_property
    def pooled(self) -> list[SegmentValues]:
        return fit_segments(self.intervals, self.settings)

    @cached_property
    def estimate(self) -> Estimate:
        traffic = self.con.execute("SELECT auctions FROM segments ORDER BY segment").fetchall()
        return estimate_market(
            self.sample,
            self.clicks,
            self.labels,
            self.settings,
            self.settings.seed,
            pooled=self.pooled if self.settings.priors == "pooled" else None,
            traffic=np.ravel(traffic),
        )


def valuations(con: Connection, settings: Settings) -> list[SegmentValues]:
    """All that the assets do between loaded logs and each segment's valuation distribution."""
    stages = Stages(con, settings)
    stages.summarise_bids()
    return stages.pooled
