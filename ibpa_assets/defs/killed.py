"""Ending the records of runs whose process was killed, and so could tell nobody."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dagster import DagsterInstance
from filelock import FileLock, Timeout

from ibpa_assets.errors import InputError
from ibpa_assets.tracking.pipeline_runs import close_killed
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home


@contextmanager
def marked_as_alive(home: Home, run_id: str) -> Iterator[None]:
    """Hold a lock named after the run, from before it waits for its turn until it ends."""
    marker = _markers(home) / run_id
    claim = FileLock(marker, thread_local=False)
    with home.lock("runs", on_wait=lambda: None):
        marker.parent.mkdir(exist_ok=True)
        claim.acquire()
    try:
        yield
    finally:
        with home.lock("runs", on_wait=lambda: None):
            marker.unlink(missing_ok=True)
            claim.release()


def end_killed_runs(home: Home, instance: DagsterInstance) -> list[str]:
    """Mark as failed each run whose marker is there and no longer locked. Returns their ids."""
    killed = []
    with home.lock("runs", on_wait=lambda: None):
        for marker in _markers(home).glob("*"):
            with suppress(Timeout), FileLock(marker, timeout=0):
                run = instance.get_run_by_id(marker.name)
                if run is not None and not run.is_finished:
                    reason = "Its process was killed. It published nothing partial."
                    instance.report_run_failed(run, reason)
                    killed.append(run.run_id)
                marker.unlink()
    for run_id in killed:
        with suppress(InputError):  # a run that needs MLflow will say what is wrong with it
            close_killed(Tracking(home), run_id)
    return killed


def _markers(home: Home) -> Path:
    return home.root / "locks" / "runs"
