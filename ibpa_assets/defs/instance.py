"""Dagster's own state: in the home, unless DAGSTER_HOME says otherwise."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from dagster import DagsterInstance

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
