"""Finding the separator and the header of a text file, or seeing that it has no header."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.reading.escapes import Escapes
from ibpa_assets.ingest.reading.headers import recognised, required_share
from ibpa_assets.ingest.reading.kinds import BIDS, CLICKS, KINDS, Kind
from ibpa_assets.ingest.reading.raw import HEADER_SEARCH_ROWS, empty_file, header_rank
from ibpa_assets.ingest.reading.splitting import split_records
from ibpa_assets.settings.logs import LogSettings

SEPARATORS = {
    ",": "comma",
    "\t": "tab",
    ";": "semicolon",
    "|": "bar",
    "^": "caret",
    "\x01": "Ctrl-A",
    "þ": "thorn",
}
_OTHER_SEPARATOR = re.compile(r'[^\w"\\\n]')
_LINES_WITH_OTHER_SEPARATORS = 5
_DATA_CELL = re.compile(r"\s*[-+]?\d[\d.,:/ TZ+-]*")
_HEADER_SETTINGS = {BIDS.name: "header", CLICKS.name: "click_header"}


class Header(NamedTuple):
    """The names of a file's columns, on the lines from `line` to `last_line`, or on none."""

    separator: str
    names: Sequence[str]
    line: int | None
    last_line: int


def find_header(path: Path, top: Sequence[str], settings: LogSettings, kind: Kind) -> Header:
    """`top` holds the file's first lines."""
    recognise = partial(recognised, settings=settings, kind=kind)
    usual = [each for each in SEPARATORS if each == "," or any(each in line for line in top)]
    rows = [row for separator in usual for row in _rows(top, separator)]
    if not any(name for row in rows for name in row.names):
        raise empty_file(path)
    best = max(rows, key=lambda row: header_rank(row.names, recognise))
    if required_share(best.names, settings, kind) == 1:
        return best
    for row in _with_other_separators(top):
        if required_share(row.names, settings, kind) == 1:
            return row
    alike = (row for row in rows if row.separator == best.separator and len(row.names) > 1)
    first = next(alike, best)
    is_other_kind = any(required_share(best.names, settings, k) == 1 for k in KINDS.values())
    if is_other_kind or len(best.names) == 1 or not (_is_data(first) and _is_data(best)):
        return best
    escaped = Escapes(first.separator).hide(top[(first.line or 1) - 1])
    widths = [len(row.names) for row in (first, *_rows([escaped], first.separator))]
    return _named_in_settings(path, first, widths, settings, kind)


def _rows(top: Sequence[str], separator: str) -> Iterator[Header]:
    for line, _, cells in islice(split_records(top, separator), HEADER_SEARCH_ROWS):
        last_line = line + sum(cell.count("\n") for cell in cells)
        yield Header(separator, [clean_label(cell) for cell in cells], line, last_line)


def _with_other_separators(top: Sequence[str]) -> Iterator[Header]:
    """Rows that any other sign splits into as many cells as it does the next row."""
    lines = top[:_LINES_WITH_OTHER_SEPARATORS]
    signs = {sign for line in lines for sign in _OTHER_SEPARATOR.findall(line[:1000])}
    for sign in sorted(signs - set(SEPARATORS)):
        rows = list(_rows(lines, sign))
        for row, following in zip(rows, rows[1:], strict=False):
            if len(row.names) == len(following.names):
                yield row


def _is_data(row: Header) -> bool:
    return any(map(_DATA_CELL.fullmatch, row.names))


def _named_in_settings(
    path: Path, first: Header, widths: Sequence[int], settings: LogSettings, kind: Kind
) -> Header:
    """`widths` are those of the first row, without and with backslash escapes.

    Names for the other kind of file also serve, so that files can be sorted into kinds.
    """
    width, key = min(widths), _HEADER_SETTINGS.get(kind.name)
    given = getattr(settings, key) if key else ()
    for names in (given, settings.header, settings.click_header) if key else ():
        if len(names) in widths:
            return Header(first.separator, names, None, (first.line or 1) - 1)
    shown = ", ".join(repr(cell[:20]) for cell in first.names[:4])
    cause = f"the file has no header: its first row is data ({shown}{', ...' * (width > 4)})"
    if key is None:
        raise InputError(cause, "Add a first line that names its columns.", path, first.line)
    if given:
        cause = f"the file has {width} columns and no header, and {key} names {len(given)}"
    flag = "--header NAME,NAME,..." if kind is BIDS else f"--set {key}=NAME,NAME,..."
    remedy = (
        f"Name its {width} columns in order, with {flag} or {key} = [...] in the settings."
        f" The names must include {' and '.join(kind.required)}, and others may be empty."
    )
    raise InputError(cause, remedy, path, first.line)
