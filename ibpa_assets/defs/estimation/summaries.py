"""What can be counted straight from the logs."""

from __future__ import annotations

from ibpa_assets.defs.estimation.findings import record
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.warehouse.estimation.summaries import (
    write_bid_summary,
    write_counts,
    write_segment_probabilities,
)

_SUMS_TO_ONE = {"sum_to_one": "The probabilities are positive and sum to 1."}


@table_asset(
    "estimation", deps=["logs"], tables=["bid_summary", "advertiser_summary", "segment_summary"]
)
def bid_summary(step: Step) -> None:
    """Mean bids and logged quality scores: overall, by advertiser and by segment."""
    record(step, write_bid_summary(step.con))


@table_asset("estimation", deps=["logs"], checks=_SUMS_TO_ONE)
def segment_probabilities(step: Step) -> None:
    """Each segment's share of the logged auctions."""
    record(step, write_segment_probabilities(step.con))


@table_asset("estimation", deps=["logs"], checks=_SUMS_TO_ONE)
def bidder_counts(step: Step) -> None:
    """The distribution of the number of bids in a logged auction."""
    record(step, write_counts(step.con, "bidder_counts", "bidders"))


@table_asset("estimation", deps=["logs"], checks=_SUMS_TO_ONE)
def slot_counts(step: Step) -> None:
    """The distribution of the number of slots in a logged auction."""
    record(step, write_counts(step.con, "slot_counts", "slots"))
