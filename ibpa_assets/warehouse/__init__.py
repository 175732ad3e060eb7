"""Reading users' files, keeping them in DuckDB, and publishing results.

Names load on first use, so that finding a home or querying results imports no NumPy or Arrow.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ibpa_assets.warehouse.database import open_warehouse
    from ibpa_assets.warehouse.home import Home
    from ibpa_assets.warehouse.publishing import (
        current_release,
        open_published,
        publish,
        read_manifest,
        republish,
    )
    from ibpa_assets.warehouse.sql import Connection, fetch_rows, run_sql, write_table

__all__ = [
    "Connection",
    "Home",
    "current_release",
    "fetch_rows",
    "open_published",
    "open_warehouse",
    "publish",
    "read_manifest",
    "republish",
    "run_sql",
    "write_table",
]

_MODULES = {
    "database": ("open_warehouse",),
    "home": ("Home",),
    "publishing": ("current_release", "open_published", "publish", "read_manifest", "republish"),
    "sql": ("Connection", "fetch_rows", "run_sql", "write_table"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
