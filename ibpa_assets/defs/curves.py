"""The asset `revenue_curves`: each fit is a run in MLflow, and is kept for the next run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import dagster as dg

from ibpa_assets.analysis.steps.design import revenue_curves
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.recipe import Making, step_recipe
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveTask, RevenueCurve
from ibpa_assets.tracking.code import code_version
from ibpa_assets.tracking.curves import EXPERIMENT, log_curve_fit
from ibpa_assets.warehouse.results.design import CURVES, TrackedFit, curve_file, write_curves
from ibpa_assets.warehouse.sql import identifier, run_sql


@dataclass(frozen=True)
class _Fit:
    curve: RevenueCurve
    code_version: str
    warm: bool
    run_id: str

    def answers(self, task: CurveTask, warm_allowed: bool) -> bool:
        """A warm fit depends on earlier runs, so it cannot stand in for one from scratch."""
        same = self.curve.fingerprint == task.fingerprint and self.code_version == _solver_version()
        return same and (warm_allowed or not self.warm)


def _solver_version() -> str:
    return code_version("market", "pricing")


class _RememberingFitter:
    """Fits only the curves whose inputs changed, and with `warm_start` from their last fits."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, self.store, settings = pipeline, pipeline.store, pipeline.settings
        self.warm = (
            settings.inbox is not None if settings.warm_start is None else settings.warm_start
        )
        self.tracked: dict[str, TrackedFit] = {}
        run_sql(pipeline.con, "results/curve_memory.sql")

    def __call__(self, tasks: Sequence[CurveTask]) -> list[RevenueCurve]:
        last = {task.key: fit for task in tasks if (fit := self._recall(task.key))}
        changed = [t for t in tasks if t.key not in last or not last[t.key].answers(t, self.warm)]
        starts = {key: fit.curve for key, fit in last.items() if self.warm}
        calls = [partial(task.fit, starts.get(task.key)) for task in changed]
        fits, status = dict(last), dict.fromkeys(last, "reused")
        curves = self.pipeline.run_tasks(calls, "Fitting revenue curves")
        for task, curve in zip(changed, curves, strict=True):
            fit = _Fit(curve, _solver_version(), warm=task.key in starts, run_id="")
            fits[task.key] = self._keep(task, fit)
            status[task.key] = "warm start" if fit.warm else "fitted"
        for task in tasks:
            fit = fits[task.key]
            if status[task.key] == "reused" and not self.pipeline.tracking.has_run(fit.run_id):
                fit = self._keep(task, fit)
            self.tracked[task.key] = TrackedFit(task, status[task.key], fit.run_id)
        self._forget_all_but(list(self.tracked))
        return [fits[task.key].curve for task in tasks]

    def _recall(self, key: str) -> _Fit | None:
        """None if there is no such fit, or its file is lost or damaged."""
        for row in self.store.rows("_curve_memory", "FROM {table} WHERE curve = ?", key):
            try:
                curve = RevenueCurve.load(curve_file(self.store, key))
            except InputError:
                return None
            if curve.fingerprint == row["fingerprint"]:
                return _Fit(curve, row["code_version"], row["warm"], row["mlflow_run_id"])
        return None

    def _keep(self, task: CurveTask, fit: _Fit) -> _Fit:
        """Log a fit to MLflow. In this order, a killed run leaves no row for another file."""
        con, tags = self.store.con, self.pipeline.tracking_tags | {"warm_start": fit.warm}
        fit = replace(fit, run_id=log_curve_fit(self.pipeline.tracking, task, fit.curve, tags))
        con.execute("DELETE FROM _curve_memory WHERE curve = ?", [task.key])
        fit.curve.save(curve_file(self.store, task.key))
        row = [task.key, fit.curve.fingerprint, fit.code_version, fit.warm, fit.run_id]
        con.execute("INSERT INTO _curve_memory VALUES (?, ?, ?, ?, ?)", row)
        return fit

    def _forget_all_but(self, keys: list[str]) -> None:
        self.store.con.execute("DELETE FROM _curve_memory WHERE curve NOT IN ?", [keys])
        wanted = {curve_file(self.store, key) for key in keys}
        for file in set(self.store.file(CURVES).iterdir()) - wanted:
            file.unlink()


def _fit_and_track(making: Making) -> None:
    fitter = _RememberingFitter(making.pipeline)
    if (curves := making.call(revenue_curves, fitter=fitter)) is None:
        for table in RECIPE.table_names:  # the files stay, for the next full run
            making.store.con.execute(f"DROP TABLE IF EXISTS {identifier(table)}")
        return
    write_curves.write(making.store, curves, making.read(Market), fitter.tracked)
    reused = Counter(fit.status for fit in fitter.tracked.values())["reused"]
    making.findings.show(
        fits_in_mlflow=dg.MetadataValue.url(making.pipeline.tracking.link(EXPERIMENT)),
        fitted=len(fitter.tracked) - reused,
        reused=reused,
    )


RECIPE = replace(
    step_recipe(
        "mechanism", revenue_curves, write_curves, _fit_and_track, given=["fitter"], also=["logs"]
    ),
    incremental=True,
)
