"""JSON as a table of one column that holds each record's text, for `nested` to open."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

import duckdb

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.limits import MAX_RECORD_BYTES
from ibpa_assets.ingest.reading.decoding import PlainText
from ibpa_assets.ingest.reading.raw import RawTable, table_of_rows
from ibpa_assets.warehouse.sql import (
    Connection,
    fetch_value,
    fill_sql,
    literal,
    path_literal,
    run_sql,
)

JSON_START = re.compile(r'\s*((#|//|```).*\n\s*)*+(\[\s*)?\{\s*["}]')

_SPREAD_OVER_LINES = re.compile(r"\s*\{[ \t]*\n")


def is_one_record_a_line(text: PlainText) -> bool:
    """Otherwise the file is one array, or records spread over lines, and has no usable head."""
    with text.path.open(encoding="utf-8-sig") as stream:
        opening = stream.read(4096)
        if not opening.lstrip().startswith("["):
            return not _SPREAD_OVER_LINES.match(opening)
        stream.seek(0)
        first = stream.readline(MAX_RECORD_BYTES)
    try:
        return text.lines > 1 and isinstance(json.loads(first), list)
    except (ValueError, RecursionError):
        return False


def open_json(con: Connection, path: Path, text: PlainText, form: str) -> RawTable:
    """Store the records in the table `objects`. `form` is the format's name for the user."""
    with text.path.open(encoding="utf-8-sig") as stream:
        in_brackets = stream.read(4096).lstrip().startswith("[")
    fragments = {"path": path_literal(text.path), "max_record": str(MAX_RECORD_BYTES)}
    if is_one_record_a_line(text):
        opener = literal("[" if in_brackets else "{")
        statement = fill_sql("read/json_lines.sql", opener=opener, **fragments)
    else:
        layout = literal("array" if in_brackets else "unstructured")
        statement = fill_sql("read/json_array.sql", layout=layout, **fragments)
    try:
        con.execute(statement)
    except duckdb.InvalidInputException as error:
        raise _unreadable(path, str(error)) from None
    if not fetch_value(con, "SELECT 1 FROM objects WHERE fault IS NULL LIMIT 1"):
        remedy = "Write one object a line, or one array of objects."
        raise InputError("no line holds a whole JSON object", remedy, path, 1)
    if columnar := _columns_and_rows(con):
        return table_of_rows(path, form, columnar[0], None, columnar[1])

    def select(con: Connection, positions: Sequence[int]) -> str:
        return "SELECT line, fault, object AS c0 FROM objects"

    return RawTable(path, form, [""], None, [], select, nested={0: "c0"})


def _columns_and_rows(con: Connection) -> tuple[list[str], list[list[str]]] | None:
    """The table in a file of one object, with a list of names beside a list of rows as long."""
    lone = fetch_value(con, "SELECT object FROM objects WHERE (SELECT count(*) FROM objects) = 1")
    with suppress(ValueError, RecursionError):
        parts = json.loads(lone or "{}", parse_float=str, parse_int=str, parse_constant=str)
        if not isinstance(parts, dict):
            return None
        lists = [part for part in parts.values() if isinstance(part, list) and part]
        for names, rows in product(lists, lists):
            names = [name.get("name") if isinstance(name, dict) else name for name in names]
            is_header = all(isinstance(name, str) and not name.isdigit() for name in names)
            if is_header and all(isinstance(row, list) and len(row) == len(names) for row in rows):
                return names, [list(map(_cell_text, row)) for row in rows]
    return None


def _cell_text(value: object) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def _unreadable(path: Path, message: str) -> InputError:
    if "maximum_object_size" in message:
        cause = f"a record is longer than the limit of {MAX_RECORD_BYTES:,} bytes"
        return InputError(cause, "Write each auction as a record of its own, one a line.", path)
    detail = message.splitlines()[0].rpartition('", ')[2][:120]
    return InputError(f"this is not valid JSON ({detail})", "Copy or export it again.", path)


def lone_messages(con: Connection) -> tuple[int, int]:
    """How many records are an OpenRTB request by itself, and how many a response by itself."""
    return run_sql(con, "read/openrtb_count.sql").fetchall()[0]


def pair_messages(con: Connection) -> None:
    """Make each OpenRTB response a record that holds its request too, if the file has both."""
    if all(lone_messages(con)):
        run_sql(con, "read/openrtb_pairs.sql")
