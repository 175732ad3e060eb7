"""Splitting lines of text into cells in Python, which copes with rows that DuckDB refuses."""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from ibpa_assets.ingest.reading.raw import Record

BAD_QUOTES = "the row has an unmatched quotation mark"
# A quoted cell that runs on for longer than this was never closed.
_MAX_LINES_A_ROW = 100


def split_records(lines: Iterable[str], separator: str, first_line: int = 1) -> Iterator[Record]:
    """Split lines into rows. A stray quotation mark costs its own line and no other."""
    source = iter(lines)
    ahead: deque[str] = deque()
    number = first_line
    while text := ahead.popleft() if ahead else next(source, ""):
        if '"' in text:
            ahead.extend(islice(source, _MAX_LINES_A_ROW - len(ahead)))
            fault, cells, extra = _split_quoted(text, ahead, separator)
            yield number, fault, cells
            for _ in range(extra):
                ahead.popleft()
            number += extra
        elif text != "\n":
            yield number, None, text.rstrip("\n").split(separator)
        number += 1


def _split_quoted(
    text: str, ahead: deque[str], separator: str
) -> tuple[str | None, list[str], int]:
    """A row's fault, its cells, and how many of the following lines belong to it."""
    padded = re.compile(rf'" +(?={re.escape(separator)}|$)')
    for lines in (chain([text], ahead), [padded.sub('"', text)]):
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            return None, next(reader), reader.line_num - 1
    cells = text.rstrip("\n").split(separator)
    # Without an odd mark, this is text such as `"Best" deals` that was never meant as quoting.
    return BAD_QUOTES if any(cell.count('"') % 2 for cell in cells) else None, cells, 0
