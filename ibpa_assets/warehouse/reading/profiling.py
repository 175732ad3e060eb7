"""Reading one file to the end: its usable rows, its problems, and a profile of both."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path

import duckdb
from pydantic import BaseModel

from ibpa_assets.errors import InputError
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.discovery import partition_values
from ibpa_assets.warehouse.limits import MAX_SEGMENTS
from ibpa_assets.warehouse.reading.cells import Cells, select_cells, settle_conventions
from ibpa_assets.warehouse.reading.columns import BIDS, Kind, header_key, match_columns
from ibpa_assets.warehouse.reading.decoding import HEAD_BYTES
from ibpa_assets.warehouse.reading.delimited import TOO_FEW
from ibpa_assets.warehouse.reading.formats import PARQUET, damaged_parquet, open_parquet, open_table
from ibpa_assets.warehouse.reading.raw import RawTable
from ibpa_assets.warehouse.sql import (
    Connection,
    fill_sql,
    is_full_disk,
    literal,
    path_text,
)

ROWS_FILE, REJECTED_FILE = "rows.parquet", "rejected.parquet"
# From this size a typed Parquet file is read where it lies, which is quicker than copying it.
IN_PLACE_ROWS = 100_000

_VALUES = {
    "bids": "auction_id, advertiser, bid, quality, slots::UTINYINT AS slots, reserve, day,"
    " currency",
    "clicks": "advertiser, slot::INT AS slot, impressions::BIGINT AS impressions,"
    " clicks::BIGINT AS clicks, day",
}


class Profile(BaseModel):
    """What one file holds. Its lines below the header are `usable`, `rejected` or `skipped`."""

    format: str
    columns: dict[str, str]
    attributes: dict[str, str]
    empty_columns: list[str]
    in_place: bool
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


def read_file(
    con: Connection, path: Path, kind: Kind, settings: LogSettings, scratch: Path, into: Path
) -> Profile:
    """Write the file's usable and rejected rows into a folder."""
    if kind is BIDS and path.stat().st_size > 4 * HEAD_BYTES:
        head = _cells(con, open_table(con, path, scratch, settings, kind, True), kind, settings)
        refuse_many_segments(con, head.query, settings, path)
    table = open_table(con, path, scratch, settings, kind)
    try:
        cells = settle_conventions(con, table, _cells(con, table, kind, settings))
        return _write(con, table, cells, into)
    except (duckdb.OutOfMemoryException, duckdb.BinderException, duckdb.ParserException):
        raise
    except duckdb.Error as error:
        if table.format != PARQUET or is_full_disk(error):
            raise
        raise damaged_parquet(path, error) from None


def in_place_rows(
    con: Connection, path: Path, kind: Kind, settings: LogSettings, profile: Profile
) -> str:
    """The usable rows of a Parquet file that `read_file` did not copy."""
    cells = _cells(con, open_parquet(con, path, path), kind, settings)
    typed = replace(cells, empty=profile.empty_columns).typed()
    return _usable(f"({typed})", cells, bool(profile.rejected or profile.skipped))


def attribute_columns(settings: LogSettings, names: Collection[str] | None = None) -> list[str]:
    return [f"a{i}" for i, name in enumerate(settings.segment_by) if names is None or name in names]


def refuse_many_segments(
    con: Connection, rows: str, settings: LogSettings, path: Path | None
) -> None:
    columns = attribute_columns(settings)
    counts = ", ".join(f"count(DISTINCT trim({column}))" for column in columns)
    tidied = ", ".join(f"trim({column}) AS {column}" for column in columns)
    query = f"SELECT count(*), {counts} FROM (SELECT DISTINCT {tidied} FROM ({rows}))"
    segments, *values = con.execute(query).fetchall()[0]
    if segments > MAX_SEGMENTS:
        most, name = max(zip(values, settings.segment_by, strict=True))
        cause = (
            f"segmenting by {', '.join(settings.segment_by)} makes at least {segments:,} segments,"
            f" and the limit is {MAX_SEGMENTS:,}"
        )
        remedy = f"Leave out {name!r}, which has {most:,} values, or group them into a few."
        raise InputError(cause, remedy, path)


def _cells(con: Connection, table: RawTable, kind: Kind, settings: LogSettings) -> Cells:
    table, partitions = with_partitions(table)
    return select_cells(con, table, match_columns(table, kind, settings), settings, partitions)


