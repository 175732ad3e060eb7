"""The fast path for large text files of bids: one streaming pass, with no cell parsed twice.

A plain row has bare numbers with a decimal point, and an ISO or Unix time. The few other lines go
through the careful reading, which must find each of them unusable. If it does not, the file has
conventions to settle, and all of it is read with care. So the two ways give the same result.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ibpa_assets.ingest.reading.cells import Cells, label_columns
from ibpa_assets.ingest.reading.delimited import suppress_irregular
from ibpa_assets.ingest.reading.kinds import BIDS
from ibpa_assets.ingest.reading.raw import RawTable, parquet_line
from ibpa_assets.warehouse.sql import (
    Connection,
    copy_to_parquet,
    fetch_value,
    fill_sql,
    literal,
    parquet_source,
)

_TRIAL_ROWS, _MOST_ODD = 2_000, 200
_PROVES_POINT = re.compile(r"0\.\d+|\d+\.(\d{1,2}|\d{4,})")
_KEPT = ("fault", "standing", "first_cell", *(f"{c}_cell" for c in (*BIDS.synonyms, "shown_slot")))
# Most files have nothing for these columns, and writing them would cost time. Each has its SQL
# and its type.
_OPTIONAL = {
    "problem": ("CASE WHEN plain THEN problem END", "VARCHAR"),
    "noted_status": ("noted_status", "VARCHAR"),
    "unenforced": ("unenforced", "BOOLEAN"),
    "price_paid": ("price_paid", "DOUBLE"),
    "ad": ("ad", "VARCHAR"),
    "shown_slot": ("shown_slot", "INTEGER"),
    "reserve_currency": ("reserve_currency", "VARCHAR"),
}
_UNTRIMMED = {f"{column}_cell" for column in (*BIDS.numbers, BIDS.date)}


@dataclass(frozen=True)
class _PlainCells(Cells):
    """Reads the plain spellings as `Cells` does, and takes any other for a problem."""

    def _parsed(self, column: str, scale: float) -> str:
        return f"plain_number({column}_cell) / {scale:e}"

    def _sign(self, column: str) -> str:
        return "NULL::VARCHAR"

    def _with_days(self) -> str:
        return self.query

    def _day(self) -> str:
        zone = literal(self.settings.time_zone)
        return f"plain_day(time_cell, {zone})" if self.has("time") else "NULL::DATE"


def write_plain(con: Connection, table: RawTable, cells: Cells, to: Path) -> Cells | None:
    """Write every line to a Parquet file, and return the cells of those that are not plain.

    `cells` streams from the file, untrimmed. None means that the file needs reading with care.
    """
    assert table.stream is not None
    if cells.has("bid_type") or cells.basis.converts or not _has_decimal_point(table, cells):
        return None
    attributes = ", ".join(label_columns(cells.settings, BIDS))
    typed = _PlainCells(cells.query, cells.types, cells.layout, cells.settings, cells.basis).typed()
    optional = "".join(f"{_OPTIONAL[name][0]} AS {name}, " for name in optional_columns(cells))
    fragments = {"cells": ", ".join(_KEPT), "optional": optional, "attributes": attributes}
    query = fill_sql("read/plain.sql", typed=typed, **fragments)
    written = None
    with suppress_irregular():
        odd = fetch_value(con, f"SELECT count(cells) FROM ({query} LIMIT {_TRIAL_ROWS})")
        if odd <= _MOST_ODD:
            written = copy_to_parquet(con, query, to)
    # With blank lines or cells that span lines, a row's number would not give its line.
    if written != table.stream.lines:
        return None
    lines = plain_lines([to], table.stream.first_line, optional_columns(cells))
    kept = (
        f"{'tidy' if name in _UNTRIMMED else ''}(cells[{n}]) AS {name}"
        for n, name in enumerate(_KEPT, 1)
    )
    con.execute(
        f"CREATE TABLE odd AS SELECT line, {', '.join(kept)}, {attributes}"
        f" FROM ({lines}) WHERE cells IS NOT NULL"
    )
    commas = " OR ".join(f"contains({column}_cell, ',')" for column in BIDS.numbers)
    if fetch_value(con, f"SELECT count(*) FROM odd WHERE fault IS NULL AND ({commas})"):
        return None
    return replace(cells, query="FROM odd")


def optional_columns(cells: Cells) -> list[str]:
    is_needed = {
        "problem": cells.has("status") or bool(cells.layout.filters),
        "noted_status": cells.has("status"),
        "unenforced": cells.has("reserve_enforced"),
        "price_paid": cells.has("price_paid"),
        "ad": cells.has("ad"),
        "shown_slot": cells.layout.shown_slot is not None,
        "reserve_currency": cells.names_reserve_currency,
    }
    return [name for name in _OPTIONAL if is_needed[name]]


def plain_lines(files: Sequence[Path], first_line: int, optional: Sequence[str]) -> str:
    """A query for what `write_plain` wrote. `cells` is NULL in the plain rows."""
    absent = (name for name in _OPTIONAL if name not in optional)
    nulls = "".join(f", NULL::{_OPTIONAL[name][1]} AS {name}" for name in absent)
    columns = f"{parquet_line(first_line)} AS line, *{nulls}, false AS price_unreadable"
    return f"SELECT {columns} FROM {parquet_source(files)}"


def _has_decimal_point(table: RawTable, cells: Cells) -> bool:
    """Whether 1.234 is sure to be a little over one, as long as no number has a comma."""
    if cells.settings.decimal:
        return cells.settings.decimal == "."
    positions = [cells.layout.columns[column] for column in BIDS.numbers if cells.has(column)]
    sample = (cell for position in positions for cell in table.sample_of(position))
    return table.separator == "," or any(map(_PROVES_POINT.fullmatch, sample))
