"""Synthetic logs as the files that a publisher would bring."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.estimation.logs import AuctionLog, ClickReport
from ibpa_assets.market import Market
from ibpa_assets.synthetic.auctions import ClickCounter, draw_batches, labels_of
from ibpa_assets.synthetic.markets import demo_market
from ibpa_assets.synthetic.traffic import Traffic

_SIZES = {
    "tiny": (
        partial(
            demo_market, 60, segment_by=("behavior", "income"), kinds=("generalist", "premium")
        ),
        Traffic(3_000, days=10, impressions=20_000, distinct=True),
    ),
    "small": (partial(demo_market, 160), Traffic(100_000, impressions=2_000, distinct=True)),
    "paper": (partial(demo_market, 1_207), Traffic(9_600_000, impressions=100, distinct=True)),
}


@dataclass(frozen=True, eq=False)
class SyntheticLogs:
    """Files of bids and clicks, and the market that they were drawn from."""

    bids: Path
    clicks: Path
    market: Market
    traffic: Traffic

    @property
    def settings(self) -> dict[str, Any]:
        """Settings that read these files, under the valuation rule that matches the bidders."""
        played = self.traffic.equilibrium
        return {
            "bids": [str(self.bids)],
            "clicks": [str(self.clicks)],
            "segment_by": list(_attributes(self.market)),
            "valuation_rule": "intervals" if played == "mixed" else played,
        }


def write_demo(folder: Path, size: str = "small", seed: int = 0) -> SyntheticLogs:
    """Write the demo's logs. Its bidders play the highest envy-free equilibrium."""
    if size not in _SIZES:
        raise InputError(f"there is no demo of size {size!r}", did_you_mean(size, _SIZES))
    market, traffic = _SIZES[size]
    return write_logs(folder, market(seed), traffic, seed)


def write_logs(folder: Path, market: Market, traffic: Traffic, seed: int) -> SyntheticLogs:
    """Write `bids.parquet` and `clicks.parquet`, a batch at a time. Each appears only whole."""
    folder.mkdir(parents=True, exist_ok=True)
    logs = SyntheticLogs(folder / "bids.parquet", folder / "clicks.parquet", market, traffic)
    draft = folder / ".draft"
    counter, written, writer = ClickCounter(market, traffic), 0, None
    try:
        for batch in draw_batches(market, traffic, seed):
            table = _bids_table(batch.log, market, written)
            if writer is None:
                repeating = set(table.column_names) - {"auction_id", "bid", "quality"}
                writer = pq.ParquetWriter(
                    draft, table.schema, use_dictionary=sorted(repeating), store_schema=False
                )
            writer.write_table(table, row_group_size=250_000)
            counter.add(batch)
            written += len(batch.log)
    finally:
        if writer is not None:
            writer.close()
    draft.replace(logs.bids)
    pq.write_table(_clicks_table(counter.report(seed), market, traffic), draft, store_schema=False)
    draft.replace(logs.clicks)
    return logs


def _attributes(market: Market) -> dict[str, tuple[str, ...]]:
    return dict(market.segments.attributes) or {"segment": market.segments.names}


def _named(codes: np.ndarray, names: tuple[str, ...]) -> pa.Array:
    distinct, place = np.unique(names, return_inverse=True)
    return pa.DictionaryArray.from_arrays(place.astype(np.int32)[codes], distinct.tolist())


def _dates(day: np.ndarray, column: str) -> dict[str, pa.Array]:
    return {column: pa.array(day.astype(np.int32), pa.date32())} if day[0] >= 0 else {}


def _bids_table(log: AuctionLog, market: Market, first_id: int) -> pa.Table:
    segment = log.per_bid(log.segment)
    return pa.table(
        {
            "auction_id": log.per_bid(first_id + 1 + np.arange(len(log))),
            **_dates(log.per_bid(log.day), "time"),
            **{name: _named(segment, values) for name, values in _attributes(market).items()},
            "slots": log.per_bid(log.slots),
            "reserve": log.per_bid(log.reserve),
            "advertiser": _named(log.advertiser, labels_of(market).advertisers),
            "bid": log.bid,
            "quality": log.quality,
        }
    )


def _clicks_table(report: ClickReport, market: Market, traffic: Traffic) -> pa.Table:
    attributes = _attributes(market) if traffic.clicks_by_segment else {}
    return pa.table(
        {
            **_dates(report.day, "day"),
            **{name: _named(report.audience, values) for name, values in attributes.items()},
            "advertiser": _named(report.advertiser, labels_of(market).advertisers),
            "slot": report.slot,
            "impressions": report.impressions,
            "clicks": report.clicks,
        }
    )
