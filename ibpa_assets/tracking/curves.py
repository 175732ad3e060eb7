"""One MLflow run for each curve fit."""

from __future__ import annotations

import json
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ibpa_assets.pricing import CurveTask, RevenueCurve
from ibpa_assets.tracking.store import Metric, Tracking

EXPERIMENT = "revenue-curves"
# MLflow's steps are whole numbers, so q is logged in thousandths. Every fit uses the same steps,
# which is what lets the compare view overlay them.
_STEPS = (*range(0, 50, 2), *range(50, 1001, 10))
_MENUS_SHOWN = 400


def log_curve_fit(
    tracking: Tracking, task: CurveTask, curve: RevenueCurve, tags: Mapping[str, Any] | None = None
) -> str:
    """Record a fit's settings, data, convergence, curve, menus and plot. Returns the run's id."""
    name = f"{task.key} ({curve.solver})"
    params = asdict(curve.settings) | {
        "curve": task.key,
        "caps": task.caps,
        "seed": curve.seed,
        "segments": len(task.problem.segments),
        "data_fingerprint": task.prior_fingerprint,
    }
    with tracking.home.scratch() as scratch:
        files = scratch / "files"
        curve.save(files / "curve.npz")
        _write_menus(curve, task.problem.segments.names, files / "menus.json")
        _draw(curve, name, files / "curve.png")
        return tracking.log_run(
            EXPERIMENT,
            name,
            params=params,
            metrics=_metrics(curve),
            tags={"fingerprint": task.fingerprint, **_what_happened(curve), **(tags or {})},
            files=files,
        )


def _what_happened(curve: RevenueCurve) -> dict[str, str]:
    """The solver that really found the menus, and how many levels stopped for each reason."""
    reasons = Counter(row["stopped"] for row in curve.convergence if "stopped" in row)
    stopped = ", ".join(f"{levels} {reason}" for reason, levels in reasons.items())
    return {"solver_used": curve.solver, "stopped": stopped}


def _metrics(curve: RevenueCurve) -> Iterator[Metric]:
    yield "seconds", curve.seconds, 0
    yield "area_under_curve", np.trapezoid(curve.revenue, curve.q), 0
    for step, revenue in zip(_STEPS, curve.at(np.array(_STEPS) / 1000), strict=True):
        yield "revenue_by_q_permille", revenue, step
    for row in curve.convergence:
        for name, value in row.items():
            if name != "level" and isinstance(value, int | float | np.number | np.bool_):
                yield f"convergence/{name}", float(value), row["level"]


def _write_menus(curve: RevenueCurve, segments: tuple[str, ...], path: Path) -> None:
    """A population has thousands of menus, so only some levels are spelled out. All are saved."""
    rows = curve.menu_rows(segments)
    stride = len(rows) // _MENUS_SHOWN + 1
    shown = [row for row in rows if (rows[-1]["level"] - row["level"]) % stride == 0]
    path.write_text("[\n" + ",\n".join(map(json.dumps, shown)) + "\n]\n")


def _draw(curve: RevenueCurve, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4))
    axes = figure.add_axes((0.14, 0.13, 0.82, 0.78))
    axes.plot(curve.q, curve.revenue, marker=".", markersize=4, clip_on=False)
    axes.set(xlabel="Chance of being served, q", ylabel="Revenue per impression", xlim=(0, 1))
    axes.set_ylim(bottom=0)
    axes.set_title(title[:70], parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=100)
