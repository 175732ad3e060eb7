"""The one resource: everything that the assets of a run share."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import dagster as dg

from ibpa_assets.compute import task_runner
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.defs.killed import end_killed_runs, marked_as_alive
from ibpa_assets.errors import InputError
from ibpa_assets.settings import Settings
from ibpa_assets.settings.model import OPERATIONAL
from ibpa_assets.tracking.pipeline_runs import start_pipeline_run
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Connection, Home, open_warehouse, run_sql
from ibpa_assets.warehouse.results.logs import LOG_SUMMARY
from ibpa_assets.warehouse.scenarios import scenario_home, start_from_main
from ibpa_assets.warehouse.sql import plain_failures
from ibpa_assets.warehouse.store import Store


def _ignore(text: str) -> None:
    """Runs that Dagster launches have no terminal."""


@dataclass
class Pipeline:
    """An open warehouse with its settings and workers.

    `outputs` has the warehouse, the work files and the releases: it is `home`, or the folder of
    the `scenario`. `announce` is told of each step, and `say` of news for the user.
    """

    settings: Settings
    home: Home
    outputs: Home
    con: Connection
    run_tasks: RunTasks
    run_id: str
    scenario: str | None = None
    announce: Callable[[str], None] = _ignore
    say: Callable[[str], None] = _ignore
    failure: InputError | None = None  # the check that stopped the run
    interrupted: bool = False
    failed: bool = False

    @property
    def store(self) -> Store:
        return Store(self.con, self.outputs.work)

    @cached_property
    def settings_fingerprint(self) -> str:
        values = self.settings.model_dump(mode="json", exclude=set(OPERATIONAL))
        return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def log_summary(self) -> dict[str, Any]:
        """Empty until logs have been loaded."""
        return self.store.one(LOG_SUMMARY)

    @property
    def tracking_tags(self) -> dict[str, Any]:
        logs = self.log_summary
        return {
            "dagster_run_id": self.run_id,
            "logs_fingerprint": logs.get("fingerprint"),
            "settings_fingerprint": self.settings_fingerprint,
            "synthetic": logs.get("synthetic"),
        }

    @cached_property
    def tracking(self) -> Tracking:
        """MLflow, with this run opened in it as the parent of all that it logs."""
        tracking = Tracking(self.home, self.scenario)
        name = self.scenario or f"main {datetime.now(UTC):%Y-%m-%d %H:%M}"
        if not self.scenario and (last_day := self.log_summary.get("last_day")):
            name += f", logs to {last_day}"
        settings = self.settings.model_dump(mode="json")
        start_pipeline_run(tracking, name, settings, self.tracking_tags)
        return tracking

    @contextmanager
    def plain_errors(self) -> Iterator[None]:
        """Around an asset's work: its failure is remembered, and raised as what it really is."""
        try:
            with plain_failures(self.home.root):
                yield
        except BaseException as error:
            self.failed = True
            # DuckDB puts this in the place of a cancellation that arrives during a query. Dagster
            # would take it for one step's failure, and go on with the others.
            in_query = isinstance(error, RuntimeError) and str(error) == "Query interrupted"
            self.interrupted |= in_query or not isinstance(error, Exception)
            if in_query:
                self.con.interrupt()  # or its threads work on, and hold up the closing
                raise dg.DagsterExecutionInterruptedError from error
            raise

    def end_tracking(self) -> None:
        tracking: Tracking | None = vars(self).get("tracking")
        if tracking is None or tracking.parent is None:
            return
        status = "FAILED" if self.failed or self.failure else "FINISHED"
        # The run's own outcome matters more than its label in MLflow.
        with suppress(InputError):
            tracking.client.set_terminated(
                tracking.parent.run_id, "KILLED" if self.interrupted else status
            )


@contextmanager
def open_pipeline(
    settings: Settings, instance: dg.DagsterInstance, run_id: str, scenario: str | None = None
) -> Iterator[Pipeline]:
    """Wait for any other run in the home, or in the scenario, then hold it until this one ends.

    The turn is a file lock, not a Dagster pool: the system frees it when a run is killed, and it
    also holds between runs that different Dagster instances launch.
    """
    home = Home(settings.home)
    outputs = home if scenario is None else scenario_home(home, scenario)
    with ExitStack() as stack:
        # A scenario may reuse everything that needs workers.
        runner = task_runner(settings.scheduler, settings.workers, eager=scenario is None)
        run_tasks = stack.enter_context(runner)
        stack.enter_context(marked_as_alive(home, run_id))
        stack.enter_context(outputs.lock())
        end_killed_runs(home, instance)
        stack.callback(end_killed_runs, home, instance)
        if scenario is not None:
            start_from_main(home, outputs)
        con = stack.enter_context(open_warehouse(outputs, settings.memory_limit))
        run_sql(con, "results/bookkeeping.sql")
        run_sql(con, "results/ancestors.sql")
        pipeline = Pipeline(settings, home, outputs, con, run_tasks, run_id, scenario)
        stack.callback(pipeline.end_tracking)
        yield pipeline
