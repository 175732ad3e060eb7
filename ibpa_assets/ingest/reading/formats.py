"""Opening a file by its content, whatever its name: Parquet, a workbook, JSON or delimited text."""

from __future__ import annotations

import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, time
from functools import partial
from pathlib import Path
from typing import Any

import duckdb

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.ingest.reading.columns import Kind, recognised, required_share
from ibpa_assets.ingest.reading.decoding import PlainText, chunks, plain_text, unpacked
from ibpa_assets.ingest.reading.delimited import open_delimited
from ibpa_assets.ingest.reading.raw import (
    HEADER_SEARCH_ROWS,
    SAMPLE_ROWS,
    RawTable,
    empty_file,
    header_rank,
    parquet_line,
    store_records,
)
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.text import clean_label
from ibpa_assets.warehouse.sql import Connection, fill_sql, literal, parquet_source, path_literal

PARQUET, WORKBOOK = "Parquet", "workbook"

_HEAD_ROWS = 200_000
_JSON_START = re.compile(r'\s*((#|//|```).*\n\s*)*+(\[\s*)?\{\s*["}]')
_AGAIN = "Copy or export it again."


def open_table(
    con: Connection,
    path: Path,
    scratch: Path,
    settings: LogSettings,
    kind: Kind,
    head_only: bool = False,
) -> RawTable:
    """Find a file's header. With `head_only`, its rows are just those near the top."""
    start = next(chunks(path), b"")
    recognise = partial(recognised, settings=settings, kind=kind)
    if not start:
        raise empty_file(path)
    if start.startswith(b"PAR1"):
        return open_parquet(con, path, [unpacked(path, scratch)], head_only)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _open_workbook(path, unpacked(path, scratch), settings, kind)
    text = plain_text(path, scratch, settings.encoding, head_only)
    with text.path.open(encoding="utf-8-sig") as stream:
        opening = stream.read(4096)
    if _JSON_START.match(opening):
        if head_only and opening.lstrip().startswith("["):
            text = plain_text(path, scratch, settings.encoding, head_only=False)
        table = _open_json(con, path, text, opening.lstrip().startswith("["))
    else:
        table = open_delimited(path, text, recognise)
    guess = (
        "the text is not UTF-8, and was read as Windows-1252. If names look wrong, set `encoding`."
    )
    return replace(table, warnings=[guess]) if text.guessed else table


def open_parquet(
    con: Connection, path: Path, files: Sequence[Path], head_only: bool = False
) -> RawTable:
    """Files of one schema as one table. Columns keep their types, and lines count rows from 1."""
    source = parquet_source(files)
    try:
        names = [row[0] for row in con.execute(f"DESCRIBE FROM {source}").fetchall()]
        query = f"SELECT coalesce(COLUMNS(*)::VARCHAR, '') FROM (FROM {source} LIMIT {SAMPLE_ROWS})"
        sample = con.execute(query).fetchall()
    except duckdb.Error as error:
        raise damaged_parquet(path, error) from None

    def select(con: Connection, positions: Sequence[int]) -> str:
        cells = ", ".join(f"c{i}" for i in positions)
        # Renamed, since a column called file_index would hide DuckDB's own.
        renamed = ", ".join(f"c{i}" for i in range(len(names)))
        limit = f"LIMIT {_HEAD_ROWS}" if head_only else ""
        place = f"{parquet_line(1)} AS line, NULL::VARCHAR AS fault"
        return f"SELECT {place}, {cells} FROM {source} AS stored({renamed}) {limit}"

    return RawTable(path, PARQUET, [clean_label(name) for name in names], None, sample, select)


def damaged_parquet(path: Path, error: Exception) -> InputError:
    detail = str(error).splitlines()[0].partition("Error: ")[2].partition(" file '")[0][:120]
    return InputError(f"the Parquet file is cut short or damaged ({detail})", _AGAIN, path)


