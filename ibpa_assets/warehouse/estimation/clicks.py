"""Slot effects, segment click effects and quality scores."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ibpa_assets.core.findings import Findings
from ibpa_assets.estimation.checks import check_click_model, check_qualities
from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.logs import ClickReport
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.market import Distribution
from ibpa_assets.warehouse.estimation import arrays
from ibpa_assets.warehouse.sql import Connection, write_table

_QUALITY_PIECES = 64
_QUALITY_TOTALS = """SELECT advertiser, bids, scored_bids, coalesce(mean_quality * scored_bids, 0)
    FROM advertiser_summary"""


def write_slot_effects(con: Connection, options: EstimationOptions, seed: int) -> Findings:
    """Fit the click model to the logs. `arrays.read_click_model` reads it back."""
    labels, report, slots = arrays.read_labels(con), arrays.read_clicks(con), arrays.most_slots(con)
    sample = arrays.read_sample(con, options.sample_bids, seed)
    adjust = None if options.adjust_slot_effects else False
    model = fit_click_model(report, sample, slots, adjust)
    fit = {
        "pseudo_r2": model.pseudo_r2,
        "deviance_r2": model.deviance_r2,
        "advertisers": len(np.unique(report.advertiser)),
        "iterations": model.iterations,
        "adjusted": model.adjusted,
    }
    by_segment = {"segment": labels.segments, "effect": model.segment_effects}
    by_advertiser = {
        "advertiser": pa.array(labels.advertisers, pa.string()),
        "quality": pa.array(model.qualities, mask=np.isnan(model.qualities)),
    }
    write_table(con, "slot_effects", _slot_columns(model, report))
    write_table(con, "click_model", [fit])
    write_table(con, "segment_click_effects", by_segment)
    write_table(con, "click_qualities", pa.table(by_advertiser))
    findings = check_click_model(model, slots)
    findings.show(**fit)
    return findings


def _slot_columns(model: ClickModel, report: ClickReport) -> dict[str, object]:
    slots = len(model.slot_effects)
    impressions, clicks = (
        np.bincount(report.slot - 1, counts, slots)[:slots].astype(np.int64)
        for counts in (report.impressions, report.clicks)
    )
    return {
        "slot": np.arange(1, slots + 1),
        "effect": model.slot_effects,
        "impressions": impressions,
        "clicks": clicks,
        "ctr": [c / n if n else None for c, n in zip(clicks, impressions, strict=True)],
        "tied": np.diff(model.slot_effects, prepend=np.inf) == 0,
        "measured": model.measured,
    }


def write_quality_scores(con: Connection, options: EstimationOptions, seed: int) -> Findings:
    """Each advertiser's mean logged score, or else its effect in the click model."""
    labels = arrays.read_labels(con)
    names = labels.with_anonymous()
    totals = {name: row for name, *row in con.execute(_QUALITY_TOTALS).fetchall()}
    bids, scored_bids, total_score = np.array([totals.get(name, (0, 0, 0)) for name in names]).T
    from_clicks = arrays.read_click_model(con, labels).qualities
    qualities = Qualities.from_totals(bids, scored_bids, total_score, from_clicks)

    count = len(names) if names[-1] in totals else len(labels.advertisers)
    listed = Qualities(qualities.scores[:count], qualities.sources[:count])
    columns = {"advertiser": names[:count], "quality": listed.scores, "source": listed.sources}
    write_table(con, "quality_scores", columns)

    sample = qualities.fill(arrays.read_sample(con, options.sample_bids, seed))
    over_bids = Distribution.from_sample(sample.quality, pieces=_QUALITY_PIECES)
    pieces = {"lower": over_bids.lower, "upper": over_bids.upper, "mass": over_bids.mass}
    write_table(con, "quality_distribution", pieces)
    findings = check_qualities(listed)
    findings.show(mean=over_bids.mean)
    return findings
