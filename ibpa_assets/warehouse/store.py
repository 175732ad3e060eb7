"""Where results are kept: tables with declared columns, and work files for what no table suits."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import duckdb

from ibpa_assets.analysis.step import Input, inputs_of
from ibpa_assets.warehouse.sql import Connection, fetch_rows, identifier, insert_rows

Row = dict[str, Any]
Function = TypeVar("Function", bound=Callable[..., Any])
Record = TypeVar("Record")


class Table(NamedTuple):
    """`schema` gives each column's name and type, as in "slot BIGINT, effect DOUBLE"."""

    name: str
    schema: str

    @property
    def columns(self) -> dict[str, str]:
        return dict(column.split() for column in self.schema.split(","))


@dataclass(frozen=True)
class Store:
    """A database, and the folder of its work files. Published results have no such folder.

    With `finite`, a number that is not finite is read as None, like NULL.
    """

    con: Connection
    work: Path | None = None
    finite: bool = False

    def file(self, name: str) -> Path:
        assert self.work is not None
        (self.work / name).parent.mkdir(parents=True, exist_ok=True)
        return self.work / name

    def has(self, table: Table | str) -> bool:
        try:  # ten times quicker than a look in the catalogue
            self.con.table(identifier(_name_of(table)))
        except duckdb.CatalogException:
            return False
        return True

    def rows(self, table: Table | str, query: str = "FROM {table}", *params: Any) -> list[Row]:
        """In stored order, or as a `query` on {table} says. A table that is absent has none."""
        if not self.has(table):
            return []
        rows = fetch_rows(self.con, query.format(table=identifier(_name_of(table))), list(params))
        if not self.finite:
            return rows
        return [{key: _finite(value) for key, value in row.items()} for row in rows]

    def one(self, table: Table | str) -> Row:
        """The first row, or an empty one."""
        return next(iter(self.rows(table)), {})

    def write(self, table: Table, data: Any) -> None:
        """Replace a table with rows or columns. One that the schema lacks is an error."""
        self._create(table)
        if len(data):
            insert_rows(self.con, table.name, data)

    def write_query(self, table: Table, query: str, **params: Any) -> None:
        self._create(table)
        self.con.execute(f"INSERT INTO {identifier(table.name)} BY NAME {query}", params)

    def _create(self, table: Table) -> None:
        columns = ", ".join(f"{identifier(name)} {kind}" for name, kind in table.columns.items())
        self.con.execute(f"CREATE OR REPLACE TABLE {identifier(table.name)} ({columns})")


def _name_of(table: Table | str) -> str:
    return table if isinstance(table, str) else table.name


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def record(kind: type[Record], row: Row) -> Record:
    """A named tuple or dataclass from a row. A column that an earlier release lacked is None."""
    return kind(**{name: row.get(name) for name in inspect.signature(kind).parameters})


class Writer(NamedTuple):
    """How a result is stored: in `tables`, the main one first, and in work files or folders."""

    write: Callable[..., None]
    tables: tuple[Table, ...]
    files: tuple[str, ...] = ()


def writes(*tables: Table, files: Sequence[str] = ()) -> Callable[[Callable[..., None]], Writer]:
    return lambda write: Writer(write, tables, tuple(files))


def as_rows(table: Table) -> Writer:
    """For a result that is a table's rows already."""
    return Writer(lambda store, rows: store.write(table, rows), (table,))


class _Reader(NamedTuple):
    read: Callable[[Store], Any]
    assets: tuple[str, ...]


_READERS: dict[Any, _Reader] = {}


def reads(*assets: str) -> Callable[[Function], Function]:
    """Declare that a function reads its return type back, from what these assets have stored."""

    def declare(read: Function) -> Function:
        _READERS[inputs_of(read)["return"].kind] = _Reader(read, assets)
        return read

    return declare


def read(kind: Any, store: Store) -> Any:
    """The stored result of this type, or None. A dataclass of results is read field by field."""
    if kind in _READERS:
        return _READERS[kind].read(store)
    parts = {}
    for name, part in _parts_of(kind).items():
        parts[name] = read(part.kind, store)
        if part.required and parts[name] is None:
            return None
    return kind(**parts)


def assets_behind(kind: Any) -> list[str]:
    """The assets whose tables and files `read` looks at for this type."""
    if kind in _READERS:
        return list(_READERS[kind].assets)
    return [asset for part in _parts_of(kind).values() for asset in assets_behind(part.kind)]


def _parts_of(kind: Any) -> dict[str, Input]:
    hints = inputs_of(kind)
    return {part.name: hints[part.name] for part in fields(kind) if part.default is MISSING}