def _open_json(con: Connection, path: Path, text: PlainText, one_array: bool) -> RawTable:
    """Keys are columns, and those of nested objects are joined by dots."""
    try:
        statement = "read/json_array.sql" if one_array else "read/json_lines.sql"
        con.execute(fill_sql(statement, path=path_literal(text.path)))
    except duckdb.InvalidInputException as error:
        detail = str(error).splitlines()[0].rpartition('", ')[2][:120]
        raise InputError(f"this is not valid JSON ({detail})", _AGAIN, path) from None
    rows = con.execute(f"SELECT object FROM objects WHERE valid LIMIT {SAMPLE_ROWS}").fetchall()
    sample = []
    for (written,) in rows:
        with suppress(ValueError, RecursionError):
            sample.append(dict(_flattened(json.loads(written))))
    if not sample:
        remedy = "Write one object a line, or one array of objects."
        raise InputError("no line holds a whole JSON object", remedy, path, 1)
    # An optional key may first turn up anywhere in the file.
    query = "SELECT DISTINCT unnest(json_keys(object)) FROM objects WHERE valid ORDER BY 1"
    later = [(key,) for (key,) in con.execute(query).fetchall()]
    keys = list(dict.fromkeys([*(key for row in sample for key in row), *later]))

    def select(con: Connection, positions: Sequence[int]) -> str:
        pointers = ", ".join(literal(_pointer(keys[i])) for i in positions)
        cells = ", ".join(f"coalesce(cells[{n}], '') AS c{i}" for n, i in enumerate(positions, 1))
        con.execute(fill_sql("read/json_cells.sql", pointers=pointers, cells=cells))
        return "FROM raw"

    header = [clean_label(".".join(key)) for key in keys]
    cells = [[_cell_text(row.get(key)) for key in keys] for row in sample]
    return RawTable(path, f"JSON, {text.encoding}", header, None, cells, select)


def _flattened(item: dict[str, Any], parent: tuple[str, ...] = ()) -> Iterator[tuple[Any, Any]]:
    for key, value in item.items():
        if isinstance(value, dict) and len(parent) < 3:
            yield from _flattened(value, (*parent, key))
        else:
            yield (*parent, key), value


def _pointer(key: Sequence[str]) -> str:
    return "".join("/" + part.replace("~", "~0").replace("/", "~1") for part in key)


def _open_workbook(path: Path, readable: Path, settings: LogSettings, kind: Kind) -> RawTable:
    """Read the sheet that has the required columns, or else the one that comes nearest."""
    sheets = _read_sheets(path, readable)
    recognise = partial(recognised, settings=settings, kind=kind)
    tops, scores = {}, {}
    for name, rows in sheets.items():
        ranks = [header_rank(row, recognise) for row in rows[:HEADER_SEARCH_ROWS]]
        if ranks and max(ranks)[1]:
            tops[name], scores[name] = ranks.index(max(ranks)), max(ranks)
    if not tops:
        raise empty_file(path)
    rivals = [n for n in tops if required_share(sheets[n][tops[n]], settings, kind) == 1]
    # The setting settles doubt only, so that one workbook can hold both bids and clicks.
    if len(rivals) > 1 and (sheet := settings.sheet) not in rivals:
        cause = f"the sheets {', '.join(map(repr, rivals))} each have such a table"
        if sheet is not None:
            raise InputError(f"{cause}, and none is {sheet!r}", did_you_mean(sheet, rivals), path)
        raise InputError(cause, f'Say which, as in sheet = "{rivals[0]}".', path)
    name = max(rivals or tops, key=lambda name: (name == settings.sheet, scores[name]))
    top = tops[name]
    header, rows = [clean_label(cell) for cell in sheets[name][top]], sheets[name][top + 1 :]

    def select(con: Connection, positions: Sequence[int]) -> str:
        return store_records(
            con, ((n, None, row) for n, row in enumerate(rows, top + 2)), positions
        )

    return RawTable(path, f"{WORKBOOK}, sheet {name}", header, top + 1, rows[:SAMPLE_ROWS], select)


def _read_sheets(path: Path, readable: Path) -> dict[str, list[list[str]]]:
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError

    try:
        with readable.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        return {
            name: [list(map(_cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
            for name, sheet in sheets.items()
        }
    except PasswordError:
        raise InputError("the workbook has a password", "Save it without one.", path) from None
    except CalamineError:
        if zipfile.is_zipfile(readable) and path.suffix.lower() == ".zip":
            raise InputError(
                "this is a zip archive", "Unpack it, and give the folder.", path
            ) from None
        raise InputError("the workbook is cut short or damaged", _AGAIN, path) from None


def _cell_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float | int) and 1e15 <= abs(value) < 1e300:
        # A spreadsheet keeps 15 digits. Written this way, a long id shows that it lost the rest.
        return f"{value:.14E}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)
