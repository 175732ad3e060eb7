"""Running an analyst's SQL on the published results."""

from __future__ import annotations

import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import duckdb

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.warehouse.database import is_damage
from ibpa_assets.warehouse.publishing import UNPUBLISHED
from ibpa_assets.warehouse.sql import Connection, fetch_rows, is_full_disk, read_sql, table_names

Result = TypeVar("Result")
_POLL_SECONDS = 0.1


def list_tables(con: Connection) -> list[dict[str, Any]]:
    return fetch_rows(con, read_sql("query/tables.sql"))


def run_query(
    con: Connection, query: str, seed: int = 0, limit: int | None = None
) -> tuple[list[str], list[dict[str, Any]]]:
    """The columns and rows of the last statement. `seed` fixes `random()`."""
    if re.search("[\0\ud800-\udfff]", query):
        raise InputError("the query is not UTF-8 text", "Save it as UTF-8.")
    try:
        if not con.extract_statements(query):
            raise InputError("the query is empty", "`ibpa sql` by itself lists the tables.")
        con.execute(f"SELECT setseed({seed % 1_000_003 / 1_000_003})").fetchall()
        result = _interruptibly(con, lambda: con.execute(query))
        columns = _distinct([column[0] for column in result.description or ()])
        fetch = result.fetchall if limit is None else lambda: result.fetchmany(limit)
        rows = _interruptibly(con, fetch)
    except duckdb.Error as error:
        if is_damage(error) or is_full_disk(error):
            raise
        raise _explained(con, str(error)) from None
    return columns, [dict(zip(columns, row, strict=True)) for row in rows]


def _interruptibly(con: Connection, work: Callable[[], Result]) -> Result:
    """Do `work` on another thread, so that Ctrl-C stops it. DuckDB itself can miss the signal."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        try:
            while not future.done():
                wait([future], _POLL_SECONDS)
        finally:
            while not future.done():  # an interrupt is lost if the query has not yet begun
                con.interrupt()
                wait([future], _POLL_SECONDS)
        return future.result()


def no_such_table(con: Connection, name: str) -> InputError:
    if name.lower() in UNPUBLISHED:
        remedy = "It is as large as the logs, and stays in warehouse.duckdb."
        return InputError(f"the table {name!r} is not published", remedy)
    hint = did_you_mean(name, table_names(con))
    remedy = hint if hint.endswith("?") else "`ibpa sql` by itself lists the tables."
    return InputError(f"there is no table {name!r}", remedy)


def _distinct(names: list[str]) -> list[str]:
    """A join may repeat a column's name, and a row's dictionary would keep only one of them."""
    unique: list[str] = []
    for name in names:
        candidate, copy = name, 0
        while candidate in unique or (copy and candidate in names):
            copy += 1
            candidate = f"{name}_{copy}"
        unique.append(candidate)
    return unique


def _explained(con: Connection, message: str) -> InputError:
    if found := re.search(r'Table with name "?(.+?)"? does not exist', message):
        return no_such_table(con, found[1])
    if "read-only mode" in message:
        remedy = "Use CREATE TEMP TABLE, or take a copy with `ibpa export`."
        return InputError("published results cannot be changed", remedy)
    cause, _, place = message.partition("\n\nLINE ")
    line = f" (line {place.partition(':')[0]} of the query)" if place else ""
    return InputError(f"{' '.join(cause.split())}{line}", "Correct the query.")
