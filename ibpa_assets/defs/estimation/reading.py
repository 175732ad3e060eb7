"""The warehouse's tables as the arrays that estimation takes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog, ClickReport, Labels
from ibpa_assets.estimation.quality import Qualities
from ibpa_assets.warehouse.sql import Connection, fetch_value, fill_sql, read_sql

_SAMPLED = {
    "auctions": "bidders, segment, slots, reserve, coalesce(day - DATE '1970-01-01', -1) AS day",
    "bids": "advertiser, bid, coalesce(quality, 'NaN') AS quality",
}


def read_labels(con: Connection) -> Labels:
    segments = con.execute("SELECT name, attributes FROM segments ORDER BY segment").fetchall()
    return Labels(
        tuple(name for name, _ in segments),
        tuple(_column(con, "SELECT name FROM advertisers ORDER BY advertiser")),
        {key: tuple(values[key] for _, values in segments) for key in segments[0][1] or ()},
    )


def read_clicks(con: Connection) -> ClickReport:
    audiences = _column(con, "SELECT DISTINCT click_segment FROM clicks ORDER BY 1")
    code = {name: i for i, name in enumerate(audiences)}
    wanted = _column(con, "SELECT click_segment FROM segments ORDER BY segment")
    return ClickReport(
        **_arrays(con, read_sql("estimation/click_rows.sql"), audiences=audiences),
        advertiser_of=np.arange(fetch_value(con, "SELECT count(*) FROM advertisers")),
        audience_of=np.array([code.get(name, -1) for name in wanted]),
    )


def read_sample(con: Connection, share: float, seed: int) -> AuctionLog:
    """This share of the auctions, each with all its bids."""
    offset = int(np.random.default_rng([seed, 12]).integers(10**8))
    auctions, rows = (
        _arrays(
            con,
            fill_sql("estimation/sampled.sql", table=table, columns=columns),
            offset=offset,
            share=min(share, 1.0),
        )
        for table, columns in _SAMPLED.items()
    )
    return AuctionLog(np.append(0, np.cumsum(auctions.pop("bidders"))), **auctions, **rows)


def read_qualities(con: Connection, labels: Labels, from_clicks: np.ndarray) -> Qualities:
    """From the table `advertiser_summary`."""
    query = """SELECT advertiser, bids, scored_bids, coalesce(mean_quality * scored_bids, 0)
        FROM advertiser_summary"""
    found = {name: totals for name, *totals in con.execute(query).fetchall()}
    bids, scored, total = np.array([found.get(n, (0, 0, 0)) for n in labels.with_anonymous()]).T
    return Qualities.from_totals(bids, scored, total, from_clicks)


def _column(con: Connection, query: str) -> list[Any]:
    return [value for (value,) in con.execute(query).fetchall()]


def _arrays(con: Connection, query: str, **params: Any) -> dict[str, np.ndarray]:
    table = con.sql(query, params=params).to_arrow_table()
    return {name: table[name].to_numpy() for name in table.column_names}
