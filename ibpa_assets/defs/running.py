"""Running the whole job in this process, as `ibpa run` does."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable

import dagster as dg
from dagster._core.errors import DagsterAssetCheckFailedError

from ibpa_assets.defs.automation import JOB
from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.instance import open_instance
from ibpa_assets.defs.pipeline import open_pipeline
from ibpa_assets.errors import InputError
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home, fetch_rows

# Dagster's log is in its own UI. The terminal is for progress and the result.
_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def run_pipeline(settings: Settings, on_step: Callable[[str, int, int], None]) -> None:
    """Materialise every asset and publish. `on_step` gets each name, its number and the total."""
    run_id, numbers = str(uuid.uuid4()), itertools.count(1)
    with (
        open_instance(Home(settings.home)) as instance,
        open_pipeline(settings, instance, run_id) as pipeline,
    ):
        job = build_definitions(settings, pipeline).resolve_job_def(JOB)
        pipeline.announce = lambda name: on_step(name, next(numbers), len(job.nodes))
        try:
            job.execute_in_process(_QUIET, instance=instance, run_id=run_id)
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
        except DagsterAssetCheckFailedError as error:
            query = "FROM check_results WHERE severity = 'error' AND NOT passed ORDER BY rowid DESC"
            for check in fetch_rows(pipeline.con, query):
                cause = f"{check['asset']} failed its check {check['name']}: {check['message']}"
                raise InputError(cause, "Nothing was published.") from error
            raise
