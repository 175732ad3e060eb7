"""One MLflow run for each comparison of mechanisms."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from ibpa_assets.tracking.store import Tracking

EXPERIMENT = "comparisons"


def log_comparison(
    tracking: Tracking,
    rows: Sequence[Mapping[str, Any]],
    params: Mapping[str, Any],
    tags: Mapping[str, Any] | None = None,
) -> str:
    """Record the rows of `counterfactual_metrics` as metrics such as `revenue/IBPA-matched`."""
    metrics = [
        (f"{name}/{row['mechanism']}", value, 0)
        for row in rows
        for name, value in row.items()
        if isinstance(value, int | float)
    ]
    with tracking.home.scratch() as scratch:
        files = scratch / "files"
        files.mkdir()
        (files / "counterfactual_metrics.json").write_text(json.dumps(list(rows), indent=1))
        return tracking.log_run(
            EXPERIMENT, "comparison", params=params, metrics=metrics, tags=tags, files=files
        )
