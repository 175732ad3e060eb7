"""Opening the working warehouse, and bringing older ones up to date."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import duckdb

from ibpa_assets.errors import InputError
from ibpa_assets.warehouse.home import Home
from ibpa_assets.warehouse.sql import (
    SQL_FOLDER,
    Connection,
    connect,
    fetch_value,
    is_full_disk,
    plain_failures,
    transaction,
)

# Script n takes a warehouse from format n - 1 to format n. Released scripts never change.
MIGRATIONS = tuple(sorted((SQL_FOLDER / "schema").glob("[0-9]*.sql")))

_REBUILD = "Delete it and run again: it is rebuilt from your files, and published results stay."


@contextmanager
def open_warehouse(home: Home, memory_limit: str | None = None) -> Iterator[Connection]:
    """The working warehouse at the current format, held under the writer's lock."""
    with home.lock(), plain_failures(home.root):
        if not home.warehouse.exists():
            _create(home)
        path = home.warehouse
        with (
            home.scratch() as scratch,
            refusing_damage(path, _REBUILD),
            closing(_open(path, memory_limit, scratch / "spill")) as con,
        ):
            _migrate(con, stored_format(con, path, _REBUILD))
            yield con


def _create(home: Home) -> None:
    """Build the file elsewhere, so that a killed first run leaves no half-made warehouse."""
    with home.scratch() as scratch:
        with closing(connect(scratch / "new.duckdb")) as con:
            _migrate(con, 0)
        # A log left by a deleted warehouse would be replayed into the new one.
        Path(f"{home.warehouse}.wal").unlink(missing_ok=True)
        os.replace(scratch / "new.duckdb", home.warehouse)


def _open(path: Path, memory_limit: str | None, spill: Path) -> Connection:
    try:
        return connect(path, memory_limit=memory_limit, spill=spill)
    except duckdb.Error as error:
        if not is_held(error):
            raise open_failure(path, error, _REBUILD) from error
        remedy = "Close it there. Query results.duckdb instead, which never holds up a run."
        raise InputError("another program has the working warehouse open", remedy, path) from None


def open_failure(path: Path, error: duckdb.Error, remedy: str) -> Exception:
    """Why a database would not open."""
    if is_full_disk(error):
        return OSError(str(error))
    if "Permission denied" in str(error) or "Read-only file system" in str(error):
        return InputError("permission to open the file was denied", "Check its owner.", path)
    if "newer version" in str(error) or "version number" in str(error):
        return InputError("a newer DuckDB wrote this file", "Upgrade ibpa and duckdb.", path)
    return InputError("the file is damaged, or is not a DuckDB database", remedy, path)


@contextmanager
def refusing_damage(path: Path, remedy: str) -> Iterator[None]:
    """DuckDB checks each block as it reads it, so damage can come to light in any query."""
    try:
        yield
    except duckdb.Error as error:
        if is_damage(error):
            raise InputError("the file is damaged", remedy, path) from error
        raise


def is_held(error: duckdb.Error) -> bool:
    """Whether a database would not open because another connection has it."""
    return "Could not set lock" in str(error) or "different configuration" in str(error)


def is_damage(error: duckdb.Error) -> bool:
    return any(sign in str(error) for sign in ("Corrupt database", "Could not read enough bytes"))


def stored_format(con: Connection, path: Path, remedy: str) -> int:
    """The database's format version, which must be one that this release knows."""
    try:
        version = fetch_value(con, "SELECT max(version) FROM meta.format")
    except (duckdb.CatalogException, duckdb.BinderException):
        version = None
    if not isinstance(version, int) or version < 1:
        raise InputError("ibpa did not write this database: it has no format version", remedy, path)
    if version > len(MIGRATIONS):
        cause = f"it has format {version}, and this ibpa reads up to format {len(MIGRATIONS)}"
        raise InputError(cause, "Upgrade ibpa, or use another --home.", path)
    return version


def _migrate(con: Connection, version: int) -> None:
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        with transaction(con):
            con.execute(script.read_text(encoding="utf-8"))
            con.execute("INSERT INTO meta.format (version) VALUES (?)", [number])
