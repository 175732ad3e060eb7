"""One MLflow run for each run of the pipeline: the parent of its fits, comparison and plan."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ibpa_assets.tracking.store import Parent, Tracking

EXPERIMENT = "pipeline-runs"
_DIGEST_LENGTH = 32  # MLflow's column holds 36 characters


def start_pipeline_run(
    tracking: Tracking, name: str, settings: Mapping[str, Any], tags: Mapping[str, Any]
) -> Parent:
    """Open the run. Every run that `tracking` logs from now on is nested beneath it."""
    params = {key: _parameter(value) for key, value in settings.items()}
    run_id = tracking.start_run(EXPERIMENT, name, params=params, tags=tags)
    tracking.parent = Parent(run_id, name)
    return tracking.parent


def _parameter(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def log_results(
    tracking: Tracking,
    run_id: str,
    *,
    logs: Mapping[str, Any],
    files: list[str],
    metrics: Mapping[str, float],
    advice: Mapping[str, str],
    report: Path,
) -> None:
    """Add the logs as a dataset, the headline metrics, the advice that they are of, and the report.

    `logs` is the row of `log_summary`, and `files` are the input files that were used.
    """
    from mlflow.entities import Dataset, DatasetInput, InputTag

    days = f"{logs['first_day']} to {logs['last_day']}" if logs["last_day"] else "undated"
    dataset = Dataset(
        name=f"{'synthetic logs' if logs['synthetic'] else 'logs'}, {days}",
        digest=logs["fingerprint"][:_DIGEST_LENGTH],
        source_type="local",
        source=json.dumps({"uri": os.path.commonpath(files) if files else ""}),
        profile=json.dumps({"num_rows": logs["bids"], **logs}, default=str),
    )
    context = InputTag("mlflow.data.context", "estimation")
    tracking.client.log_inputs(run_id, [DatasetInput(dataset, [context])])
    tracking.log_values(run_id, advice, [(name, value, 0) for name, value in metrics.items()])
    tracking.client.log_artifact(run_id, str(report))


def close_killed(tracking: Tracking, dagster_run_id: str) -> None:
    """End the run of a process that was killed, which MLflow would show as running for ever."""
    wanted = f"attributes.status = 'RUNNING' AND tags.dagster_run_id = '{dagster_run_id}'"
    for run in tracking.client.search_runs([tracking.experiment(EXPERIMENT)], wanted):
        tracking.client.set_terminated(run.info.run_id, "KILLED")
