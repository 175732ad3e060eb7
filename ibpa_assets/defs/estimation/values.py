"""Bounds on each bid's value, and the paper's pooled estimate from them."""

from __future__ import annotations

from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.estimation.storage import load_intervals, save_intervals
from ibpa_assets.warehouse.estimation.values import (
    write_valuation_distributions,
    write_value_bounds,
)

_INTERVALS_FILE = "intervals.npz"


@table_asset(
    "estimation",
    deps=["logs", "slot_effects", "quality_scores", "bidding_behaviour"],
    checks={"ordered": "Each bid has one interval, and its lower end is not above its upper end."},
)
def value_bounds(step: Step) -> None:
    """How many bids give their value exactly, between two bounds, or only from below,
    and how many auctions had to be repaired to be envy-free."""
    counts, findings = write_value_bounds(step.con, step.settings.estimation_options, step.seed)
    save_intervals(counts, step.pipeline.work_file(_INTERVALS_FILE))
    record(step, findings)


@table_asset(
    "estimation",
    deps=["logs", "value_bounds"],
    tables=["valuation_distributions", "valuation_fits"],
    checks={"sum_to_one": "Each segment's masses sum to 1."},
    warnings={"converged": "Each estimate meets the Kuhn-Tucker conditions for a maximum."},
)
def valuation_distributions(step: Step) -> None:
    """Turnbull's estimate of per-click values in each segment, over all advertisers."""
    counts = load_intervals(step.pipeline.work_file(_INTERVALS_FILE))
    record(step, write_valuation_distributions(step.con, counts, step.settings.estimation_options))
