"""The one resource: everything that the assets of a run share."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dagster import DagsterInstance

from ibpa_assets.compute import task_runner
from ibpa_assets.settings import Settings
from ibpa_assets.tasks import RunTasks
from ibpa_assets.warehouse import Connection, Home, open_warehouse, run_sql

if TYPE_CHECKING:
    from ibpa_assets.tracking.store import Tracking

# Settings that say where and when to work, and change no number.
_OPERATIONAL = {
    "home",
    "memory_limit",
    "partitions_from",
    "schedule",
    "scheduler",
    "settle_seconds",
    "workers",
}


@dataclass
class Pipeline:
    """An open warehouse with its settings and workers. `announce` is told of each step."""

    settings: Settings
    home: Home
    con: Connection
    run_tasks: RunTasks
    announce: Callable[[str], None]
    # Objects that one asset made and a later one would otherwise load or compute again.
    memo: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def settings_fingerprint(self) -> str:
        values = self.settings.model_dump(mode="json", exclude=_OPERATIONAL)
        return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]

    @cached_property
    def tracking(self) -> Tracking:
        from ibpa_assets.tracking.store import Tracking

        return Tracking(self.home)

    def work_file(self, name: str) -> Path:
        """Where an asset keeps what is not a table, for later assets. It is never published."""
        path = self.home.root / "work" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path


@contextmanager
def open_pipeline(
    settings: Settings,
    instance: DagsterInstance,
    run_id: str,
    announce: Callable[[str], None] = lambda step: None,
) -> Iterator[Pipeline]:
    """Wait for any other run in the home, then hold it until this one ends.

    The turn is a file lock, not a Dagster pool: the system frees it when a run is killed, and it
    also holds between runs that different Dagster instances launch.
    """
    home = Home(settings.home)
    with (
        task_runner(settings.scheduler, settings.workers) as run_tasks,
        open_warehouse(home, settings.memory_limit) as con,
        _marked_as_running(home, instance, run_id),
    ):
        run_sql(con, "results/bookkeeping.sql")
        yield Pipeline(settings, home, con, run_tasks, announce)


@contextmanager
def _marked_as_running(home: Home, instance: DagsterInstance, run_id: str) -> Iterator[None]:
    """A killed run cannot tell Dagster, where it would stay in progress. Its successor does."""
    marker = home.root / "locks" / "running"
    killed = instance.get_run_by_id(marker.read_text()) if marker.exists() else None
    if killed is not None and not killed.is_finished and killed.run_id != run_id:
        instance.report_run_failed(killed, "Its process was killed. It published nothing partial.")
    marker.write_text(run_id)
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)
