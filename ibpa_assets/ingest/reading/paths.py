"""The fields inside nested records: finding them all, and choosing the list that gives the rows."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.limits import MAX_KEYS, MAX_NESTING
from ibpa_assets.ingest.platforms import platforms
from ibpa_assets.ingest.reading.columns import rival_columns
from ibpa_assets.ingest.reading.headers import ends_path, with_key
from ibpa_assets.ingest.reading.kinds import BIDS, Kind, key_without_unit
from ibpa_assets.ingest.reading.raw import EmptyFile, RawTable
from ibpa_assets.warehouse.sql import Connection, fill_sql

# A step is a key of a record, or EACH for every item of a list.
EACH = None
Steps = tuple[str | None, ...]

# With no more brackets than this, a record cannot be deep enough to exhaust a parser's stack.
_SAFE_BRACKETS = 500
_ALL_BUT_BRACKETS = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"|[^][{}"]++')
# What DuckDB calls a value that is null, or that has no one type.
_NO_TYPE = ("NULL", "JSON")
# Too vague for a bid by themselves, but not inside something called a bid.
_VAGUE_AMOUNTS = ("price", "amount", "value", "ecpm", "cpc")
_HOLDS_BIDS = re.compile("bid|offer|candidate", re.IGNORECASE)


class Field(NamedTuple):
    """A value inside a cell: the cell's column, and the way from the cell to the value."""

    column: int
    steps: Steps

    def name(self, header: Sequence[str]) -> str:
        return dotted([header[self.column] or EACH, *self.steps])

    @property
    def lists(self) -> list[Field]:
        """The items of each list on the way, outermost first."""
        ends = (n for n, step in enumerate(self.steps, 1) if step is EACH)
        return [Field(self.column, self.steps[:end]) for end in ends]

    def is_within(self, other: Field) -> bool:
        return self.column == other.column and self.steps[: len(other.steps)] == other.steps


def dotted(steps: Sequence[str | None]) -> str:
    return clean_label(".".join(step for step in steps if step is not EACH))


def find_fields(con: Connection, table: RawTable, column: int, values: str) -> dict[Field, bool]:
    """Every field in a column, in order of first appearance, and whether it ever has a value.

    `values` is a query for `line` and the JSON `value`.
    """
    _refuse_deep_records(con, table, values)
    has_value: dict[Steps, bool] = {}
    con.execute(fill_sql("read/json_shapes.sql", values=values))
    for shape, line in iter(con.fetchone, None):
        for steps, stored in _leaves(json.loads(shape), ()):
            if len(steps) > MAX_NESTING:
                raise _too_deep(table, line)
            has_value[steps] = has_value.get(steps) or stored not in _NO_TYPE
        if len(has_value) > MAX_KEYS:
            cause = f"the records have more than the limit of {MAX_KEYS:,} different keys"
            raise InputError(cause, "Export only the fields that are needed.", table.path, line)
    parents = {steps[:length] for steps in has_value for length in range(len(steps))}
    # A null in one record stands where others have a list or a record.
    kept = (steps for steps in has_value if steps and (has_value[steps] or steps not in parents))
    return {Field(column, steps): has_value[steps] for steps in kept}


def _leaves(shape: Any, steps: Steps) -> Iterator[tuple[Steps, Any]]:
    if len(steps) > MAX_NESTING or not isinstance(shape, dict | list):
        yield steps, shape
        return
    children = shape.items() if isinstance(shape, dict) else ((EACH, item) for item in shape)
    for step, child in children:
        yield from _leaves(child, (*steps, step))


def _refuse_deep_records(con: Connection, table: RawTable, values: str) -> None:
    """Measure by counting brackets, before anything recursive sees a record."""
    query = fill_sql("read/json_large.sql", values=values, brackets=str(_SAFE_BRACKETS))
    con.execute(query)
    for value, line in iter(con.fetchone, None):
        brackets = np.frombuffer(_ALL_BUT_BRACKETS.sub("", value).encode(), np.uint8)
        opens = (brackets == ord("[")) | (brackets == ord("{"))
        if np.where(opens, 1, -1).cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING:
            raise _too_deep(table, line)


def _too_deep(table: RawTable, line: int) -> InputError:
    cause = f"the record is nested deeper than the limit of {MAX_NESTING} levels"
    return InputError(cause, "Export only the fields that are needed.", table.path, line)


def choose_amount(
    table: RawTable,
    kind: Kind,
    theirs: str | None,
    plain: Sequence[str],
    fields: Mapping[str, Field],
    unfilled: Collection[str],
) -> Field | None:
    """The nested field that holds the bid, or None if a plain column does, or nothing.

    Args:
        theirs: The user's name for the bid.
        plain: The names of the columns that are not nested.
        fields: The nested fields by name.
        unfilled: The names of those that never have a value.
    """
    plain = [*plain, *(name for name, field in fields.items() if not field.lists)]
    names = list(fields)
    if theirs and with_key(plain, theirs) and "." not in theirs:
        return None
    candidates = [names[i] for i in with_key(names, theirs or "")]
    candidates = candidates or [name for name in names if ends_path(theirs or "", name)]
    if not candidates and any(key_without_unit(n) in kind.spellings(kind.amount) for n in plain):
        return None
    preferred = [path for platform in platforms() for path in platform.bid_lists if kind is BIDS]
    for path in preferred:
        if known := [name for name in candidates or names if ends_path(path, name)]:
            return fields[min(known, key=len)]
    if not candidates:
        _refuse_without_bids(table, [*preferred, theirs or ""], names, unfilled)
    candidates = candidates or amounts_among(kind, fields)
    if len(candidates) > 1:
        raise rival_columns(table, kind.amount, candidates)
    return fields[candidates[0]] if candidates else None


def _refuse_without_bids(
    table: RawTable, paths: Sequence[str], names: Sequence[str], unfilled: Collection[str]
) -> None:
    """Tell a quiet hour's file, and a file of requests, from one whose bid has an unknown name."""
    ways = [path.split(".") for path in paths]
    lists = [".".join(way[:end]) for way in ways for end in range(1, len(way))]
    has_no_rows = not table.sample and not names
    if has_no_rows or any(ends_path(end, name) for end in lists for name in unfilled):
        raise EmptyFile("no record holds a bid", "Export it again, or leave it out.", table.path)
    if any(ends_path("imp.id", name) for name in names):
        remedy = "Put the responses in the same file, as with: cat requests responses > both"
        raise table.error("these are OpenRTB requests, with no responses", remedy)


def amounts_among(kind: Kind, fields: Mapping[str, Field]) -> list[str]:
    """The fields whose names say that they hold the bid."""
    spellings = kind.spellings(kind.amount)
    named, vague = [], []
    for name, field in fields.items():
        parent, _, last = name.rpartition(".")
        key = key_without_unit(last)
        is_list_of_bids = kind is BIDS and key == "bids" and field.steps[-1] is EACH
        if key in spellings or is_list_of_bids:
            named.append(name)
        elif kind is BIDS and key in _VAGUE_AMOUNTS and _HOLDS_BIDS.search(parent):
            vague.append(name)
    return named or vague
