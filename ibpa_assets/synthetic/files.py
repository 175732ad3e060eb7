"""Synthetic logs as the files that a publisher would bring."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ibpa_assets.errors import InputError, did_you_mean, require_choice
from ibpa_assets.estimation.logs import AuctionLog, ClickReport
from ibpa_assets.market import Market
from ibpa_assets.synthetic.auctions import ClickCounter, as_played, draw_batches, labels_of
from ibpa_assets.synthetic.marketplace import demo_budgets, keyword_market, write_budgets
from ibpa_assets.synthetic.markets import demo_market, with_anonymous_values
from ibpa_assets.synthetic.traffic import Traffic

_SIZES = {
    "tiny": (
        partial(
            demo_market, 60, segment_by=("behavior", "income"), kinds=("generalist", "premium")
        ),
        Traffic(3_000, days=10, impressions=20_000),
    ),
    "small": (partial(demo_market, 160), Traffic(100_000, impressions=2_000)),
    "paper": (partial(demo_market, 1_207), Traffic(9_600_000, impressions=100)),
}
MARKETPLACE = "marketplace"  # with keywords and budgets, where the others are the paper's world
_MARKETPLACE_ATTRIBUTES = ("behavior", "income", "device")
_MARKETPLACES = {  # the advertisers and segments, and the number of keywords
    "tiny": (_SIZES["tiny"][0], 12),
    "small": (partial(demo_market, 400, segment_by=_MARKETPLACE_ATTRIBUTES), 200),
    "paper": (partial(demo_market, 1_207, segment_by=_MARKETPLACE_ATTRIBUTES), 5_000),
}
_STANDING_CORRELATION = 0.5
# How the demo's bidders behave, as changes to its `Traffic`.
DEMO_BIDDERS: dict[str, dict[str, Any]] = {
    "strategic": {"equilibrium": "bayes-nash"},
    "first-price": {"equilibrium": "bayes-nash", "pricing": "first-price"},
    "standing": {"equilibrium": "bayes-nash", "standing": 1.0},
    "naive": {"equilibrium": "truthful"},
    "envy-free": {"equilibrium": "highest"},
    MARKETPLACE: {"equilibrium": "bayes-nash", "standing": 1.0},
}


@dataclass(frozen=True, eq=False)
class SyntheticLogs:
    """Files of bids and clicks, and the market that they were drawn from, as it was played."""

    bids: Path
    clicks: Path
    market: Market
    traffic: Traffic
    budgets: Path | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """Settings that read these files. They say nothing of how the bidders behave."""
        settings: dict[str, Any] = {
            "bids": [str(self.bids)],
            "clicks": [str(self.clicks)],
            "segment_by": list(_attributes(self.market)),
            "pricing": self.traffic.pricing,
        }
        settings |= {} if self.market.contexts is None else {"context_by": ["keyword"]}
        return settings | ({"budgets": str(self.budgets)} if self.budgets else {})


def write_demo(
    folder: Path, size: str = "small", seed: int = 0, bidders: str = "strategic"
) -> SyntheticLogs:
    """Write the demo's logs, with one of the `DEMO_BIDDERS`."""
    if size not in _SIZES:
        raise InputError(f"there is no demo of size {size!r}", did_you_mean(size, _SIZES))
    require_choice("kind of bidders", bidders, DEMO_BIDDERS)
    market_of, traffic = _SIZES[size]
    traffic = replace(traffic, **DEMO_BIDDERS[bidders])
    if bidders == MARKETPLACE:
        market_of, keywords = _MARKETPLACES[size]
        market = keyword_market(market_of(seed), keywords, _STANDING_CORRELATION, seed)
        logs = replace(write_logs(folder, market, traffic, seed), budgets=folder / "budgets.csv")
        write_budgets(folder / "budgets.csv", market, demo_budgets(market, traffic, seed))
        return logs
    market = market_of(seed)
    if traffic.standing:
        market = with_anonymous_values(market, _STANDING_CORRELATION)
    return write_logs(folder, market, traffic, seed)


def write_logs(folder: Path, market: Market, traffic: Traffic, seed: int) -> SyntheticLogs:
    """Write `bids.parquet` and `clicks.parquet`, a batch at a time. Each appears only whole."""
    folder.mkdir(parents=True, exist_ok=True)
    bids, clicks, draft = folder / "bids.parquet", folder / "clicks.parquet", folder / ".draft"
    counter, written, writer = ClickCounter(market, traffic), 0, None
    try:
        for batch in draw_batches(market, traffic, seed):
            table = _bids_table(batch.log, market, written)
            if writer is None:
                played = as_played(market, traffic, batch)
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
    draft.replace(bids)
    pq.write_table(_clicks_table(counter.report(seed), market, traffic), draft, store_schema=False)
    draft.replace(clicks)
    return SyntheticLogs(bids, clicks, played, traffic)


def _attributes(market: Market) -> dict[str, tuple[str, ...]]:
    return dict(market.segments.attributes) or {"segment": market.segments.names}


def _named(codes: np.ndarray, names: tuple[str, ...]) -> pa.Array:
    distinct, place = np.unique(names, return_inverse=True)
    return pa.DictionaryArray.from_arrays(place.astype(np.int32)[codes], distinct.tolist())


def _dates(day: np.ndarray, column: str) -> dict[str, pa.Array]:
    return {column: pa.array(day.astype(np.int32), pa.date32())} if day[0] >= 0 else {}


def _bids_table(log: AuctionLog, market: Market, first_id: int) -> pa.Table:
    segment, keywords = log.per_bid(log.segment), labels_of(market).contexts
    return pa.table(
        {
            "auction_id": log.per_bid(first_id + 1 + np.arange(len(log))),
            **_dates(log.per_bid(log.day), "time"),
            **{name: _named(segment, values) for name, values in _attributes(market).items()},
            **({"keyword": _named(log.per_bid(log.context), keywords)} if keywords else {}),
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
