"""What several assets need. Each is made once in a run, by whichever asset asks first."""

from __future__ import annotations

import numpy as np

from ibpa_assets.defs.estimation.reading import (
    read_clicks,
    read_labels,
    read_qualities,
    read_sample,
)
from ibpa_assets.defs.step import Step
from ibpa_assets.estimation.bounds import hides_low_bids
from ibpa_assets.estimation.clicks import ClickModel, fit_clicks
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
from ibpa_assets.warehouse import stream_auctions
from ibpa_assets.warehouse.sql import fetch_value


def logged_bids(step: Step) -> int:
    return int(fetch_value(step.con, "SELECT sum(bidders) FROM auctions"))


def labels_of(step: Step) -> Labels:
    return step.remember("labels", lambda: read_labels(step.con))


def report_of(step: Step) -> ClickReport:
    return step.remember("click report", lambda: read_clicks(step.con))


def sample_of(step: Step) -> AuctionLog:
    bids = step.settings.sample_bids
    return step.remember("sample", lambda: read_sample(step.con, bids, step.seed))


def click_model_of(step: Step) -> ClickModel:
    def fit() -> ClickModel:
        return fit_clicks(report_of(step), fetch_value(step.con, "SELECT max(slots) FROM auctions"))

    return step.remember("click model", fit)


def qualities_of(step: Step) -> Qualities:
    return read_qualities(step.con, labels_of(step), click_model_of(step).qualities)


def intervals_of(step: Step) -> IntervalCounts:
    def count() -> IntervalCounts:
        sample, qualities = sample_of(step), qualities_of(step)
        batches = map(qualities.fill, stream_auctions(step.con))
        return count_intervals(
            bound_batches(batches, sample, click_model_of(step), step.settings),
            len(labels_of(step).segments),
            on_grid=logged_bids(step) > EXACT_BIDS,
            truncated=hides_low_bids(sample),
        )

    return step.remember("intervals", count)


def pooled_of(step: Step) -> list[SegmentValues]:
    return step.remember("pooled", lambda: fit_segments(intervals_of(step), step.settings))


def estimate_of(step: Step) -> Estimate:
    def estimate() -> Estimate:
        traffic = step.rows("SELECT auctions FROM segments ORDER BY segment")
        return estimate_market(
            sample_of(step),
            click_model_of(step),
            labels_of(step),
            step.settings,
            step.seed,
            pooled=pooled_of(step) if step.settings.priors == "pooled" else None,
            traffic=np.array([row["auctions"] for row in traffic]),
        )

    return step.remember("estimate", estimate)
