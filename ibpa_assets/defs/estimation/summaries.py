"""What can be counted straight from the logs."""

from __future__ import annotations

from ibpa_assets.defs.estimation.stages import Stages
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.warehouse.sql import fetch_value, fill_sql

_SUMS_TO_ONE = {"sum_to_one": "The probabilities are positive and sum to 1."}
_THIN_AUCTIONS = 30


def _check_sum(step: Step) -> None:
    query = f"SELECT sum(probability), min(probability) FROM {step.name}"
    total, least = step.con.execute(query).fetchall()[0]
    step.check("sum_to_one", abs(total - 1) < 1e-9 and least > 0, f"They sum to {total:.9g}.")


@table_asset(
    "estimation", deps=["logs"], tables=["bid_summary", "advertiser_summary", "segment_summary"]
)
def bid_summary(step: Step) -> None:
    """Mean bids and logged quality scores: overall, by advertiser and by segment."""
    Stages.of(step).summarise_bids()
    step.show(**step.rows("FROM bid_summary")[0])


@table_asset("estimation", deps=["logs"], checks=_SUMS_TO_ONE)
def segment_probabilities(step: Step) -> None:
    """Each segment's share of the logged auctions."""
    step.sql("estimation/segment_probabilities.sql")
    _check_sum(step)
    query = "SELECT count(*), sum(probability) FROM segment_probabilities WHERE auctions < ?"
    thin, share = step.con.execute(query, [_THIN_AUCTIONS]).fetchall()[0]
    if thin:
        (step.warn if share > 0.25 else step.note)(
            f"Segments with under {_THIN_AUCTIONS} auctions, of which there are {thin:,}, hold "
            f"{share:.1%} of the traffic. The data are too thin to say much about them."
        )
    step.show(thin_segments=thin)


def _count(step: Step, column: str) -> None:
    step.con.execute(fill_sql("estimation/counts.sql", table=step.name, column=column))
    _check_sum(step)
    step.show(mean=fetch_value(step.con, f"SELECT sum({column} * probability) FROM {step.name}"))


@table_asset("estimation", deps=["logs"], checks=_SUMS_TO_ONE)
def bidder_counts(step: Step) -> None:
    """The distribution of the number of bids in a logged auction."""
    _count(step, "bidders")


@table_asset("estimation", deps=["logs"], checks=_SUMS_TO_ONE)
def slot_counts(step: Step) -> None:
    """The distribution of the number of slots in a logged auction."""
    _count(step, "slots")
