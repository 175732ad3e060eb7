"""A file's header and rows, before any cell has been given a meaning."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path

import pyarrow as pa

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.limits import MAX_COLUMNS
from ibpa_assets.warehouse.sql import Connection, registered

# How far down the header may stand, and how many rows are looked at to tell what a column holds.
HEADER_SEARCH_ROWS = 200
SAMPLE_ROWS = 200
# The rows by which a file of records is judged, when only its head is read.
HEAD_ROWS = 200_000
# Where rows of several files meet, a row's place is its file's number above this many bits, and
# its line below.
LINE_BITS = 40

# A row's line, what is wrong with its form if anything, and its cells.
Record = tuple[int, str | None, Sequence[str]]
# Scores a row as a candidate for the header.
Recogniser = Callable[[Sequence[str]], int]
# Gives a query with the columns `line`, `fault` and `c<position>` for each position asked for.
Select = Callable[[Connection, Sequence[int]], str]


class EmptyFile(InputError):
    """A file with nothing in it, as a partitioned export writes for a quiet hour."""


@dataclass(frozen=True)
class Stream:
    """A way to read a text file on every core without storing it. `line` is then NULL."""

    select: Select
    first_line: int
    lines: int


@dataclass(frozen=True)
class RawTable:
    """A file's header, its top rows as text, and the way to select from all of its rows.

    Attributes:
        nested: For each column that holds lists or records, SQL for its JSON.
        derived: The columns that are fields from inside those.
        amount: The one of them that holds the bid, if any does.
        short_names: The names by which columns are recognised, where they differ from the header.
    """

    path: Path
    format: str
    header: Sequence[str]
    header_line: int | None
    sample: Sequence[Sequence[str]]
    select: Select
    separator: str | None = None
    stream: Stream | None = None
    warnings: Sequence[str] = ()
    nested: Mapping[int, str] = field(default_factory=dict)
    derived: frozenset[int] = frozenset()
    amount: int | None = None
    short_names: Mapping[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.header) > MAX_COLUMNS:
            cause = f"it has {len(self.header):,} columns, and the limit is {MAX_COLUMNS:,}"
            raise self.error(cause, "Export only the columns that are needed.")

    @cached_property
    def short_header(self) -> list[str]:
        return [self.short_names.get(i, name) for i, name in enumerate(self.header)]

    def sample_of(self, position: int) -> list[str]:
        return [row[position] for row in self.sample if position < len(row)]

    def error(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, remedy, self.path, self.header_line)


def parquet_line(first: int) -> str:
    """SQL for a row's place among the Parquet files being read. In the first, it is its line."""
    return f"(file_index::BIGINT << {LINE_BITS}) + {first} + file_row_number"


def is_nested(stored: str) -> bool:
    """Whether a type of DuckDB's is a list or a record."""
    return stored.endswith("]") or stored.startswith(("STRUCT", "MAP"))


def empty_file(path: Path) -> EmptyFile:
    return EmptyFile("the file is empty", "Export it again, or leave it out.", path)


def header_rank(cells: Sequence[str], recognise: Recogniser) -> tuple[int, int]:
    """The header names most of our columns. Failing that, it is the first of the fullest rows."""
    return recognise(cells[: MAX_COLUMNS + 1]), sum(bool(cell.strip()) for cell in cells)


def table_of_rows(
    path: Path, form: str, header: Sequence[str], line: int | None, rows: Sequence[Sequence[str]]
) -> RawTable:
    """A table that is already in memory. `line` is that of the header."""

    def select(con: Connection, positions: Sequence[int]) -> str:
        numbered = enumerate(rows, (line or 0) + 1)
        return store_records(con, ((n, None, row) for n, row in numbered), positions)

    return RawTable(path, form, list(map(clean_label, header)), line, rows[:SAMPLE_ROWS], select)


def store_records(con: Connection, records: Iterable[Record], positions: Sequence[int]) -> str:
    """Put rows that were split in Python into a table, a batch at a time."""
    cells = ", ".join(f"c{i} VARCHAR" for i in positions)
    con.execute(f"CREATE OR REPLACE TABLE raw (line BIGINT, fault VARCHAR, {cells})")
    remaining = iter(records)
    while batch := list(islice(remaining, 100_000)):
        lines, faults, rows = zip(*batch, strict=True)
        columns = {"line": pa.array(lines, pa.int64()), "fault": pa.array(faults, pa.string())}
        for i in positions:
            columns[f"c{i}"] = pa.array(
                [row[i] if i < len(row) else "" for row in rows], pa.string()
            )
        with registered(con, pa.table(columns)) as source:
            con.execute(f"INSERT INTO raw FROM {source}")
    return "FROM raw"
