"""Opening MLflow, in the home or on a server, and writing one finished run."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ibpa_assets.errors import InputError
from ibpa_assets.tracking.code import code_version
from ibpa_assets.tracking.local_store import artifact_root, database_of, local_store
from ibpa_assets.tracking.outages import PatientClient, without_password
from ibpa_assets.warehouse import Home

# MLflow reads these on import. By default it reports usage and fetches a model catalogue.
OFFLINE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
_DEFAULTS = {
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # It would print on standard output, which may be reserved for JSON.
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # `PatientClient` does the retrying, and says why. MLflow's own is silent for four minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
}
_USUAL_PORT = 5000

Metric = tuple[str, float, int]  # name, value, step


class Parent(NamedTuple):
    run_id: str
    name: str


class Tracking:
    """The server that MLFLOW_TRACKING_URI names, or else a SQLite store in the home.

    While `parent` is set, runs are nested beneath it. A `scenario` cannot open the registry.
    """

    def __init__(self, home: Home, scenario: str | None = None) -> None:
        os.environ.update(_DEFAULTS | dict(os.environ) | OFFLINE)
        # It logs a traceback for each error of the database, before raising that error.
        logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)
        self.home, self.scenario = home, scenario
        self.parent: Parent | None = None
        self.server = os.environ.get("MLFLOW_TRACKING_URI")
        if self.server and ("://" not in self.server or self.server.startswith("file:")):
            raise InputError(
                f"MLFLOW_TRACKING_URI is {self.server!r}, a folder, where MLflow keeps no runs",
                "Name a server (http://HOST:PORT) or a database (sqlite:///FILE), or unset it.",
            )
        self.uri = self.server or local_store(home)
        self._experiments: dict[str, str] = {}
        self.client = self._connect()

    def _connect(self) -> Any:
        database = None if self.server else database_of(self.home)
        try:
            client = PatientClient(self.uri, database)
            client.search_experiments(max_results=1)
        except InputError:
            raise
        except Exception as error:
            said = " ".join(str(error).split())[:300]
            cause = without_password(f"MLflow cannot be used at {self.uri} ({said})")
            remedy = "Restore it from a backup." if database else "Check MLFLOW_TRACKING_URI."
            raise InputError(cause, remedy, database) from error
        return client

    def experiment(self, name: str) -> str:
        """The id of an experiment, which is created or restored if need be."""
        if name not in self._experiments:
            with self.home.lock("mlflow", on_wait=lambda: None):
                self._experiments[name] = self._active_experiment(name) or self._create(name)
        return self._experiments[name]

    def _active_experiment(self, name: str) -> str | None:
        found = self.client.get_experiment_by_name(name)
        return found.experiment_id if found and found.lifecycle_stage == "active" else None

    def _create(self, name: str) -> str:
        find = partial(self._active_experiment, name)
        deleted = self.client.get_experiment_by_name(name)
        if deleted and deleted.lifecycle_stage == "deleted":
            self.client.create_once(find, "restore_experiment", deleted.experiment_id)
            return deleted.experiment_id
        served = self.uri.startswith("http")
        location = None if served else f"{artifact_root(self.home)}/{name}"
        # Without the tag, MLflow opens the experiment on its pages for language models.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        return self.client.create_once(find, "create_experiment", name, location, tags)

    def log_run(
        self,
        experiment: str,
        name: str,
        *,
        params: Mapping[str, Any],
        metrics: Iterable[Metric] = (),
        tags: Mapping[str, Any] | None = None,
        files: Path | None = None,
    ) -> str:
        """Record a finished piece of work, with the folder `files`, and return the run's id."""
        if self.parent:
            name = f"{short_text(name, 120)} · {self.parent.name}"
            tags = {**(tags or {}), "mlflow.parentRunId": self.parent.run_id}
        run_id = self.start_run(experiment, name, params=params, metrics=metrics, tags=tags)
        if files is not None:
            self.client.log_artifacts(run_id, str(files))
        self.client.set_terminated(run_id)
        return run_id

    def start_run(
        self,
        experiment: str,
        name: str,
        *,
        params: Mapping[str, Any],
        metrics: Iterable[Metric] = (),
        tags: Mapping[str, Any] | None = None,
    ) -> str:
        """Open a run that the caller will end, and return its id."""
        labels = {"code_version": code_version(), **(tags or {})}
        if self.scenario:
            labels["scenario"] = self.scenario
        labels = {key: short_text(value) for key, value in labels.items()}
        experiment_id, name = self.experiment(experiment), short_text(name, 200)
        started = int(time.time() * 1000)

        def find() -> Any:
            for run in self.client.search_runs([experiment_id], f"start_time = {started}"):
                if run.info.run_name == name and labels.items() <= run.data.tags.items():
                    return run
            return None

        run_id = self.client.create_once(
            find, "create_run", experiment_id, start_time=started, tags=labels, run_name=name
        ).info.run_id
        self.log_values(run_id, params=params, metrics=metrics)
        return run_id

    def log_values(
        self, run_id: str, params: Mapping[str, Any] | None = None, metrics: Iterable[Metric] = ()
    ) -> None:
        """Metrics that are missing or not finite are left out, as MLflow cannot hold them."""
        from mlflow import entities

        now = int(time.time() * 1000)
        self.client.log_batch(
            run_id,
            metrics=[
                entities.Metric(key, float(value), now, step)
                for key, value, step in metrics
                if value is not None and math.isfinite(value)
            ],
            params=[entities.Param(k, short_text(value)) for k, value in (params or {}).items()],
        )

    def has_run(self, run_id: str) -> bool:
        from mlflow.exceptions import MlflowException

        try:
            return self.client.get_run(run_id).info.lifecycle_stage == "active"
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False

    @property
    def address(self) -> str:
        """Where a browser finds MLflow."""
        served = without_password(self.uri) if self.uri.startswith("http") else None
        local = f"http://127.0.0.1:{local_port(self.home)}"
        return (os.environ.get("IBPA_MLFLOW_URL") or served or local).rstrip("/")

    def link(self, experiment: str, run_id: str = "", artifact: str = "") -> str:
        """The page of an experiment, of one of its runs, or of one of that run's files."""
        page = f"{self.address}/#/experiments/{self.experiment(experiment)}/runs/{run_id}"
        page = f"{page}/artifacts/{artifact}" if artifact else page.rstrip("/")
        # The parameter picks MLflow's menus for model training over those for language models.
        return f"{page}?workflowType=machine_learning"


def local_port(home: Home) -> int:
    """Where `ibpa ui` last served this home's store, and so where it will try first."""
    try:
        return int(home.mlflow_port.read_text())
    except (OSError, ValueError):
        return _USUAL_PORT


def short_text(value: Any, longest: int = 4000) -> str:
    """Text that fits MLflow's columns. PostgreSQL refuses NUL."""
    return str(value).replace("\0", "\\0")[:longest]
