"""Reading users' files, keeping them in DuckDB, and publishing results.

Names load on first use, so that finding a home or querying results imports no NumPy or Arrow.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ibpa_assets.warehouse.database import open_warehouse
    from ibpa_assets.warehouse.home import Home
    from ibpa_assets.warehouse.inspection import sort_files
    from ibpa_assets.warehouse.loading import LOG_TABLES, LoadSummary, load_logs, loaded_summary
    from ibpa_assets.warehouse.publishing import (
        current_release,
        open_published,
        publish,
        read_manifest,
        republish,
    )
    from ibpa_assets.warehouse.sql import Connection, fetch_rows, run_sql, write_table
    from ibpa_assets.warehouse.staging import StagedFile, stage_file, stage_logs
    from ibpa_assets.warehouse.streaming import stream_auctions

__all__ = [
    "LOG_TABLES",
    "Connection",
    "Home",
    "LoadSummary",
    "StagedFile",
    "current_release",
    "fetch_rows",
    "load_logs",
    "loaded_summary",
    "open_published",
    "open_warehouse",
    "publish",
    "read_manifest",
    "republish",
    "run_sql",
    "sort_files",
    "stage_file",
    "stage_logs",
    "stream_auctions",
    "write_table",
]

_MODULES = {
    "database": ("open_warehouse",),
    "home": ("Home",),
    "inspection": ("sort_files",),
    "loading": ("LOG_TABLES", "LoadSummary", "load_logs", "loaded_summary"),
    "staging": ("StagedFile", "stage_file", "stage_logs"),
    "streaming": ("stream_auctions",),
    "publishing": ("current_release", "open_published", "publish", "read_manifest", "republish"),
    "sql": ("Connection", "fetch_rows", "run_sql", "write_table"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
