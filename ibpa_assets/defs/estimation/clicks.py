"""Slot effects, segment click effects and quality scores."""

from __future__ import annotations

from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.warehouse.estimation.clicks import write_quality_scores, write_slot_effects


@table_asset(
    "estimation",
    deps=["logs"],
    tables=["slot_effects", "click_model", "segment_click_effects", "click_qualities"],
    checks={"monotone": "Slot effects start at 1, never rise and are never negative."},
    warnings={"identified": "The report measures every slot in use, apart from who appears in it."},
)
def slot_effects(step: Step) -> None:
    """The click effect of each slot and segment, by Poisson quasi-maximum likelihood."""
    record(step, write_slot_effects(step.con, step.settings.click_options, step.seed))


@table_asset(
    "estimation",
    deps=["logs", "bid_summary", "slot_effects"],
    tables=["quality_scores", "quality_distribution"],
    checks={"positive": "Every quality score is positive and finite."},
)
def quality_scores(step: Step) -> None:
    """Each advertiser's quality score, from the bids or else the click model, and their
    distribution over bids."""
    record(step, write_quality_scores(step.con, step.settings.click_options, step.seed))
