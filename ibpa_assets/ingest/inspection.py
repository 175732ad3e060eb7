"""Looking at the top of files: which are bids, which are clicks, and what to segment by."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ibpa_assets.ingest.discovery import find_files, require_regular_file
from ibpa_assets.ingest.limits import MAX_SEGMENTS
from ibpa_assets.ingest.reading.cells import attribute_columns, define_macros, select_cells
from ibpa_assets.ingest.reading.columns import BIDS, CLICKS, Kind, match_columns, required_share
from ibpa_assets.ingest.reading.files import with_partitions
from ibpa_assets.ingest.reading.formats import WORKBOOK, open_table
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection, connect, fetch_value

# A suggested segmentation leaves each segment about this many auctions, and stays quick to run.
_AUCTIONS_A_SEGMENT, _SUGGESTED_SEGMENTS = 20, 100
_MOST_CANDIDATES = 60


@dataclass(frozen=True)
class Segmentation:
    """Columns that are constant within auctions, with their numbers of values, and a choice."""

    candidates: dict[str, int]
    suggested: list[str]


def sort_files(locations: Iterable[Path], settings: LogSettings) -> dict[str, list[Path]]:
    """The tables that these locations hold, under "bids" or "clicks" by their headers."""
    kinds: dict[str, list[Path]] = {BIDS.name: [], CLICKS.name: []}
    for path in find_files(locations)[0]:
        for kind in _kinds_in(path, settings):
            kinds[kind.name].append(path)
    return kinds


def _kinds_in(path: Path, settings: LogSettings) -> list[Kind]:
    """The kind whose required columns are most complete. A workbook may have a sheet of each."""
    with _head(path, settings, BIDS) as (_, table):
        as_bids = table
    if required_share(as_bids.header, settings, BIDS) == 1 and WORKBOOK not in as_bids.format:
        return [BIDS]
    with _head(path, settings, CLICKS) as (_, table):
        as_clicks = table
    bids = required_share(as_bids.header, settings, BIDS)
    clicks = required_share(as_clicks.header, settings, CLICKS)
    if bids == clicks == 1 and as_bids.format != as_clicks.format:
        return [BIDS, CLICKS]
    return [BIDS if bids >= clicks or clicks < 0.5 else CLICKS]


def suggest_segmentation(path: Path, settings: LogSettings) -> Segmentation:
    """Judge from the top of a file of bids which of its other columns describe the auction."""
    with _head(path, settings, BIDS) as (con, table):
        table, partitions = with_partitions(table)
        unused = match_columns(table, BIDS, settings.model_copy(update={"segment_by": ()})).unused()
        names = tuple(name for name in unused if unused.count(name) == 1)[:_MOST_CANDIDATES]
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


def _distinct(con: Connection, columns: list[str]) -> int:
    return int(
        fetch_value(con, f"SELECT count(*) FROM (SELECT DISTINCT {', '.join(columns)} FROM head)")
    )


@contextmanager
def _head(path: Path, settings: LogSettings, kind: Kind) -> Iterator[tuple[Connection, RawTable]]:
    require_regular_file(path)
    with tempfile.TemporaryDirectory() as scratch, closing(connect()) as con:
        define_macros(con)
        yield con, open_table(con, path, Path(scratch), settings, kind, head_only=True)
