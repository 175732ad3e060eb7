"""Opening a file by its content, whatever its name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import duckdb

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.reading.containers import avro_as_json, orc_as_parquet
from ibpa_assets.ingest.reading.decoding import chunks, plain_text, unpacked
from ibpa_assets.ingest.reading.delimited import open_delimited
from ibpa_assets.ingest.reading.json_records import (
    JSON_START,
    is_one_record_a_line,
    lone_messages,
    open_json,
    pair_messages,
)
from ibpa_assets.ingest.reading.kinds import Kind
from ibpa_assets.ingest.reading.nested import flattened
from ibpa_assets.ingest.reading.raw import (
    HEAD_ROWS,
    SAMPLE_ROWS,
    RawTable,
    empty_file,
    is_nested,
    parquet_line,
)
from ibpa_assets.ingest.reading.workbooks import open_workbook
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection, parquet_source

PARQUET = "Parquet"

# A header may start with the letters ORC too, but is text from there on.
_ORC_START = re.compile(rb"ORC.{0,64}?[\x00\x02-\x08]", re.DOTALL)
_GUESSED_ENCODING = (
    "the text is not UTF-8, and was read as Windows-1252. If names look wrong, set `encoding`."
)


def open_table(
    con: Connection,
    path: Path,
    scratch: Path,
    settings: LogSettings,
    kind: Kind,
    head_only: bool = False,
) -> RawTable:
    """A file as a flat table. With `head_only`, its rows are just those near the top."""
    start = next(chunks(path), b"")
    if not start:
        raise empty_file(path)
    if start.startswith(b"PAR1"):
        table = open_parquet(con, path, [unpacked(path, scratch)], head_only)
    elif _ORC_START.match(start):
        copy = orc_as_parquet(path, unpacked(path, scratch), scratch, head_only)
        table = replace(open_parquet(con, path, [copy]), format="ORC")
    elif start.startswith(b"Obj\x01"):
        lines = avro_as_json(path, unpacked(path, scratch), scratch, head_only)
        table = open_json(con, path, lines, "Avro")
    elif start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        table = open_workbook(path, unpacked(path, scratch), settings, kind)
    else:
        table = _open_text(con, path, scratch, settings, kind, head_only)
    return flattened(con, table, kind, settings)


def _open_text(
    con: Connection, path: Path, scratch: Path, settings: LogSettings, kind: Kind, head_only: bool
) -> RawTable:
    text = plain_text(path, scratch, settings.encoding, head_only)
    with text.path.open(encoding="utf-8-sig") as stream:
        is_json = JSON_START.match(stream.read(4096))
    if not is_json:
        table = open_delimited(path, text, scratch, settings, kind)
    elif head_only and not is_one_record_a_line(text):
        return _open_text(con, path, scratch, settings, kind, head_only=False)
    else:
        table = open_json(con, path, text, f"JSON, {text.encoding}")
        # All the requests may come first, and all the responses after them.
        if head_only and sum(map(bool, lone_messages(con))) == 1:
            return _open_text(con, path, scratch, settings, kind, head_only=False)
        pair_messages(con)
    return replace(table, warnings=[_GUESSED_ENCODING]) if text.guessed else table


def open_parquet(
    con: Connection, path: Path, files: Sequence[Path], head_only: bool = False
) -> RawTable:
    """Files of one schema as one table. Columns keep their types, and lines count rows from 1."""
    source = parquet_source(files)
    try:
        described = con.execute(f"DESCRIBE FROM {source}").fetchall()
        # Renamed, since a column called file_index would hide DuckDB's own.
        source += f" AS stored({', '.join(f'c{i}' for i in range(len(described)))})"
        nested = {i: f"to_json(c{i})" for i, row in enumerate(described) if is_nested(row[1])}
        texts = (f"coalesce({nested.get(i, f'c{i}')}::VARCHAR, '')" for i in range(len(described)))
        query = f"SELECT {', '.join(texts)} FROM (FROM {source} LIMIT {SAMPLE_ROWS})"
        sample = con.execute(query).fetchall()
    except duckdb.OutOfMemoryException:
        raise
    except duckdb.Error as error:
        raise damaged_parquet(path, error) from None

    def select(con: Connection, positions: Sequence[int]) -> str:
        cells = ", ".join(f"c{i}" for i in positions)
        limit = f"LIMIT {HEAD_ROWS}" if head_only else ""
        place = f"{parquet_line(1)} AS line, NULL::VARCHAR AS fault"
        return f"SELECT {place}, {cells} FROM {source} {limit}"

    header = [clean_label(row[0]) for row in described]
    return RawTable(path, PARQUET, header, None, sample, select, nested=nested)


def damaged_parquet(path: Path, error: Exception) -> InputError:
    detail = str(error).splitlines()[0].partition("Error: ")[2].partition(" file '")[0][:120]
    cause = f"the Parquet file is cut short or damaged ({detail})"
    return InputError(cause, "Copy or export it again.", path)
