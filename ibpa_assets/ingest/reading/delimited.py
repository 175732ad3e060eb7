"""CSV and its relatives. DuckDB splits regular files; Python splits those that it cannot."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

import duckdb

from ibpa_assets.ingest.limits import MAX_LINE_BYTES
from ibpa_assets.ingest.reading.decoding import PlainText
from ibpa_assets.ingest.reading.escapes import Escapes
from ibpa_assets.ingest.reading.header_row import SEPARATORS, Header, find_header
from ibpa_assets.ingest.reading.kinds import Kind
from ibpa_assets.ingest.reading.raw import (
    HEADER_SEARCH_ROWS,
    SAMPLE_ROWS,
    RawTable,
    Record,
    Select,
    Stream,
    store_records,
)
from ibpa_assets.ingest.reading.splitting import split_records
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection, fetch_value, fill_sql, literal, path_literal

TOO_FEW = "the row has fewer cells than the header"
TOO_MANY = "the row has more cells than the header"


def open_delimited(
    path: Path, text: PlainText, scratch: Path, settings: LogSettings, kind: Kind
) -> RawTable:
    header = find_header(path, _top_lines(text.path), settings, kind)
    escapes = Escapes(header.separator)
    if not (text.may_escape and escapes.fit_better(text.path, len(header.names))):
        return _table(path, text, header)
    hidden = replace(text, path=scratch / "escapes.txt")
    escapes.write_hidden(text.path, hidden.path)
    return _restored(_table(path, hidden, header), escapes)


def _top_lines(path: Path) -> list[str]:
    with path.open(encoding="utf-8-sig") as stream:
        return list(islice(stream, HEADER_SEARCH_ROWS + SAMPLE_ROWS))


def _table(path: Path, text: PlainText, header: Header) -> RawTable:
    separator, names, _, last_line = header

    def split(positions: Sequence[int], numbered: bool) -> str:
        return _split_query(text.path, separator, names, last_line, positions, numbered)

    def select(con: Connection, positions: Sequence[int]) -> str:
        with suppress_irregular():
            rows = fetch_value(con, f"CREATE OR REPLACE TABLE raw AS {split(positions, True)}")
            # Only with exactly one row a line are DuckDB's row numbers the file's lines.
            if rows == text.lines - last_line:
                return "FROM raw"
        with text.path.open(encoding="utf-8-sig") as stream:
            records = split_records(islice(stream, last_line, None), separator, last_line + 1)
            return store_records(con, _with_width_faults(records, names), positions)

    below = split_records(_top_lines(text.path)[last_line:], separator)
    sample = [cells for _, _, cells in below]
    form = f"{SEPARATORS.get(separator, repr(separator))}-separated, {text.encoding}"
    fast = Stream(lambda _, wanted: split(wanted, False), last_line + 1, text.lines - last_line)
    return RawTable(path, form, names, header.line, sample, select, separator, fast)


def _restored(table: RawTable, escapes: Escapes) -> RawTable:
    """The table with escaped characters back in its cells."""

    def restoring(select: Select) -> Select:
        def restored(con: Connection, positions: Sequence[int]) -> str:
            cells = ", ".join(f"{escapes.restore_sql(f'c{i}')} AS c{i}" for i in positions)
            return f"SELECT line, fault, {cells} FROM ({select(con, positions)})"

        return restored

    assert table.stream is not None
    return replace(
        table,
        format=f"{table.format}, backslash escapes",
        sample=[list(map(escapes.restore, row)) for row in table.sample],
        select=restoring(table.select),
        stream=replace(table.stream, select=restoring(table.stream.select)),
    )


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
