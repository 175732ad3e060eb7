"""The market: each advertiser's prior, and who takes part."""

from __future__ import annotations

from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.estimation.storage import save_pooling
from ibpa_assets.warehouse.estimation.market import write_market

# The choices of how much to pool, which the evidence keeps when it estimates again.
POOLING_FILE = "pooling.npz"


@table_asset(
    "estimation",
    deps=[
        "logs",
        "bid_summary",
        "segment_probabilities",
        "slot_effects",
        "valuation_distributions",
    ],
    tables=["advertiser_priors", "prior_segments", "market_segments", "pooling_choices"],
    warnings={
        "tops_are_seen": "Little of any prior lies above the values that the logs reveal.",
        "values_are_private": "An advertiser's values vary beyond what the publisher can predict.",
    },
)
def market(step: Step) -> None:
    """Each advertiser's scale and class, each class's values by segment, and the population of
    bidders: everything that mechanisms are designed for and simulated on."""
    estimate, findings = write_market(step.con, step.settings.estimation_options, step.seed)
    step.save_market(estimate.market)
    save_pooling(estimate.values.pooling, step.pipeline.work_file(POOLING_FILE))
    record(step, findings)
