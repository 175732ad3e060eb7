"""Making a flat table of one whose cells hold lists or records.

Each nested field becomes a column with a dotted name, such as `seatbid.bid.price`. If the bid lies
inside a list, each item of that list becomes a row, and keeps its record's line.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from ibpa_assets.ingest.limits import MAX_COLUMNS
from ibpa_assets.ingest.platforms import first_lists
from ibpa_assets.ingest.reading.headers import (
    column_flag,
    ends_path,
    label_names,
    name_parts,
    renames,
    required_share,
    with_key,
)
from ibpa_assets.ingest.reading.kinds import BIDS, Kind, header_key
from ibpa_assets.ingest.reading.paths import (
    EACH,
    Field,
    amounts_among,
    choose_amount,
    dotted,
    find_fields,
)
from ibpa_assets.ingest.reading.raw import SAMPLE_ROWS, RawTable
from ibpa_assets.ingest.reading.unnesting import NO_BIDS, Nesting
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.settings.phrases import RowFilter
from ibpa_assets.warehouse.sql import Connection, write_table

# Lists and records with apostrophes for quotes, and lists with no quotes.
_OTHER_NOTATION = re.compile(r"""[\[{]+\s*'.*[\]}]$|[\[{][^"',]*,[^"']*[\]}]$""")


def flattened(con: Connection, table: RawTable, kind: Kind, settings: LogSettings) -> RawTable:
    """The table with a column for each nested field.

    A file that has all it needs in plain columns is searched for fields only in its top rows, and
    is then read as quickly as any other.
    """
    width = range(len(table.header))
    as_text = {i: f"as_json(c{i})" for i in width}
    values = {i: as_text[i] for i in width if _holds_json(table.sample_of(i))} | dict(table.nested)
    if not values:
        return table
    wanted = _wanted_names(kind, settings)
    plain = [name for i, name in enumerate(table.header) if i not in values]
    is_enough = required_share(plain, settings, kind) == 1
    is_enough = is_enough and all(with_key(table.header, name) for name in wanted)
    source = _sample_rows(con, table) if is_enough else table.select(con, width)
    searched = {i: as_text[i] for i in values} if is_enough else values
    fields, unfilled = _named_fields(con, table, source, searched)
    amount = None
    if not is_enough:
        theirs = renames(settings, kind).get(kind.amount)
        amount = choose_amount(table, kind, theirs, plain, fields, unfilled)
    header, nesting = _arrange(table, fields, amount, wanted)

    def select(con: Connection, positions: Sequence[int]) -> str:
        if amount is None and not set(positions) & set(nesting.fields):
            return table.select(con, positions)
        rows = table.select(con, width) if is_enough else source
        query = nesting.query(rows, values, positions)
        con.execute(f"CREATE OR REPLACE TABLE flat AS {query}")
        con.execute("DROP TABLE IF EXISTS objects")
        return "FROM flat"

    return replace(
        table,
        header=header,
        sample=_flat_sample(con, nesting, source, searched, len(header)),
        select=select,
        nested={i: value for i, value in table.nested.items() if i not in nesting.fields},
        derived=frozenset(nesting.fields),
        amount=next((i for i, field in nesting.fields.items() if field == amount), None),
        short_names=_short_names(header, nesting, values),
        warnings=[*table.warnings, *_unread_lists(kind, fields, amount)],
    )


def _named_fields(
    con: Connection, table: RawTable, source: str, values: Mapping[int, str]
) -> tuple[dict[str, Field], set[str]]:
    """The nested fields by name, and the names of those that never have a value."""
    fields: dict[str, Field] = {}
    filled = set()
    for column, value in values.items():
        query = f"SELECT line, {value} AS value FROM ({source})"
        for field, has_value in find_fields(con, table, column, query).items():
            field = field._replace(steps=tuple(first_lists().get(s, s) for s in field.steps))
            name = field.name(table.header)
            # Where one record has a value and another a list of them, the list reads both.
            fields[name] = max(fields.get(name, field), field, key=lambda each: len(each.steps))
            if has_value:
                filled.add(name)
    return fields, set(fields) - filled


def _holds_json(cells: Sequence[str]) -> bool:
    for cell in cells:
        if _OTHER_NOTATION.match(cell):
            return True
        if cell.startswith(("[", "{")):
            with suppress(ValueError, RecursionError):
                json.loads(cell)
                return True
    return False


def _wanted_names(kind: Kind, settings: LogSettings) -> list[str]:
    """The columns that the settings name."""
    theirs = renames(settings, kind)
    names = [part for name in theirs.values() if name for part in name_parts(name)]
    names += [name for name in label_names(settings, kind) if name not in theirs]
    return names + [RowFilter.parse(text).column for text in settings.where]


def _sample_rows(con: Connection, table: RawTable) -> str:
    rows = [row for row in table.sample if len(row) >= len(table.header)]
    first = (table.header_line or 0) + 1
    columns = {
        "line": pa.array(range(first, first + len(rows)), pa.int64()),
        "fault": pa.nulls(len(rows), pa.string()),
    }
    for i in range(len(table.header)):
        columns[f"c{i}"] = pa.array([row[i] for row in rows], pa.string())
    write_table(con, "sample_rows", columns)
    return "FROM sample_rows"


def _arrange(
    table: RawTable, fields: Mapping[str, Field], amount: Field | None, wanted: Sequence[str]
) -> tuple[list[str], Nesting]:
    """Give each field a position after the file's own columns, as far as there is room."""
    is_records = table.header == [""]
    header = [] if is_records else list(table.header)

    def is_needed(name: str) -> bool:
        is_top = is_records and len(fields[name].steps) == 1
        return is_top or fields[name] == amount or any(ends_path(end, name) for end in wanted)

    def distance(name: str) -> int:
        """Steps from the rows, if the field lies in them, and otherwise from the record."""
        rows = amount.lists[-1] if amount and amount.lists else None
        inside = rows is not None and fields[name].is_within(rows)
        return len(fields[name].steps) - (len(rows.steps) if rows and inside else 0)

    kept = set(filter(is_needed, fields))
    room = max(MAX_COLUMNS - len(header) - len(kept), 0)
    kept.update(sorted((name for name in fields if name not in kept), key=distance)[:room])
    placed = {}
    for name in (name for name in fields if name in kept):
        field = fields[name]
        if is_records or any(field.steps):
            placed[len(header)] = field
            header.append(name)
        elif amount and amount.lists:
            # A list of plain values has the name of its column, and takes its place.
            placed[field.column] = field
    return header, Nesting(table.header, placed, amount)


def _flat_sample(
    con: Connection, nesting: Nesting, source: str, values: Mapping[int, str], width: int
) -> list[list[str]]:
    """The top rows. Fields with several values for a row are left blank, as they are slow."""
    fields = nesting.fields
    positions = [i for i in range(width) if i not in fields or nesting.is_single(fields[i])]
    if not positions:
        return []
    rows = nesting.query(source, values, positions)
    cells = ", ".join(
        f"coalesce(c{i}::VARCHAR, '')" if i in positions else "''" for i in range(width)
    )
    query = f"SELECT {cells} FROM ({rows}) WHERE fault IS DISTINCT FROM '{NO_BIDS}'"
    return [list(row) for row in con.execute(f"{query} LIMIT {SAMPLE_ROWS}").fetchall()]


def _short_names(
    header: Sequence[str], nesting: Nesting, nested: Mapping[int, str]
) -> dict[int, str]:
    """Names as seen from the bid: `bids.cpm` is `cpm`, and hides a `cpm` further out.

    A field with several values for a row has no short name, so it is read only on request.
    """
    amount, fields = nesting.amount, nesting.fields
    opened = {field.column for field in fields.values() if any(field.steps)}
    names = {i: "" for i in nested if i in opened and i not in fields}
    depths: dict[int, int] = {}
    for position, field in fields.items():
        shared = 0
        if amount and field.column == amount.column:
            pairs = list(zip(field.steps[:-1], amount.steps[:-1], strict=False))
            shared = next((n for n, (a, b) in enumerate(pairs) if a != b), len(pairs))
            names[position] = dotted(field.steps[shared:]) or header[position].rpartition(".")[2]
            depths[position] = shared + 1
        if nesting.is_parallel(field):
            names[position] = header[position].rpartition(".")[2].removesuffix("s")
        elif nesting.holder(field) in nesting.lookups:
            names[position] = header[position]
        elif not nesting.is_single(field) and (amount or field.steps[-1] is not EACH):
            names[position] = ""
    innermost: dict[str, int] = {}
    for position, name in enumerate(header):
        key = header_key(names.get(position, name))
        innermost[key] = max(innermost.get(key, 0), depths.get(position, 0))
    for position, name in enumerate(header):
        if depths.get(position, 0) < innermost[header_key(names.get(position, name))]:
            names[position] = ""
    return names


def _unread_lists(kind: Kind, fields: Mapping[str, Field], amount: Field | None) -> list[str]:
    """A record's own `bid` may be just the winner's, with all the bids in a list beside it."""
    listed = {name: field for name, field in fields.items() if field.lists}
    names = amounts_among(kind, listed) if kind is BIDS and amount is None else []
    return [
        f"each record was read as one bid, but {name!r} is a list. If it holds the auction's"
        f" bids, say so with {column_flag('bid', name)}."
        for name in names[:1]
    ]
