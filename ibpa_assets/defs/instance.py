"""Dagster's own state: in the home, unless DAGSTER_HOME says otherwise."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from dagster import DagsterInstance
from sqlalchemy import Connection, Engine, event

from ibpa_assets.errors import InputError
from ibpa_assets.warehouse import Home

_LOCAL_CONFIG = """\
# Dagster's settings for this home. ibpa writes this file only if it is missing.
telemetry:
  enabled: false
nux:
  enabled: false
"""
# Capturing a run's output would take the terminal away from the progress bars.
_UNCAPTURED: dict[str, Any] = {
    "compute_logs": {
        "module": "dagster._core.storage.noop_compute_log_manager",
        "class": "NoOpComputeLogManager",
    }
}


def dagster_home(home: Home) -> Path:
    if named := os.environ.get("DAGSTER_HOME"):
        if not (folder := Path(named).expanduser().absolute()).is_dir():
            raise InputError("DAGSTER_HOME is not a folder", "Create it, or unset it.", folder)
        return folder
    config = home.create().dagster / "dagster.yaml"
    if not config.exists():
        home.dagster.mkdir(exist_ok=True)
        with home.scratch() as scratch:
            (scratch / config.name).write_text(_LOCAL_CONFIG)
            os.replace(scratch / config.name, config)
    return home.dagster


def open_instance(home: Home) -> DagsterInstance:
    """The instance for runs in this process. Close it, or use it in a `with`."""
    # Processes that create Dagster's SQLite files at the same moment trip over each other.
    with home.lock("dagster", on_wait=lambda: None):
        # Despite its name, this opens the folder that it is given, and leaves it in place.
        instance = DagsterInstance.local_temp(str(dagster_home(home)), overrides=_UNCAPTURED)
        _ = instance.run_storage, instance.event_log_storage, instance.schedule_storage
    return instance


@contextmanager
def fewer_disk_waits(home: Home) -> Iterator[None]:
    """Tune SQLite for an event log that opens a connection for each of a run's many events.

    With a write-ahead log, `synchronous = NORMAL` may lose the last events in a power cut, and
    cannot damage the file. SQLite also copies that log into the database whenever the last
    connection closes, so one to the index is held. A run's own file is left to close, because
    Dagster's pages follow a run by watching that file.
    """
    folder = dagster_home(home) / "history" / "runs"

    def relax(connection: Connection) -> None:
        if Path(connection.engine.url.database or "").parent == folder:
            connection.connection.cursor().execute("PRAGMA synchronous = NORMAL")

    with ExitStack() as stack:
        if (index := folder / "index.db").exists():  # unless events are kept on a server
            stack.enter_context(closing(sqlite3.connect(index))).execute("PRAGMA schema_version")
        event.listen(Engine, "engine_connect", relax)
        stack.callback(event.remove, Engine, "engine_connect", relax)
        yield
