"""Looking through a whole file for what its header leaves unsaid."""

from __future__ import annotations

from dataclasses import replace

import pyarrow as pa

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.reading.cells import Cells
from ibpa_assets.ingest.reading.conventions import Sighting, decimal_mark, read_days
from ibpa_assets.ingest.reading.kinds import BIDS, CLICKS
from ibpa_assets.ingest.reading.money import ROW_BASIS, Basis
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.warehouse.sql import Connection, fetch_value, fill_sql, write_table

# More spellings than days in a century: the rest cannot be dates.
_MAX_DAY_SPELLINGS = 50_000


def settle_conventions(con: Connection, table: RawTable, cells: Cells) -> Cells:
    """Find a file's empty columns, the basis of its bids, its dates and its decimal mark."""
    kind = cells.layout.kind
    optional = [c for c in ("quality", "slots") if c in cells.layout.columns]
    query = "SELECT 1 FROM ({}) WHERE fault IS NULL AND NOT {} LIMIT 1"
    empty = [
        c for c in optional if not fetch_value(con, query.format(cells.query, cells.missing(c)))
    ]
    cells = replace(cells, empty=empty)
    if kind is BIDS:
        _refuse_rounded_ids(con, table, cells)
        cells = _with_basis(con, table, cells)
    if cells.is_text(kind.date):
        store_days(con, table, cells)
    if not (numbers := [column for column in kind.numbers if cells.is_text(column)]):
        return cells
    listed = ", ".join(f"{{cell: {c}_cell, is_bid: {c == 'bid'}}}" for c in numbers)
    query = fill_sql("read/decimal_marks.sql", numbers=listed, cells=cells.query)
    rows = con.execute(query).fetchall()
    sightings = {mark: Sighting(*sighting) for mark, *sighting in rows}
    counts = kind is CLICKS
    mark = decimal_mark(sightings, table.path, table.separator, counts, cells.settings.decimal)
    return replace(cells, mark=mark)


def _with_basis(con: Connection, table: RawTable, cells: Cells) -> Cells:
    if cells.has("bid_type"):
        query = f"SELECT DISTINCT {ROW_BASIS} FROM ({cells.query}) WHERE fault IS NULL"
        written = frozenset(per for (per,) in con.execute(query).fetchall() if per)
        cells = replace(cells, basis=Basis(cells.layout, written))
    if cells.basis.converts and not cells.has("quality"):
        raise cells.basis.no_click_rate(table)
    return cells


def store_days(con: Connection, table: RawTable, cells: Cells) -> None:
    fragments = {"column": cells.layout.kind.date, "most": str(_MAX_DAY_SPELLINGS)}
    query = fill_sql("read/day_spellings.sql", cells=cells.query, **fragments)
    lines = {spelling: line for spelling, line in con.execute(query).fetchall() if spelling}
    days = read_days(lines, table.path, cells.settings)
    spellings, written = pa.array(list(days), pa.string()), pa.array(days.values(), pa.date32())
    write_table(con, "days", {"spelling": spellings, "written_day": written})


def _refuse_rounded_ids(con: Connection, table: RawTable, cells: Cells) -> None:
    """A spreadsheet turns long ids into 1.63884E+09, and auctions that differed would merge."""
    if cells.types["auction_id"] not in ("VARCHAR", "DOUBLE", "FLOAT"):
        return
    query = fill_sql("read/rounded_ids.sql", id=cells.auction_id, cells=cells.query)
    for line, written in con.execute(query).fetchall():
        cause = f"the auction id {written!r} has lost digits by being stored as a number"
        raise InputError(cause, "Export the file again with ids as text.", table.path, line)
