"""Connecting to DuckDB, and running the statements under sql/."""

from __future__ import annotations

import errno
import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from string import Formatter
from typing import Any

import duckdb

from ibpa_assets.errors import InputError

Connection = duckdb.DuckDBPyConnection

_PACKAGE = Path(__file__).parent.parent
# The wheel carries sql/ inside the package; a checkout has it beside the package.
SQL_FOLDER = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"
_BYTES_A_THREAD = 250_000_000


def connect(
    path: Path | None = None,
    *,
    read_only: bool = False,
    memory_limit: str | None = None,
    spill: Path | None = None,
) -> Connection:
    """Open a database, or one in memory, that fetches no extensions and keeps time in UTC."""
    config: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
    }
    con = duckdb.connect(
        path_text(path) if path else ":memory:", read_only=read_only, config=config
    )
    # Without this, a table name in a query could resolve to a Python variable of the same name.
    con.execute("SET python_enable_replacements = false")
    con.execute("SET GLOBAL TimeZone = 'UTC'; SET enable_progress_bar = false")
    if memory_limit:
        con.execute(f"SET memory_limit = {literal(memory_limit)}")
        # Each thread needs room of its own to sort and spill, so many cores would run out.
        room = f"parse_formatted_bytes(current_setting('memory_limit')) // {_BYTES_A_THREAD}"
        threads = fetch_value(con, f"SELECT least(current_setting('threads'), greatest({room}, 2))")
        con.execute(f"SET threads = {int(threads)}")
    if spill:
        con.execute(f"SET temp_directory = {literal(path_text(spill))}")
    return con


def identifier(name: str) -> str:
    """Quote a table or column name."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    """Quote a string, for the few places where DuckDB takes no parameter."""
    return "'" + text.replace("'", "''").replace("\0", "' || chr(0) || '") + "'"


def path_text(path: Path) -> str:
    """A path as Unicode, even where the locale cannot spell it."""
    return os.fsencode(path).decode("utf-8", "replace")


def path_literal(path: Path) -> str:
    """Quote the path of a file to read, which DuckDB would otherwise take for a glob."""
    return literal(glob.escape(path_text(path)))


def parquet_source(files: Sequence[Path]) -> str:
    """Parquet's statistics leave NaNs out, and DuckDB would take their word that there are none."""
    paths = ", ".join(map(path_literal, files))
    return f"read_parquet([{paths}], hive_partitioning = false, can_have_nan = true)"


@cache
def read_sql(name: str) -> str:
    return (SQL_FOLDER / name).read_text(encoding="utf-8")


def fill_sql(name: str, **fragments: str) -> str:
    """A file's text with each {placeholder} replaced by SQL, which the caller has quoted."""
    return Formatter().vformat(read_sql(name), (), fragments).strip().rstrip(";")


def run_sql(con: Connection, name: str, params: Mapping[str, Any] | None = None) -> Connection:
    """Run the statements in sql/`name`, giving each the $parameters that it mentions.

    Fetch the last statement's rows from the connection that is returned.
    """
    for statement in con.extract_statements(read_sql(name)):
        con.execute(
            statement.query, {key: (params or {})[key] for key in statement.named_parameters}
        )
    return con


def fetch_rows(con: Connection, query: str, params: Any = None) -> list[dict[str, Any]]:
    """A small result as one dictionary a row."""
    result = con.execute(query, params)
    names = [column[0] for column in result.description]
    return [dict(zip(names, row, strict=True)) for row in result.fetchall()]


def fetch_value(con: Connection, query: str, params: Any = None) -> Any:
    """The first cell of a result, or None if it has no rows."""
    rows = con.execute(query, params).fetchall()
    return rows[0][0] if rows else None


def table_names(con: Connection) -> list[str]:
    """The stored tables of the connection's own database."""
    query = """SELECT table_name FROM duckdb_tables()
        WHERE database_name = current_database() AND schema_name = 'main' ORDER BY 1"""
    return [name for (name,) in con.execute(query).fetchall()]


def write_table(con: Connection, name: str, data: Any) -> int:
    """Replace a table in one step, and return its number of rows.

    `data` is a list of row dictionaries, a dictionary of columns, a DataFrame or an Arrow table.
    Rows may leave keys out. To write no rows, give empty typed columns.
    """
    with registered(con, data) as source:
        statement = f"CREATE OR REPLACE TABLE {identifier(name)} AS SELECT * FROM {source}"
        return int(fetch_value(con, statement))


def copy_to_parquet(con: Connection, query: str, to: Path) -> int:
    """Write a query's rows in order, and return their number."""
    # Trying a dictionary on columns of measurements is most of what a default write costs.
    options = "FORMAT parquet, DICTIONARY_SIZE_LIMIT 4096, WRITE_BLOOM_FILTER false"
    return int(fetch_value(con, f"COPY ({query}) TO {literal(path_text(to))} ({options})"))


def insert_rows(con: Connection, name: str, data: Any) -> None:
    """Append to a table, matching columns by name."""
    with registered(con, data) as source:
        con.execute(f"INSERT INTO {identifier(name)} BY NAME FROM {source}")


@contextmanager
def registered(con: Connection, data: Any, name: str = "incoming_rows") -> Iterator[str]:
    """Show `data` to SQL under a name, for the length of the block."""
    con.register(name, _as_arrow(data))
    try:
        yield name
    finally:
        con.unregister(name)


def _as_arrow(data: Any) -> Any:
    import pyarrow as pa

    if isinstance(data, pa.Table):
        return data
    if isinstance(data, Sequence):
        keys = dict.fromkeys(key for row in data for key in row)
        data = {key: [row.get(key) for row in data] for key in keys}
    if isinstance(data, Mapping):
        table = pa.table(dict(data))
    else:
        table = pa.Table.from_pandas(data, preserve_index=False)
    if not table.num_columns:
        raise ValueError("a table needs columns: give empty typed columns in place of no rows")
    # A column of nothing but None has no type, and a number is the likeliest thing to be missing.
    fields = [f.with_type(pa.float64()) if pa.types.is_null(f.type) else f for f in table.schema]
    return table.cast(pa.schema(fields))


@contextmanager
def transaction(con: Connection) -> Iterator[None]:
    """Keep all of the block's changes, or none."""
    con.begin()
    try:
        yield
    except BaseException:
        # After a fatal error the connection is gone, and the first error is the one to report.
        with suppress(duckdb.Error):
            con.rollback()
        raise
    con.commit()


@contextmanager
def plain_failures(place: Path) -> Iterator[None]:
    """Turn DuckDB's reports of a full disk or too little memory into ordinary errors."""
    try:
        yield
    except (duckdb.Error, OSError) as error:
        if is_full_disk(error):
            message = f"the disk is full under {place}. Free some space and run again"
            raise OSError(errno.ENOSPC, f"{message}; published results are unchanged") from error
        if isinstance(error, duckdb.OutOfMemoryException) or "Out of Memory" in str(error):
            cause = "the warehouse ran out of memory"
            raise InputError(cause, "Raise memory_limit, or shorten window_days.") from error
        raise


def is_full_disk(error: Exception) -> bool:
    signs = ("No space left", "File too large", "Disk quota", "max_temp_directory_size")
    return getattr(error, "errno", None) == errno.ENOSPC or any(s in str(error) for s in signs)
