"""Reading one file to the end: its usable rows, its problems, and a profile of both."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import duckdb

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.discovery import partition_values
from ibpa_assets.ingest.limits import MAX_SEGMENTS
from ibpa_assets.ingest.reading.cells import Cells, attribute_columns, label_columns, select_cells
from ibpa_assets.ingest.reading.columns import match_columns
from ibpa_assets.ingest.reading.decoding import HEAD_BYTES, chunks
from ibpa_assets.ingest.reading.formats import PARQUET, damaged_parquet, open_parquet, open_table
from ibpa_assets.ingest.reading.kinds import BIDS, Kind, header_key
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.non_data import mark_non_data_rows
from ibpa_assets.ingest.reading.plain import optional_columns, plain_lines, write_plain
from ibpa_assets.ingest.reading.profiling import Profile, profile_rows
from ibpa_assets.ingest.reading.raw import EmptyFile, RawTable
from ibpa_assets.ingest.reading.settling import settle_conventions, store_days
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import (
    Connection,
    copy_to_parquet,
    fetch_value,
    fill_sql,
    is_full_disk,
    parquet_source,
)

ROWS_FILE, REJECTED_FILE = "rows.parquet", "rejected.parquet"
# From this many bids, typed Parquet is read where it lies, and text tries the fast path.
LARGE_ROWS = 5_000

_VALUES = {
    "bids": "auction_id, advertiser, bid, quality, slots::UTINYINT AS slots, reserve, day,"
    " currency, reserve_currency, price_paid, ad, shown_slot",
    "clicks": "advertiser, slot::INT AS slot, impressions::BIGINT AS impressions,"
    " clicks::BIGINT AS clicks, day, record_id, row_hash",
}


def read_file(
    con: Connection, path: Path, kind: Kind, settings: LogSettings, scratch: Path, into: Path
) -> Profile:
    """Write the file's usable and rejected rows into a folder."""
    if kind is BIDS and path.stat().st_size > 4 * HEAD_BYTES:
        with suppress(EmptyFile):
            top = open_table(con, path, scratch, settings, kind, head_only=True)
            rows = f"FROM ({_cells(con, top, kind, settings).query}) WHERE fault IS NULL"
            refuse_many_segments(con, rows, settings, path)
    try:
        table = open_table(con, path, scratch, settings, kind)
        if kind is BIDS and (profile := _read_plain(con, table, settings, into)):
            return profile
        cells = settle_conventions(con, table, _cells(con, table, kind, settings))
        return _write(con, table, cells, into)
    except (duckdb.OutOfMemoryException, duckdb.BinderException, duckdb.ParserException):
        raise
    except duckdb.Error as error:
        if not next(chunks(path), b"").startswith(b"PAR1") or is_full_disk(error):
            raise
        raise damaged_parquet(path, error) from None


def large_file_rows(
    con: Connection, files: Sequence[Path], settings: LogSettings, profiles: Sequence[Profile]
) -> str:
    """The usable bids in Parquet files of one `shape`, left in place or made by the fast path."""
    profile = profiles[0]
    if profile.first_line is not None:
        source, only = (
            f"({plain_lines(files, profile.first_line, profile.optional)})",
            "cells IS NULL AND problem IS NULL",
        )
    else:
        table = open_parquet(con, files[0], files)
        # A file is left in place only if none of its nested columns is read.
        table = replace(table, short_names=dict.fromkeys(table.nested, ""))
        cells = _cells(con, table, BIDS, settings)
        source, only = f"({replace(cells, empty=profile.empty_columns).typed()})", "problem IS NULL"
    has_problems = any(each.rejected or each.skipped for each in profiles)
    return _usable(source, BIDS, settings, only if has_problems else "true")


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


def _cells(
    con: Connection, table: RawTable, kind: Kind, settings: LogSettings, streamed: bool = False
) -> Cells:
    table, partitions = with_partitions(table)
    layout = match_columns(table, kind, settings)
    return select_cells(con, table, layout, settings, partitions, streamed)


def _layout(table: RawTable, kind: Kind, settings: LogSettings) -> Layout:
    return match_columns(with_partitions(table)[0], kind, settings)


def with_partitions(table: RawTable) -> tuple[RawTable, Mapping[int, str]]:
    """Add the columns held in folder names, and give their values by position."""
    keys = {header_key(name) for name in table.header}
    extra = {k: v for k, v in partition_values(table.path).items() if header_key(k) not in keys}
    width = len(table.header)
    sample = [[*row[:width], *[""] * (width - len(row)), *extra.values()] for row in table.sample]
    wider = replace(table, header=[*table.header, *extra], sample=sample)
    return wider, dict(enumerate(extra.values(), width))