def with_partitions(table: RawTable) -> tuple[RawTable, Mapping[int, str]]:
    """Add the columns held in folder names, and give their values by position."""
    own = {header_key(name) for name in table.header}
    extra = {k: v for k, v in partition_values(table.path).items() if header_key(k) not in own}
    width = len(table.header)
    sample = [[*row[:width], *[""] * (width - len(row)), *extra.values()] for row in table.sample]
    wider = replace(table, header=[*table.header, *extra], sample=sample)
    return wider, dict(enumerate(extra.values(), width))


def _write(con: Connection, table: RawTable, cells: Cells, into: Path) -> Profile:
    stored = table.format == PARQUET and not cells.needs_parsing
    con.execute(f"CREATE {'VIEW' if stored else 'TABLE'} typed AS {cells.typed()}")
    if not stored:
        _mark_furniture(con, table, cells)
    profile = _profile(con, table, cells)
    # A compressed file was read from a copy that will not last.
    with table.path.open("rb") as stream:
        profile.in_place = stored and profile.usable >= IN_PLACE_ROWS and stream.read(4) == b"PAR1"
    if not profile.in_place:
        _copy(con, _usable("typed", cells, True), into / ROWS_FILE)
    if profile.rejected:
        quoted = " ".join(f"WHEN '{c}' THEN {c}_cell::VARCHAR" for c in cells.layout.columns)
        _copy(con, fill_sql("read/rejected.sql", quoted=quoted), into / REJECTED_FILE)
    return profile


def _usable(source: str, cells: Cells, has_problems: bool) -> str:
    columns = ["line", _VALUES[cells.layout.kind.name], *attribute_columns(cells.settings)]
    return f"SELECT {', '.join(columns)} FROM {source} {'WHERE problem IS NULL' * has_problems}"


def _copy(con: Connection, query: str, to: Path) -> None:
    con.execute(f"COPY ({query}) TO {literal(path_text(to))} (FORMAT parquet)")


def _mark_furniture(con: Connection, table: RawTable, cells: Cells) -> None:
    layout = cells.layout
    key, amount = ("auction_id", "bid") if layout.kind is BIDS else ("advertiser", "impressions")
    if not cells.is_text(amount):
        return
    others = [f"{c}_cell::VARCHAR" for c, i in layout.columns.items() if i > 0]
    others += attribute_columns(
        cells.settings, [n for n, i in layout.attributes.items() if 0 < i < len(table.header)]
    )
    statement = fill_sql(
        "read/furniture.sql",
        key=key,
        amount=amount,
        amount_header=literal(layout.header[layout.columns[amount]]),
        says_total=f"says_total(first_cell) OR says_total({key}) OR (problem IS NOT NULL AND"
        f" ({' OR '.join(f'says_total({cell})' for cell in others)}))",
        key_says_total="says_total(auction_id)"
        if layout.kind is BIDS
        else "(says_total(advertiser) AND contains(advertiser, ':'))",
        rest_blank=" AND ".join(f"tidy({cell}) IS NULL" for cell in others),
        below_header=str((table.header_line or -1) + 1),
        too_few=literal(TOO_FEW),
    )
    con.execute(statement)


def _profile(con: Connection, table: RawTable, cells: Cells) -> Profile:
    layout = cells.layout
    blank_reserve = "reserve_missing" if cells.has("reserve") else "false"
    groups = con.execute(fill_sql("read/profile.sql", blank_reserve=blank_reserve)).fetchall()
    days: Counter[date] = Counter()
    skipped: dict[str, tuple[int, int]] = {}
    defaulted: dict[str, tuple[int, int]] = {}
    currencies: dict[str, int] = {}
    usable = rejected = 0
    for problem, day, currency, no_reserve, rows, line in groups:
        if problem is None:
            usable += rows
            days.update({day: rows} if day else {})
            currencies.setdefault(currency, line)
            if no_reserve:
                before, first = defaulted.get("blank_reserve", (0, line))
                defaulted["blank_reserve"] = (before + rows, first)
        elif " " in problem:
            rejected += rows
        else:
            skipped[problem] = (rows, line)
    return Profile(
        format=table.format,
        columns={column: layout.header[i] for column, i in layout.columns.items()},
        attributes={name: layout.header[i] for name, i in layout.attributes.items()},
        empty_columns=list(cells.empty),
        in_place=False,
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
    return warnings
