"""Looking at the top of files: which kind each is, and what to segment by."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.discovery import find_files, may_be_empty, require_regular_file
from ibpa_assets.ingest.limits import MAX_SEGMENTS
from ibpa_assets.ingest.reading.cells import attribute_columns, define_macros, select_cells
from ibpa_assets.ingest.reading.columns import match_columns, nameable_columns
from ibpa_assets.ingest.reading.files import with_partitions
from ibpa_assets.ingest.reading.formats import open_table
from ibpa_assets.ingest.reading.headers import recognise_platform, required_share
from ibpa_assets.ingest.reading.kinds import BIDS, BUDGETS, CLICKS, KINDS, Kind
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.profiling import Profile, profile_header
from ibpa_assets.ingest.reading.raw import EmptyFile, RawTable
from ibpa_assets.ingest.reading.workbooks import WORKBOOK
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection, connect, fetch_value

# A suggested segmentation leaves each segment about this many auctions, and stays quick to run.
_AUCTIONS_A_SEGMENT, _SUGGESTED_SEGMENTS = 20, 100
MOST_CANDIDATES = 60


@dataclass(frozen=True)
class Segmentation:
    """Columns that are constant within auctions, with their numbers of values, and a choice."""

    candidates: dict[str, int]
    suggested: list[str]


def sort_files(locations: Iterable[Path], settings: LogSettings) -> dict[str, list[Path]]:
    """The tables that these locations hold, under "bids" or "clicks" by their headers.

    Tables of budgets, if there are any, are under "budgets". The empty parts of an export are of no
    kind.
    """
    locations = list(locations)
    kinds: dict[str, list[Path]] = {BIDS.name: [], CLICKS.name: []}
    for path in find_files(locations)[0]:
        try:
            for kind in _kinds_in(path, settings):
                kinds.setdefault(kind.name, []).append(path)
        except EmptyFile:
            if not may_be_empty(path, locations):
                raise
    return kinds


def _kinds_in(path: Path, settings: LogSettings) -> list[Kind]:
    """The kind whose required columns are most complete. A workbook may have a sheet of each."""
    shares: dict[str, float] = {}
    sheets: dict[str, Kind] = {}
    for kind in KINDS.values():
        with open_head(path, settings, kind) as (_, table):
            is_export = kind is BIDS and recognise_platform(table)
            shares[kind.name] = 1.0 if is_export else _share(table, settings, kind)
        # A file of bids that lacks a column may still have advertisers and their budgets.
        if shares[kind.name] == 1 and (kind is not BUDGETS or sheets or not shares[BIDS.name]):
            sheets.setdefault(table.format, kind)
            if WORKBOOK not in table.format:
                break
    is_clicks = shares[BIDS.name] < shares.get(CLICKS.name, 0) >= 0.5
    return list(sheets.values()) or [CLICKS if is_clicks else BIDS]


def _share(table: RawTable, settings: LogSettings, kind: Kind) -> float:
    amount = [kind.amount] if table.amount is not None else []
    return required_share([*table.header, *table.short_header, *amount], settings, kind)


def read_head(path: Path, settings: LogSettings, kind: Kind) -> tuple[Layout, Profile]:
    """How a file's columns would be read, and what its top rows tell."""
    with open_head(path, settings, kind) as (con, table):
        table, partitions = with_partitions(table)
        layout = match_columns(table, kind, settings)
        return layout, profile_header(table, select_cells(con, table, layout, settings, partitions))


def suggest_segmentation(path: Path, settings: LogSettings) -> Segmentation:
    """Judge from the top of a file of bids which of its other columns describe the auction."""
    with open_head(path, settings, BIDS) as (con, table):
        table, partitions = with_partitions(table)
        layout = match_columns(table, BIDS, settings.model_copy(update={"segment_by": ()}))
        names = _candidates(table, layout)
        trial = settings.model_copy(update={"segment_by": names})
        cells = select_cells(con, table, match_columns(table, BIDS, trial), trial, partitions)
        con.execute(
            f"CREATE TABLE head AS FROM ({cells.query})"
            " WHERE fault IS NULL AND bid_cell IS NOT NULL AND auction_id_cell IS NOT NULL"
        )
        columns = dict(zip(names, attribute_columns(trial), strict=True))
        auctions = _distinct(con, ["auction_id_cell"])
        sizes = {
            name: _distinct(con, [column])
            for name, column in columns.items()
            if _distinct(con, ["auction_id_cell", column]) <= 1.01 * auctions
        }
        candidates = dict(
            sorted(
                ((n, s) for n, s in sizes.items() if s <= MAX_SEGMENTS), key=lambda pair: pair[1]
            )
        )
        most = min(_SUGGESTED_SEGMENTS, auctions // _AUCTIONS_A_SEGMENT)
        chosen: list[str] = []
        for name in (name for name, size in candidates.items() if size > 1):
            if not chosen or _distinct(con, [columns[n] for n in (*chosen, name)]) <= most:
                chosen.append(name)
    chosen = chosen or list(candidates)[:1]
    return Segmentation(candidates, [name for name in names if name in chosen])


def _candidates(table: RawTable, layout: Layout) -> tuple[str, ...]:
    """The unread columns, and the parts of a compound key, since one may be the ad unit."""
    key = layout.parts["auction_id"]
    positions = {*layout.unused(), *(key if len(key) > 1 else ())} - {*layout.contexts.values()}
    return tuple(nameable_columns(table, positions).values())[:MOST_CANDIDATES]


def _distinct(con: Connection, columns: list[str]) -> int:
    return int(
        fetch_value(con, f"SELECT count(*) FROM (SELECT DISTINCT {', '.join(columns)} FROM head)")
    )


@contextmanager
def open_head(
    path: Path, settings: LogSettings, kind: Kind
) -> Iterator[tuple[Connection, RawTable]]:
    """The rows near the top of a file, on a connection of their own."""
    require_regular_file(path)
    with tempfile.TemporaryDirectory() as scratch, closing(connect()) as con:
        define_macros(con)
        yield con, open_table(con, path, Path(scratch), settings, kind, head_only=True)


def only_budgets(kinds: dict[str, list[Path]]) -> Path | None:
    """Take the table of budgets out of files that were sorted. A run reads only one."""
    paths = kinds.pop(BUDGETS.name, [])
    if len(paths) > 1:
        cause = f"this is a table of budgets, and so is {paths[0]}"
        raise InputError(cause, "Put all budgets in one file.", paths[1])
    return paths[0] if paths else None
