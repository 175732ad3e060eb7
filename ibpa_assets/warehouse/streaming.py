"""Handing the clean logs to estimation, a batch of whole auctions at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.warehouse.sql import Connection, fetch_value

_AUCTIONS = """SELECT bidders, segment, slots, reserve,
    coalesce(day - DATE '1970-01-01', -1)::INT AS day
    FROM auctions WHERE auction >= {} AND auction < {}"""
_BIDS = """SELECT advertiser, bid, coalesce(quality, 'NaN') AS quality
    FROM bids WHERE auction >= {} AND auction < {}"""


def stream_auctions(con: Connection, batch_auctions: int = 250_000) -> Iterator[AuctionLog]:
    """Yield every auction in the order of its id, whatever files the bids came in.

    Both tables are stored in that order, so a pass sorts nothing and may be repeated cheaply.
    `con` is free for other queries between batches.
    """
    for first in range(0, fetch_value(con, "SELECT count(*) FROM auctions"), batch_auctions):
        auctions, bids = (
            _columns(con, query.format(first, first + batch_auctions))
            for query in (_AUCTIONS, _BIDS)
        )
        offsets = np.append(0, np.cumsum(auctions.pop("bidders"), dtype=np.int64))
        yield AuctionLog(offsets, **auctions, **bids)


def _columns(con: Connection, query: str) -> dict[str, np.ndarray]:
    table = con.sql(query).to_arrow_table()
    return {name: table[name].to_numpy() for name in table.column_names}
