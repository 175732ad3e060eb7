"""Opening MLflow, in the home or on a server, and writing one finished run."""

from __future__ import annotations

import math
import os
import re
import sqlite3
import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.tracking.code import code_version
from ibpa_assets.warehouse import Home

# MLflow reads these on import. By default it reports usage and fetches a model catalogue.
OFFLINE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
_DEFAULTS = {
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # It would print on standard output, which may be reserved for JSON.
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # Its own seven retries take four minutes to find that a server is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
}
DEFAULT_PORT = 5000

Metric = tuple[str, float, int]  # name, value, step


class Tracking:
    """The server that MLFLOW_TRACKING_URI names, or else a SQLite store in the home."""

    def __init__(self, home: Home) -> None:
        os.environ.update(_DEFAULTS | dict(os.environ) | OFFLINE)
        from mlflow import MlflowClient

        self.home = home
        self.server = os.environ.get("MLFLOW_TRACKING_URI")
        self.uri = self.server or _local_store(home)
        self._experiments: dict[str, str] = {}
        try:
            self.client = MlflowClient(self.uri, self.uri)
            self.client.search_experiments(max_results=1)
        except Exception as error:
            raise self._unusable() from error

    def _unusable(self) -> InputError:
        if self.server:
            return InputError(
                f"MLflow does not answer at {_without_password(self.server)}",
                "Start it, or unset MLFLOW_TRACKING_URI to keep runs in the home.",
            )
        return InputError(
            "MLflow's database is damaged, or was made by another version of MLflow",
            f"Run `mlflow db upgrade {self.uri}`, restore it, or delete its folder to start anew.",
            self.home.mlflow / "mlflow.db",
        )

    def experiment(self, name: str) -> str:
        """The id of an experiment, which is created or restored if need be."""
        if name not in self._experiments:
            with self.home.lock("mlflow", on_wait=lambda: None):
                found = self.client.get_experiment_by_name(name)
                if found and found.lifecycle_stage == "deleted":
                    self.client.restore_experiment(found.experiment_id)
                self._experiments[name] = found.experiment_id if found else self._create(name)
        return self._experiments[name]

    def _create(self, name: str) -> str:
        served = self.uri.startswith("http")
        location = None if served else f"{_artifact_root(self.home)}/{name}"
        # Without the tag, MLflow opens the experiment on its pages for language models.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        return self.client.create_experiment(name, location, tags)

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
        from mlflow import entities

        labels = {"code_version": code_version(), **(tags or {})}
        run_id = self.client.create_run(
            self.experiment(experiment),
            tags={key: short_text(value) for key, value in labels.items()},
            run_name=short_text(name, 200),
        ).info.run_id
        now = int(time.time() * 1000)
        self.client.log_batch(
            run_id,
            metrics=[
                entities.Metric(key, float(value), now, step)
                for key, value, step in metrics
                if value is not None and math.isfinite(value)
            ],
            params=[entities.Param(key, short_text(value)) for key, value in params.items()],
        )
        if files is not None:
            self.client.log_artifacts(run_id, str(files))
        self.client.set_terminated(run_id)
        return run_id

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
        served = _without_password(self.uri) if self.uri.startswith("http") else None
        address = os.environ.get("IBPA_MLFLOW_URL") or served or f"http://127.0.0.1:{DEFAULT_PORT}"
        return address.rstrip("/")

    def link(self, experiment: str, run_id: str = "") -> str:
        page = f"{self.address}/#/experiments/{self.experiment(experiment)}/runs"
        # The parameter picks MLflow's menus for model training over those for language models.
        return f"{page}/{run_id}".rstrip("/") + "?workflowType=machine_learning"


def short_text(value: Any, longest: int = 4000) -> str:
    """Text that fits MLflow's columns. PostgreSQL refuses NUL."""
    return str(value).replace("\0", "\\0")[:longest]


def _without_password(uri: str) -> str:
    return re.sub(r"//[^/]*@", "//", uri)


def _artifact_root(home: Home) -> str:
    return (home.mlflow / "artifacts").as_uri()


def _sqlite_uri(path: Path) -> str:
    return "sqlite:///" + str(path).replace("%", "%25").replace("?", "%3F")


def _local_store(home: Home) -> str:
    database = home.mlflow / "mlflow.db"
    with home.lock("mlflow", on_wait=lambda: None):
        if not database.exists():
            _create_database(home, database)
        _follow_moved_home(database, _artifact_root(home))
    return _sqlite_uri(database)


def _create_database(home: Home, database: Path) -> None:
    """Build it elsewhere: MLflow's migrations leave it unusable if they are cut short."""
    from mlflow import MlflowClient

    with home.scratch() as scratch:
        draft = scratch / "mlflow.db"
        MlflowClient(_sqlite_uri(draft)).search_experiments(max_results=1)
        database.parent.mkdir(exist_ok=True)
        Path(f"{database}-journal").unlink(missing_ok=True)
        os.replace(draft, database)


def _follow_moved_home(database: Path, root: str) -> None:
    """MLflow stores absolute paths, so a copied home would write into the original."""
    note = database.with_name("artifact-root")
    before = note.read_text() if note.exists() else ""
    if before == root:
        return
    if before:
        with closing(sqlite3.connect(database, timeout=30)) as con, con:
            for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
                con.execute(
                    f"UPDATE {table} SET {column} = replace({column}, ?, ?)", [before, root]
                )
    note.write_text(root)
