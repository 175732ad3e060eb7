"""What kind of bidders the logs show."""

from __future__ import annotations

from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.warehouse.estimation.behaviour import write_bidding_behaviour


@table_asset(
    "estimation",
    deps=["logs", "slot_effects", "quality_scores"],
    tables=["bidding_behaviour", "advertiser_behaviour", "bid_to_value"],
    warnings={"prices_match_replay": "Replaying the bids gives the prices that were paid."},
)
def bidding_behaviour(step: Step) -> None:
    """How the logged auction charged, whether its bidders saw each other's bids or kept their own
    for days, and so which rule reads their values. Also each advertiser's shading and regret."""
    record(step, write_bidding_behaviour(step.con, step.settings.estimation_options, step.seed))