def _read_plain(
    con: Connection, table: RawTable, settings: LogSettings, into: Path
) -> Profile | None:
    """The profile of a file that took the fast path, if it can."""
    if table.stream is None or table.stream.lines < LARGE_ROWS:
        return None
    if _layout(table, BIDS, settings).positions & table.derived:
        return None
    odd = write_plain(con, table, _cells(con, table, BIDS, settings, True), into / ROWS_FILE)
    if odd is None:
        return None
    first_line, optional = table.stream.first_line, optional_columns(odd)
    lines = plain_lines([into / ROWS_FILE], first_line, optional)
    if fetch_value(con, "SELECT count(*) FROM odd") == 0:
        rows = f"({lines})"
    elif _all_unusable(con, table, odd):
        rows = f"(FROM ({lines}) WHERE cells IS NULL UNION ALL BY NAME FROM typed)"
    else:
        return None
    profile = profile_rows(con, with_partitions(table)[0], odd, rows)
    profile.first_line, profile.optional = first_line, optional
    profile.shape = f"{first_line} {optional}"
    _write_rejected(con, odd, profile, into)
    return profile


def _all_unusable(con: Connection, table: RawTable, odd: Cells) -> bool:
    """Read the lines that are not plain with care, into the table `typed`."""
    if odd.has("time"):
        store_days(con, table, odd)
    con.execute(f"CREATE TABLE typed AS {odd.typed()}")
    mark_non_data_rows(con, table, odd)
    if usable := fetch_value(con, "SELECT count(*) FROM typed WHERE problem IS NULL"):
        con.execute("DROP TABLE typed")
    return not usable


def _write(con: Connection, table: RawTable, cells: Cells, into: Path) -> Profile:
    kind = cells.layout.kind
    needs_settling = cells.needs_parsing or cells.has("bid_type")
    is_flat = not cells.layout.positions & table.derived
    stored = kind is BIDS and table.format == PARQUET and is_flat and not needs_settling
    stored = stored and fetch_value(con, f"SELECT count(*) FROM ({cells.query})") >= LARGE_ROWS
    con.execute(f"CREATE {'VIEW' if stored else 'TABLE'} typed AS {cells.typed()}")
    if not stored:
        con.execute("DROP TABLE IF EXISTS raw; DROP TABLE IF EXISTS flat")
        mark_non_data_rows(con, table, cells)
    profile = profile_rows(con, with_partitions(table)[0], cells, "typed")
    if stored and profile.usable >= LARGE_ROWS:
        # A compressed file was read from a copy that will not last.
        with table.path.open("rb") as stream:
            profile.in_place = stream.read(4) == b"PAR1"
    if profile.in_place:
        profile.shape = _shape(con, table, cells)
    else:
        rows = _usable("typed", kind, cells.settings, "problem IS NULL")
        as_text = "REPLACE (auction_id::VARCHAR AS auction_id)" if kind is BIDS else ""
        copy_to_parquet(con, f"SELECT * {as_text} FROM ({rows})", into / ROWS_FILE)
    _write_rejected(con, cells, profile, into)
    return profile


def _shape(con: Connection, table: RawTable, cells: Cells) -> str:
    """The same for Parquet files that have one schema and are read by one query."""
    source = parquet_source([table.path])
    schema = con.execute(f"DESCRIBE FROM {source}").fetchall()
    return hashlib.sha256(repr([schema, cells.typed().replace(source, "")]).encode()).hexdigest()


def _write_rejected(con: Connection, cells: Cells, profile: Profile, into: Path) -> None:
    if profile.rejected:
        copy_to_parquet(con, rejected_rows(cells), into / REJECTED_FILE)


def rejected_rows(cells: Cells) -> str:
    """A query for the line and the reason of each unusable row in the table `typed`."""
    quoted = " ".join(f"WHEN '{c}' THEN {c}_cell::VARCHAR" for c in cells.layout.columns)
    return fill_sql("read/rejected.sql", quoted=quoted)


def _usable(source: str, kind: Kind, settings: LogSettings, condition: str) -> str:
    columns = ["line", _VALUES[kind.name], *label_columns(settings, kind)]
    return f"SELECT {', '.join(columns)} FROM {source} WHERE {condition}"
