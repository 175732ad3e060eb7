"""The warehouse's tables as the arrays that estimation takes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.logs import AuctionLog, ClickReport, Labels
from ibpa_assets.estimation.values.pooled import SegmentValues
from ibpa_assets.market import Distribution
from ibpa_assets.warehouse.sql import (
    Connection,
    fetch_rows,
    fetch_value,
    fill_sql,
    read_sql,
    table_names,
)

_SAMPLED = {
    "auctions": "bidders, segment, slots, reserve, coalesce(day - DATE '1970-01-01', -1) AS day",
    "bids": "advertiser, bid, coalesce(quality, 'NaN') AS quality",
}


def count_bids(con: Connection) -> int:
    return int(fetch_value(con, "SELECT sum(bidders) FROM auctions"))


def most_slots(con: Connection) -> int:
    return int(fetch_value(con, "SELECT max(slots) FROM auctions"))


def read_labels(con: Connection) -> Labels:
    segments = fetch_rows(con, "SELECT name, attributes FROM segments ORDER BY segment")
    attributes = segments[0]["attributes"] or ()
    return Labels(
        tuple(segment["name"] for segment in segments),
        tuple(_column(con, "SELECT name FROM advertisers ORDER BY advertiser")),
        {key: tuple(segment["attributes"][key] for segment in segments) for key in attributes},
    )


def read_clicks(con: Connection) -> ClickReport:
    audiences = _column(con, "SELECT DISTINCT click_segment FROM clicks ORDER BY 1")
    code = {name: i for i, name in enumerate(audiences)}
    wanted = _column(con, "SELECT click_segment FROM segments ORDER BY segment")
    return ClickReport(
        **read_columns(con, read_sql("estimation/click_rows.sql"), audiences=audiences),
        advertiser_of=np.arange(fetch_value(con, "SELECT count(*) FROM advertisers")),
        audience_of=np.array([code.get(name, -1) for name in wanted]),
    )


def read_sample(con: Connection, bids: int, seed: int) -> AuctionLog:
    """Whole auctions with about this many bids in all. One seed always gives the same ones."""
    per_auction, per_bid = (
        _sampled(con, table, columns, bids, seed) for table, columns in _SAMPLED.items()
    )
    offsets = np.append(0, np.cumsum(per_auction.pop("bidders")))
    return AuctionLog(offsets, **per_auction, **per_bid)


def read_prices_paid(con: Connection, bids: int, seed: int) -> np.ndarray:
    """The price that each bid of `read_sample` paid, or 0 where none is logged."""
    return _sampled(con, "bids", "coalesce(price_paid, 0) AS paid", bids, seed)["paid"]


def _sampled(
    con: Connection, table: str, columns: str, bids: int, seed: int
) -> dict[str, np.ndarray]:
    query = fill_sql("estimation/sampled.sql", table=table, columns=columns)
    offset = int(generator(seed, Stream.AUCTION_SAMPLE).integers(10**8))
    return read_columns(con, query, offset=offset, share=min(bids / count_bids(con), 1.0))


def read_click_model(con: Connection, labels: Labels) -> ClickModel:
    """The effects in the tables of `slot_effects`, without the fit's diagnostics."""
    if "click_qualities" not in table_names(con):
        cause = "an earlier release fitted the click model in this warehouse"
        raise InputError(cause, "Materialize slot_effects again.")
    by_segment = _lookup(con, "SELECT segment, effect FROM segment_click_effects")
    by_advertiser = _lookup(con, "SELECT advertiser, quality FROM click_qualities")
    return ClickModel(
        slot_effects=np.array(_column(con, "SELECT effect FROM slot_effects ORDER BY slot"), float),
        segment_effects=np.array([by_segment[name] for name in labels.segments], float),
        qualities=np.array([by_advertiser.get(name) for name in labels.advertisers], float),
        adjusted=fetch_value(con, "SELECT adjusted FROM click_model"),
    )


def read_qualities(con: Connection, labels: Labels) -> Qualities:
    """From `quality_scores`, which has the anonymous bidder only if some bid is anonymous."""
    rows = {row["advertiser"]: row for row in fetch_rows(con, "FROM quality_scores")}
    unused = {"quality": 1.0, "source": "none"}
    ordered = [rows.get(name, unused) for name in labels.with_anonymous()]
    return Qualities(
        scores=np.array([row["quality"] for row in ordered]),
        sources=np.array([row["source"] for row in ordered]),
    )


def read_traffic(con: Connection, labels: Labels) -> np.ndarray:
    """Each segment's number of logged auctions, from `segment_probabilities`."""
    auctions = _lookup(con, "SELECT segment, auctions FROM segment_probabilities")
    return np.array([auctions[name] for name in labels.segments])


def read_pooled_values(con: Connection, labels: Labels) -> list[SegmentValues]:
    """Each segment's estimate, from the tables of `valuation_distributions`."""
    rows = {row["segment"]: row for row in fetch_rows(con, read_sql("estimation/pooled.sql"))}
    return [
        SegmentValues(
            Distribution(row["lower"], row["upper"], row["mass"]),
            extrapolated=row["extrapolated_share"],
            iterations=row["iterations"],
            converged=row["converged"],
            borrowed=row["pooled"],
        )
        for row in (rows[name] for name in labels.segments)
    ]


def read_columns(con: Connection, query: str, **params: Any) -> dict[str, np.ndarray]:
    table = con.sql(query, params=params).to_arrow_table()
    return {name: table[name].to_numpy() for name in table.column_names}


def _column(con: Connection, query: str) -> list[Any]:
    return [value for (value,) in con.execute(query).fetchall()]


def _lookup(con: Connection, query: str) -> dict[str, Any]:
    return dict(con.execute(query).fetchall())
