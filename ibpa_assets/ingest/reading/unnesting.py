"""The SQL that makes a row of each item in a list of bids, with the fields around it.

A field is read from the nearest thing that holds it:

- the row's own item, or an item of a list on the way to it, or else the record;
- the item of another list that the row names, as a bid's `impid` names the `imp` with that `id`;
- the item at the same place in another list, where bids and bidders are parallel lists of values.

A field that is still inside a list gives its one value, or all its different values as JSON.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ibpa_assets.ingest.platforms import first_lists
from ibpa_assets.ingest.reading.kinds import header_key
from ibpa_assets.ingest.reading.paths import EACH, Field, Steps, dotted
from ibpa_assets.warehouse.sql import literal

NO_BIDS = "no_bids"


@dataclass(frozen=True)
class Nesting:
    """`fields` are by their position in the flat table, and `amount` is the one with the bid."""

    header: Sequence[str]
    fields: Mapping[int, Field]
    amount: Field | None

    @cached_property
    def row_lists(self) -> list[Field]:
        return self.amount.lists if self.amount else []

    @cached_property
    def lookups(self) -> dict[Field, tuple[Field, Field]]:
        """For each list whose items the rows name: the item's key, and the row's field for it."""
        if not self.row_lists:
            return {}
        row = self.row_lists[-1]
        references = {
            header_key(field.steps[-1] or ""): field
            for field in self.fields.values()
            if Field(field.column, field.steps[:-1]) == row
        }
        lookups: dict[Field, tuple[Field, Field]] = {}
        for field in self.fields.values():
            items = self._other_list(field)
            if items and not items.is_within(row) and field.steps[:-1] == items.steps:
                singular = items.name(self.header).rpartition(".")[2].removesuffix("s")
                key = field.steps[-1]
                if key and (reference := references.get(header_key(singular + key))):
                    lookups.setdefault(items, (field, reference))
        return lookups

    def _other_list(self, field: Field) -> Field | None:
        """The first list on a field's way that does not lead to the rows."""
        return next((items for items in field.lists if items not in self.row_lists), None)

    def is_parallel(self, field: Field) -> bool:
        """Whether a field and the bids are lists of plain values that stand side by side."""
        if not self.amount or self.amount not in self.row_lists or field == self.amount:
            return False
        return field.steps[-1] is EACH and field.lists[:-1] == self.row_lists[:-1]

    def holder(self, field: Field) -> Field:
        """The item or cell that a field is read from."""
        items = self._other_list(field)
        if items and (items in self.lookups or self.is_parallel(field)):
            return items
        return self._enclosing(field)

    def _enclosing(self, field: Field) -> Field:
        around = [items for items in field.lists if items in self.row_lists]
        return around[-1] if around else Field(field.column, ())

    def is_single(self, field: Field) -> bool:
        """Whether a field has one value for each row."""
        return EACH not in _steps_from(self.holder(field), field)

    def query(self, source: str, values: Mapping[int, str], positions: Sequence[int]) -> str:
        """The flat rows. `values` is SQL for the JSON in each nested column of `source`."""
        wanted: dict[Field, dict[int, Field]] = defaultdict(dict)
        for position in positions:
            if position in self.fields:
                wanted[self.holder(self.fields[position])][position] = self.fields[position]
        builder = _Builder(source)
        for column in {field.column for field in (*wanted, *self.row_lists)}:
            builder.add_cell(column, values[column], self.header[column])
            builder.extract(Field(column, ()), wanted.pop(Field(column, ()), {}))
        for items in self.row_lists:
            builder.add_rows(self._parent(items), items)
            builder.extract(items, wanted.pop(items, {}))
        for items, fields in wanted.items():
            name = items.name(self.header)
            if items in self.lookups:
                builder.add_lookup(self._parent(items), items, *self.lookups[items], name)
            else:
                builder.add_parallel(self._parent(items), items, name)
            builder.extract(items, fields)
        return builder.finish(positions)

    def _parent(self, items: Field) -> Field:
        return self._enclosing(Field(items.column, items.steps[:-1]))


