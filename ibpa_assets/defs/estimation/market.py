"""The market: each advertiser's prior, and who takes part."""

from __future__ import annotations

from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.learning.market import LEARNED_TABLES, learn_from_decisions
from ibpa_assets.defs.learning.reading import logged_requests
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.estimation.storage import save_pooling
from ibpa_assets.warehouse.estimation.market import write_market

# The choices of how much to pool, which the evidence keeps when it estimates again.
POOLING_FILE = "pooling.npz"

_CHECKS_ON_BIDS = {
    "tops_are_seen": "Little of any prior lies above the values that the logs reveal.",
    "values_are_private": "An advertiser's values vary beyond what the publisher can predict.",
}


@table_asset(
    "estimation",
    deps=[
        "logs",
        "bid_summary",
        "segment_probabilities",
        "slot_effects",
        "bidding_behaviour",
        "valuation_distributions",
    ],
    tables=[
        "advertiser_priors",
        "prior_segments",
        "market_segments",
        "pooling_choices",
        *LEARNED_TABLES,
    ],
    warnings=_CHECKS_ON_BIDS,
    needs_bids=False,
)
def market(step: Step) -> None:
    """Each advertiser's scale and class, each class's values by segment, and the population of
    bidders: everything that mechanisms are designed for and simulated on.

    It is estimated from the bids before launch, and then moved by what decision logs show.
    """
    from_bids = None
    if step.has_bids:
        estimate, findings = write_market(step.con, step.settings.estimation_options, step.seed)
        from_bids = estimate.market
        step.save_market(from_bids)
        save_pooling(estimate.values.pooling, step.pipeline.work_file(POOLING_FILE))
        record(step, findings)
    if (requests := logged_requests(step)) is not None:
        step.save_market(learn_from_decisions(step, from_bids, requests))
        for check in _CHECKS_ON_BIDS.keys() - step.verdicts.keys():
            step.check(check, True, "Decision logs hold exact values, and set no personal scale.")
