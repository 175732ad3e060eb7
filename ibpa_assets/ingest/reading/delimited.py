"""CSV and its relatives. DuckDB splits regular files; Python splits those that it cannot."""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path

import duckdb

from ibpa_assets.ingest.limits import MAX_LINE_BYTES
from ibpa_assets.ingest.reading.decoding import PlainText
from ibpa_assets.ingest.reading.raw import (
    HEADER_SEARCH_ROWS,
    SAMPLE_ROWS,
    RawTable,
    Recogniser,
    Record,
    Stream,
    empty_file,
    header_rank,
    store_records,
)
from ibpa_assets.text import clean_label
from ibpa_assets.warehouse.sql import (
    Connection,
    fetch_value,
    fill_sql,
    literal,
    path_literal,
)

SEPARATORS = {",": "comma", "\t": "tab", ";": "semicolon", "|": "bar"}
TOO_FEW = "the row has fewer cells than the header"
TOO_MANY = "the row has more cells than the header"
BAD_QUOTES = "the row has an unmatched quotation mark"
# A quoted cell that runs on for longer than this was never closed.
_MAX_LINES_A_ROW = 100


def open_delimited(path: Path, text: PlainText, recognise: Recogniser) -> RawTable:
    with text.path.open(encoding="utf-8-sig") as stream:
        top = list(islice(stream, HEADER_SEARCH_ROWS + SAMPLE_ROWS))
    candidates = [
        (header_rank(cells, recognise), separator, line, cells)
        for separator in SEPARATORS
        if separator == "," or any(separator in line for line in top)
        for line, _, cells in islice(split_records(top, separator), HEADER_SEARCH_ROWS)
    ]
    if not any(rank[1] for rank, *_ in candidates):
        raise empty_file(path)
    _, separator, header_line, cells = max(candidates, key=lambda candidate: candidate[0])
    header = [clean_label(cell) for cell in cells]
    last_line = header_line + sum(cell.count("\n") for cell in cells)

    def split(positions: Sequence[int], numbered: bool) -> str:
        return _split_query(text.path, separator, header, last_line, positions, numbered)

    def select(con: Connection, positions: Sequence[int]) -> str:
        with suppress_irregular():
            rows = fetch_value(con, f"CREATE OR REPLACE TABLE raw AS {split(positions, True)}")
            # Only with exactly one row a line are DuckDB's row numbers the file's lines.
            if rows == text.lines - last_line:
                return "FROM raw"
        with text.path.open(encoding="utf-8-sig") as stream:
            records = split_records(islice(stream, last_line, None), separator, last_line + 1)
            return store_records(con, _with_width_faults(records, header), positions)

    sample = [cells for _, _, cells in split_records(top[last_line:], separator)]
    form = f"{SEPARATORS[separator]}-separated, {text.encoding}"
    fast = Stream(lambda _, wanted: split(wanted, False), last_line + 1, text.lines - last_line)
    return RawTable(path, form, header, header_line, sample, select, separator, fast)


@contextmanager
def suppress_irregular() -> Iterator[None]:
    """Pass over DuckDB's refusal to split a file, which has no exception class of its own."""
    try:
        yield
    except (duckdb.InvalidInputException, duckdb.ConversionException):
        pass
    except duckdb.Error as error:
        if "CSV" not in str(error):
            raise


def _named_width(header: Sequence[str]) -> int:
    return max((i + 1 for i, name in enumerate(header) if name), default=1)


def _split_query(
    path: Path,
    separator: str,
    header: Sequence[str],
    skip: int,
    positions: Sequence[int],
    numbered: bool,
) -> str:
    return fill_sql(
        "read/delimited.sql",
        line=f"ordinality + {skip}" if numbered else "NULL::BIGINT",
        numbering="WITH ORDINALITY" if numbered else "",
        path=path_literal(path),
        separator=literal(separator),
        skip=str(skip),
        columns=", ".join(f"c{i}: 'VARCHAR'" for i in range(len(header) + 1)),
        wanted=", ".join(f"coalesce(c{i}, '') AS c{i}" for i in positions),
        last=f"c{_named_width(header) - 1}",
        beyond=f"c{len(header)}",
        too_few=literal(TOO_FEW),
        too_many=literal(TOO_MANY),
        max_line=str(2 * MAX_LINE_BYTES),
    )


def _with_width_faults(records: Iterable[Record], header: Sequence[str]) -> Iterator[Record]:
    least, most = _named_width(header), len(header)
    for line, fault, cells in records:
        if fault is None and len(cells) < least:
            fault = TOO_FEW
        elif fault is None and len(cells) > most and any(map(str.strip, cells[most:])):
            fault = TOO_MANY
        yield line, fault, cells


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
