"""Tuned reserves, the rehearsal, and the outlook of each advertiser and each context."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from ibpa_assets.analysis.steps.contexts import ContextTable
from ibpa_assets.analysis.steps.rehearsal import Rehearsals
from ibpa_assets.rehearsal.outlook import OutlookRow
from ibpa_assets.rehearsal.reserves import TunedReserves
from ibpa_assets.rehearsal.scoring import Rehearsed
from ibpa_assets.rehearsal.verdicts import Rehearsal
from ibpa_assets.warehouse.bid_logs import StoredBidLogs
from ibpa_assets.warehouse.store import Store, Table, reads, record, writes

RESERVE_TUNING = Table("reserve_tuning", "reserves DOUBLE[], as_logged DOUBLE, at_values DOUBLE")
REHEARSAL = Table(
    "rehearsal",
    """mechanism VARCHAR, bids VARCHAR, revenue DOUBLE, uplift DOUBLE, uplift_se DOUBLE,
    filled DOUBLE, low_uplift DOUBLE, high_uplift DOUBLE, auction_se DOUBLE, auctions BIGINT,
    allocation_rate DOUBLE, break_even_rise DOUBLE, held_out_uplift DOUBLE, forecast DOUBLE,
    verdict VARCHAR, finding VARCHAR""",
)
REHEARSAL_SEGMENTS = Table(
    "rehearsal_segments",
    """mechanism VARCHAR, bids VARCHAR, segment VARCHAR, auctions BIGINT, share DOUBLE,
    uplift DOUBLE, forecast DOUBLE""",
)
_OUTLOOK = """advertiser VARCHAR, bids VARCHAR, daily_spend DOUBLE, daily_clicks DOUBLE,
    spend_change DOUBLE, clicks_change DOUBLE, mechanism VARCHAR"""
REHEARSAL_ADVERTISERS = Table("rehearsal_advertisers", _OUTLOOK)
ADVERTISER_OUTLOOK = Table("advertiser_outlook", _OUTLOOK)
CONTEXTS = Table(
    "contexts",
    """context VARCHAR, auctions BIGINT, value_level DOUBLE, level_error DOUBLE, bidders DOUBLE,
    mechanism VARCHAR, uplift DOUBLE, uplift_se DOUBLE, revenue_share DOUBLE""",
)


@writes(RESERVE_TUNING)
def write_tuning(store: Store, tuned: TunedReserves) -> None:
    store.write(RESERVE_TUNING, [tuned._asdict() | {"reserves": tuned.reserves.tolist()}])


@reads("reserve_tuning")
def read_tuning(store: Store) -> TunedReserves | None:
    if not (row := store.one(RESERVE_TUNING)):
        return None
    return TunedReserves(
        np.array(row["reserves"]), *np.array([row["as_logged"], row["at_values"]], float)
    )


@writes(REHEARSAL, REHEARSAL_SEGMENTS, REHEARSAL_ADVERTISERS)
def write_rehearsals(store: Store, result: Rehearsals) -> None:
    store.write(REHEARSAL, [asdict(row) for row in result.rehearsal.rows])
    store.write(REHEARSAL_SEGMENTS, [row._asdict() for row in result.segments])
    store.write(REHEARSAL_ADVERTISERS, [row._asdict() for row in result.advertisers])


@reads("rehearsal")
def read_rehearsal(store: Store) -> Rehearsal | None:
    rows = [record(Rehearsed, row) for row in store.rows(REHEARSAL)]
    return Rehearsal(rows) if rows else None


@reads("rehearsal")
def read_outlooks(store: Store) -> list[OutlookRow]:
    """Under every candidate."""
    return [OutlookRow(**row) for row in store.rows(REHEARSAL_ADVERTISERS)]


@writes(ADVERTISER_OUTLOOK)
def write_outlook(store: Store, rows: list[OutlookRow]) -> None:
    store.write(ADVERTISER_OUTLOOK, [row._asdict() for row in rows])


@writes(CONTEXTS)
def write_contexts(store: Store, table: ContextTable) -> None:
    columns = table.columns
    if table.is_from_bids:  # the warehouse has counted them all
        tally = StoredBidLogs(store.con).tally("context")
        auctions = np.bincount(tally.values, tally.auctions, len(columns["context"]))
        columns = columns | {"auctions": auctions.astype(np.int64)}
    store.write(CONTEXTS, columns)