class _Builder:
    """Wraps a query in one SELECT for each step, and remembers the column that holds each item."""

    def __init__(self, source: str) -> None:
        self.query = source
        self.names: dict[Field, str] = {}
        self.cells: dict[int, str] = {}
        self.faults: list[str] = []
        self.rows: Field | None = None

    def _add(self, **columns: str) -> None:
        listed = ", ".join(f"{sql} AS {name}" for name, sql in columns.items())
        self.query = f"SELECT *, {listed} FROM ({self.query})"

    def _name(self, field: Field) -> str:
        return self.names.setdefault(field, f"item{len(self.names)}")

    def _items(self, parent: Field, items: Field) -> str:
        steps = _steps_from(parent, items)[:-1]
        more = [
            (*steps[:-1], key) for key, first in first_lists().items() if steps[-1:] == (first,)
        ]
        lists = [f"json_items({self.names[parent]}, {_pointer(way)})" for way in (steps, *more)]
        return f"list_concat({', '.join(lists)})" if more else lists[0]

    def _fault(self, condition: str, fault: str) -> None:
        self.faults.append(f"WHEN {condition} THEN {literal(fault)}")

    def add_cell(self, column: int, value: str, header: str) -> None:
        name = self._name(Field(column, ()))
        self._add(**{name: value})
        if header:
            is_broken = f"{name} IS NULL AND NOT is_missing(tidy(c{column}::VARCHAR))"
            self._fault(is_broken, f"the cell of {header!r} is not valid JSON")

    def add_rows(self, parent: Field, items: Field) -> None:
        """An empty list leaves one row with no item, so that its record is counted."""
        name, self.rows = self._name(items), items
        self._add(**{f"{name}_all": self._items(parent, items)})
        padded = f"if(len({name}_all) > 0, {name}_all, [NULL::JSON])"
        self._add(**{name: f"unnest({padded})", f"{name}_at": f"generate_subscripts({padded}, 1)"})
        self._fault(f"{name} IS NULL", NO_BIDS)

    def add_lookup(
        self, parent: Field, items: Field, key: Field, reference: Field, title: str
    ) -> None:
        assert self.rows is not None
        name, row = self._name(items), self.names[self.rows]
        self._add(
            **{f"{name}_key": f"json_extract_string({row}, {_pointer(reference.steps[-1:])})"}
        )
        is_named = f"json_extract_string(item, {_pointer(key.steps[-1:])}) = {name}_key"
        self._add(
            **{name: f"list_filter({self._items(parent, items)}, lambda item: {is_named})[1]"}
        )
        fault = f"the {dotted(reference.steps[-1:])!r} of the bid names nothing in {title!r}"
        self._fault(f"{name} IS NULL", fault)

    def add_parallel(self, parent: Field, items: Field, title: str) -> None:
        assert self.rows is not None
        name, row = self._name(items), self.names[self.rows]
        self._add(**{f"{name}_all": self._items(parent, items)})
        self._add(**{name: f"{name}_all[{row}_at]"})
        fault = f"the list {title!r} is not as long as the list of bids"
        self._fault(f"coalesce(len({name}_all), 0) <> len({row}_all)", fault)

    def extract(self, holder: Field, fields: Mapping[int, Field]) -> None:
        """Read an item's fields, parsing it once for all that have a single value."""
        name, pointers = self.names[holder], []
        for position, field in fields.items():
            steps = _steps_from(holder, field)
            if EACH in steps:
                self._add(**{f"gathered{position}": _gathered(name, steps)})
                self.cells[position] = f"one_or_all(gathered{position})"
            else:
                pointers.append(_pointer(steps))
                self.cells[position] = f"{name}_cells[{len(pointers)}]"
        if pointers:
            self._add(**{f"{name}_cells": f"json_extract_string({name}, [{', '.join(pointers)}])"})

    def finish(self, positions: Sequence[int]) -> str:
        fault = f"coalesce(fault, CASE {' '.join(self.faults)} END)" if self.faults else "fault"
        cells = (
            f"coalesce({self.cells[i]}, '') AS c{i}" if i in self.cells else f"c{i}"
            for i in positions
        )
        return f"SELECT line, {fault} AS fault, {', '.join(cells)} FROM ({self.query})"


def _steps_from(holder: Field, field: Field) -> Steps:
    return field.steps[len(holder.steps) :]


def _pointer(keys: Steps) -> str:
    """A JSON pointer, as an SQL string."""
    escaped = (str(key).replace("~", "~0").replace("/", "~1") for key in keys)
    return literal("".join(f"/{key}" for key in escaped) or "$")


def _gathered(value: str, steps: Steps) -> str:
    """SQL for the list of all values that lie along a way through lists."""
    items = f"[{value}::JSON]"
    while EACH in steps:
        end = steps.index(EACH)
        inner = f"coalesce(json_items(item, {_pointer(steps[:end])}), [])"
        items, steps = f"flatten(list_transform({items}, lambda item: {inner}))", steps[end + 1 :]
    return f"list_transform({items}, lambda item: json_extract_string(item, {_pointer(steps)}))"
