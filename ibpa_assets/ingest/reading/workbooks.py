"""Spreadsheets: finding the sheet that holds the table, and reading its cells as text."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from datetime import date, time
from functools import partial
from pathlib import Path
from typing import Any

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.ingest.reading.headers import recognised, required_share
from ibpa_assets.ingest.reading.kinds import Kind
from ibpa_assets.ingest.reading.raw import (
    HEADER_SEARCH_ROWS,
    SAMPLE_ROWS,
    RawTable,
    empty_file,
    header_rank,
    store_records,
)
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection

WORKBOOK = "workbook"


def open_workbook(path: Path, readable: Path, settings: LogSettings, kind: Kind) -> RawTable:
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
        raise InputError(
            "the workbook is cut short or damaged", "Copy or export it again.", path
        ) from None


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
