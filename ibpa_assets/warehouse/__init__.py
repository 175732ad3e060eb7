"""Keeping tables in DuckDB, and publishing results.

Names load on first use, so that finding a home or querying results imports no NumPy or Arrow.
"""

from typing import TYPE_CHECKING

from ibpa_assets.core.lazy import lazy_names

if TYPE_CHECKING:
    from ibpa_assets.warehouse.database import open_warehouse
    from ibpa_assets.warehouse.home import Home
    from ibpa_assets.warehouse.manifest import read_manifest
    from ibpa_assets.warehouse.publishing import (
        current_release,
        open_published,
        publish,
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

__getattr__ = lazy_names(
    __name__,
    {
        "database": ("open_warehouse",),
        "home": ("Home",),
        "manifest": ("read_manifest",),
        "publishing": (
            "current_release",
            "open_published",
            "publish",
            "republish",
        ),
        "sql": ("Connection", "fetch_rows", "run_sql", "write_table"),
    },
)
