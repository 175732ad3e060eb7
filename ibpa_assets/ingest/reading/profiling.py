"""What one file holds: its columns, its days, and what became of its lines."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from datetime import date
from itertools import compress

from pydantic import BaseModel

from ibpa_assets.ingest.reading.cells import (
    Cells,
)
from ibpa_assets.ingest.reading.columns import (
    BIDS,
    CLICKS,
    Layout,
    header_key,
)
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.warehouse.sql import (
    Connection,
    fill_sql,
)

_IS_INTEGER = "coalesce(try_cast(auction_id AS BIGINT)::VARCHAR = auction_id, false)"


class Profile(BaseModel):
    """What one file holds. Its lines below the header are `usable`, `rejected` or `skipped`."""

    format: str
    columns: dict[str, str]
    attributes: dict[str, str]
    empty_columns: list[str]
    integer_ids: bool
    in_place: bool = False
    first_line: int | None = None  # set when the file took the fast path
    shape: str | None = None  # set on both kinds of large file; equal where one query reads both
    usable: int
    rejected: int
    skipped: dict[str, tuple[int, int]]  # rule: rows and first line
    defaulted: dict[str, tuple[int, int]]
    days: dict[date, int]
    currencies: dict[str, int]  # spelling: first line
    warnings: list[str]

    def has(self, column: str) -> bool:
        return column in self.columns and column not in self.empty_columns

    @property
    def undated(self) -> int:
        return self.usable - sum(self.days.values())


def profile_rows(con: Connection, table: RawTable, cells: Cells, source: str) -> Profile:
    """Count the typed rows in `source`, in one pass."""
    layout = cells.layout
    defaults = {
        "blank_reserve": "reserve_missing" if cells.has("reserve") else "false",
        "unreadable_price": "price_unreadable" if cells.has("price_paid") else "false",
    }
    numbered = "true" if cells.has_integer_ids or layout.kind is not BIDS else _IS_INTEGER
    query = fill_sql("read/profile.sql", rows=source, numbered=numbered, **defaults)
    groups = con.execute(query).fetchall()
    days: Counter[date] = Counter()
    skipped: dict[str, tuple[int, int]] = {}
    defaulted: dict[str, tuple[int, int]] = {}
    currencies: dict[str, int] = {}
    usable = rejected = 0
    for problem, day, currency, *applied, rows, line, _ in groups:
        if problem is None:
            usable += rows
            days.update({day: rows} if day else {})
            currencies.setdefault(currency, line)
            for rule in compress(defaults, applied):
                before, first = defaulted.get(rule, (0, line))
                defaulted[rule] = (before + rows, first)
        elif " " in problem:
            rejected += rows
        else:
            skipped[problem] = (rows, line)
    return Profile(
        format=table.format,
        columns={column: layout.header[i] for column, i in layout.columns.items()},
        attributes={name: layout.header[i] for name, i in layout.attributes.items()},
        empty_columns=list(cells.empty),
        integer_ids=all(integers for problem, *_, integers in groups if problem is None),
        usable=usable,
        rejected=rejected,
        skipped=skipped,
        defaulted=defaulted,
        days=dict(sorted(days.items())),
        currencies=currencies,
        warnings=[*table.warnings, *_column_warnings(cells)],
    )


def _column_warnings(cells: Cells) -> list[str]:
    warnings = [f"the {column} column is empty, and was left out." for column in cells.empty]
    for column, header in cells.layout.near_misses().items():
        if cells.settings.columns.get(column) != "":
            warnings.append(
                f"the column {header!r} was not read. If it is {column}, say so with"
                f" --column {column}={header!r}."
            )
    if cells.layout.kind is BIDS:
        warnings += _unit_warnings(cells.layout)
    return warnings


def _unit_warnings(layout: Layout) -> Iterator[str]:
    """Signs that the defaults for slots and for the bid's unit do not fit this file."""
    positions = [name for name in layout.unused() if header_key(name) in CLICKS.spellings("slot")]
    if positions and "slots" not in layout.columns:
        yield (
            f"it has a column {positions[0]!r} but none for the number of slots, so every auction"
            " is taken to have one. If some have more, add a column slots."
        )
    if "cpm" in header_key(header := layout.header[layout.columns["bid"]]):
        yield (
            f"{header!r} was read as the bid. If it is a price for a thousand impressions, money"
            " in the results is for a thousand auctions."
        )
