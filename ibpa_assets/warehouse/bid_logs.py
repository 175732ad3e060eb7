"""The clean logs in the warehouse, as the arrays that estimation takes."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ibpa_assets.analysis.logs import BidMeans, Means, Tally
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.estimation.logs import AuctionLog, ClickReport, Labels
from ibpa_assets.warehouse.sql import (
    Connection,
    fetch_rows,
    fetch_value,
    fill_sql,
    read_sql,
    table_names,
)

_PER_AUCTION = "bidders, segment, slots, reserve, coalesce(day - DATE '1970-01-01', -1) AS day"
_PER_BID = "advertiser, bid, coalesce(quality, 'NaN') AS quality"


class StoredBidLogs:
    """The `BidLogs` of a warehouse that has loaded some."""

    def __init__(self, con: Connection) -> None:
        self._con = con

    @cached_property
    def labels(self) -> Labels:
        segments = fetch_rows(self._con, "SELECT name, attributes FROM segments ORDER BY segment")
        attributes = segments[0]["attributes"] or ()
        return Labels(
            tuple(segment["name"] for segment in segments),
            tuple(self._column("SELECT name FROM advertisers ORDER BY advertiser")),
            {key: tuple(segment["attributes"][key] for segment in segments) for key in attributes},
            *self._contexts(),
        )

    def _contexts(self) -> tuple[tuple[str, ...], dict[str, np.ndarray]]:
        """Their names, and each of their columns as codes."""
        if not self._has_contexts:
            return (), {}
        names = self._arrays("SELECT name FROM logged_contexts ORDER BY context")["name"]
        columns = fetch_value(self._con, "SELECT map_keys(attributes) FROM logged_contexts LIMIT 1")
        query = read_sql("estimation/context_values.sql")
        return tuple(names), {name: self._arrays(query, column=name)["code"] for name in columns}

    @cached_property
    def _has_contexts(self) -> bool:
        """Warehouses of earlier releases have neither the table nor the column in `auctions`."""
        is_stored = "logged_contexts" in table_names(self._con)
        return is_stored and bool(self._column("SELECT 1 FROM logged_contexts LIMIT 1"))

    @property
    def _columns(self) -> dict[str, str]:
        """What an `AuctionLog` takes from each table."""
        context = ", context" if self._has_contexts else ""
        return {"auctions": _PER_AUCTION + context, "bids": _PER_BID}

    @cached_property
    def bids(self) -> int:
        return int(fetch_value(self._con, "SELECT sum(bidders) FROM auctions"))

    @cached_property
    def most_slots(self) -> int:
        return int(fetch_value(self._con, "SELECT max(slots) FROM auctions"))

    @property
    def is_dated(self) -> bool:
        return not fetch_rows(self._con, "FROM auctions WHERE day IS NULL LIMIT 1")

    def means(self) -> BidMeans:
        advertisers, segments = self.labels.with_anonymous(), self.labels.segments
        rows = self._con.execute(read_sql("estimation/bid_means.sql")).fetchall()
        means = {(advertiser, segment): Means(*rest) for advertiser, segment, *rest in rows}
        by_advertiser = {advertisers[a]: each for (a, _), each in means.items() if a is not None}
        by_segment = {segments[t]: each for (_, t), each in means.items() if t is not None}
        in_order = (dict(sorted(by_name.items())) for by_name in (by_advertiser, by_segment))
        return BidMeans(means[None, None], *in_order)

    def tally(self, of: Literal["segment", "context", "bidders", "slots"]) -> Tally:
        value = "0" if of == "context" and not self._has_contexts else of
        query = f"SELECT {value}, count(*) FROM auctions GROUP BY 1 ORDER BY 1"
        return Tally(*self._arrays(query).values())

    def click_report(self) -> ClickReport:
        audiences = self._column("SELECT DISTINCT click_segment FROM clicks ORDER BY 1")
        code = {name: i for i, name in enumerate(audiences)}
        wanted = self._column("SELECT click_segment FROM segments ORDER BY segment")
        return ClickReport(
            **self._arrays(read_sql("estimation/click_rows.sql"), audiences=audiences),
            advertiser_of=np.arange(len(self.labels.advertisers)),
            audience_of=np.array([code.get(name, -1) for name in wanted]),
        )

    def sample(self, bids: int, seed: int) -> AuctionLog:
        return _log(*(self._sampled(*each, bids, seed) for each in self._columns.items()))

    def prices_paid(self, bids: int, seed: int) -> np.ndarray:
        return self._sampled("bids", "coalesce(price_paid, 0) AS paid", bids, seed)["paid"]

    def other_columns(self, bids: int, seed: int) -> dict[str, np.ndarray]:
        if "_other_columns" not in table_names(self._con):
            return {}
        names = self._column("SELECT DISTINCT name FROM _other_columns ORDER BY name")
        if not names:
            return {}
        auctions = self._sampled("auctions", "auction", bids, seed)["auction"]
        known = self._sampled("_other_columns", "name, auction, code", bids, seed)
        columns = {name: np.full(len(auctions), -1, np.int32) for name in names}
        for name, codes in columns.items():
            mine = known["name"] == name
            places = np.searchsorted(auctions, known["auction"][mine])
            codes[places] = np.unique(known["code"][mine], return_inverse=True)[1]
        return {name: codes for name, codes in columns.items() if codes.max(initial=0) > 0}

    def batches(self, auctions: int = 250_000) -> Iterator[AuctionLog]:
        """In the order of the auctions' ids, whatever files the bids came in.

        Both tables are stored in that order, so a pass sorts nothing and may be repeated cheaply.
        The connection is free for other queries between batches.
        """
        for first in range(0, fetch_value(self._con, "SELECT count(*) FROM auctions"), auctions):
            within = f"auction >= {first} AND auction < {first + auctions}"
            queries = (f"SELECT {c} FROM {t} WHERE {within}" for t, c in self._columns.items())
            yield _log(*map(self._arrays, queries))

    def _sampled(self, table: str, columns: str, bids: int, seed: int) -> dict[str, np.ndarray]:
        query = fill_sql("estimation/sampled.sql", table=table, columns=columns)
        offset = int(generator(seed, Stream.AUCTION_SAMPLE).integers(10**8))
        return self._arrays(query, offset=offset, share=min(bids / self.bids, 1.0))

    def _arrays(self, query: str, **params: Any) -> dict[str, np.ndarray]:
        table = self._con.sql(query, params=params).to_arrow_table()
        return {name: table[name].to_numpy() for name in table.column_names}

    def _column(self, query: str) -> list[Any]:
        return [value for (value,) in self._con.execute(query).fetchall()]


def _log(per_auction: dict[str, np.ndarray], per_bid: dict[str, np.ndarray]) -> AuctionLog:
    offsets = np.append(0, np.cumsum(per_auction.pop("bidders"), dtype=np.int64))
    return AuctionLog(offsets, **per_auction, **per_bid)
