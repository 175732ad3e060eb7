"""Fitting the revenue curves, each as an MLflow run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dagster as dg
import numpy as np

from ibpa_assets.counterfactual import meeting_floor
from ibpa_assets.counterfactual.checks import is_concave
from ibpa_assets.defs.curve_memory import CurveMemory, Fit, solver_version
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveTask, RevenueCurve, curve_tasks
from ibpa_assets.settings.study import study_of
from ibpa_assets.tracking.curves import EXPERIMENT, log_curve_fit
from ibpa_assets.warehouse.sql import registered


@table_asset(
    "mechanism",
    deps=["logs", "market"],
    tables=["revenue_curves", "curve_fits", "curve_points"],
    checks={"concave": "What each curve maximises starts at zero, never falls and is concave."},
)
def revenue_curves(step: Step) -> None:
    """The most that each advertiser can be made to pay when it is served with chance at most q.

    Advertisers whose priors differ by a scale share one fit. Each fit is a run in MLflow, and only
    those whose inputs changed are fitted again.
    """
    market, study = step.market, study_of(step.settings)
    settings = meeting_floor(market, study.curves, study.utility_floor, step.seed)
    tasks = curve_tasks(market, settings, step.seed)
    fits, status = _fit_changed(step, tasks)
    curves = {task.key: fits[task.key].curve for task in tasks}
    step.write("curve_fits", [_fit_row(market, t, fits[t.key], status[t.key]) for t in tasks])
    step.write("curve_points", _point_rows(curves))
    with registered(step.con, _member_rows(market, tasks), "curve_members"):
        step.sql("results/revenue_curves.sql")
    bent = [key for key, curve in curves.items() if not is_concave(curve)]
    finding = f"Not concave: {', '.join(bent)}." if bent else f"All {len(curves)} are concave."
    step.check("concave", not bent, finding)
    counts = Counter(status.values())
    step.show(
        fits_in_mlflow=dg.MetadataValue.url(step.pipeline.tracking.link(EXPERIMENT)),
        fitted=len(tasks) - counts["reused"],
        reused=counts["reused"],
    )


def curves_of(step: Step) -> dict[str, RevenueCurve]:
    """The fitted curves by key, for an asset that declares `revenue_curves`."""
    memory, curves = CurveMemory(step), {}
    for row in step.rows("SELECT curve, fingerprint FROM curve_fits"):
        fit = memory.recall(row["curve"])
        if fit is None or fit.curve.fingerprint != row["fingerprint"]:
            raise dg.Failure("A curve's file is lost. Materialize revenue_curves again.")
        curves[row["curve"]] = fit.curve
    return curves


def _fit_changed(step: Step, tasks: Sequence[CurveTask]) -> tuple[dict[str, Fit], dict[str, str]]:
    """A fit for each task, and whether it was `fitted`, had a `warm start` or was `reused`."""
    settings, memory = step.settings, CurveMemory(step)
    warm = settings.inbox is not None if settings.warm_start is None else settings.warm_start
    last = {task.key: fit for task in tasks if (fit := memory.recall(task.key))}
    changed = [t for t in tasks if t.key not in last or not last[t.key].answers(t, warm)]
    starts = {key: fit.curve for key, fit in last.items() if warm}
    calls = [partial(task.fit, starts.get(task.key)) for task in changed]
    fits, status = dict(last), dict.fromkeys(last, "reused")
    unchanged = last.keys() - {task.key for task in changed}
    for task, curve in zip(changed, step.run_tasks(calls, "Fitting revenue curves"), strict=True):
        fit = Fit(curve, solver_version(), warm=task.key in starts, run_id="")
        fits[task.key] = _tracked(step, memory, task, fit)
        status[task.key] = "warm start" if fit.warm else "fitted"
    for task in tasks:
        if task.key in unchanged and not step.pipeline.tracking.has_run(last[task.key].run_id):
            fits[task.key] = _tracked(step, memory, task, last[task.key])
    memory.forget_all_but([task.key for task in tasks])
    return fits, status


def _tracked(step: Step, memory: CurveMemory, task: CurveTask, fit: Fit) -> Fit:
    """Log a fit to MLflow, and keep it with the id of that run."""
    tags = step.tracking_tags | {"warm_start": fit.warm}
    fit = replace(fit, run_id=log_curve_fit(step.pipeline.tracking, task, fit.curve, tags))
    memory.keep(task.key, fit)
    return fit


def _fit_row(market: Market, task: CurveTask, fit: Fit, status: str) -> dict[str, Any]:
    curve, index = fit.curve, task.prior_index
    members = market.prior_index[: len(market.advertisers)]
    return {
        "curve": task.key,
        "caps": task.caps,
        "prior": None if index is None else market.priors[index].name,
        "advertisers": len(members) if index is None else int((members == index).sum()),
        "solver": curve.solver,
        "menus": curve.settings.menus,
        "levels": curve.settings.levels,
        "peak_revenue": float(curve.revenue.max()),
        "converged_share": float(np.mean([row["converged"] for row in curve.convergence] or 1)),
        "seconds": curve.seconds,
        "status": status,
        "fingerprint": curve.fingerprint,
        "mlflow_run_id": fit.run_id,
    }


def _point_rows(curves: Mapping[str, RevenueCurve]) -> list[dict[str, Any]]:
    return [
        {"curve": key, "caps": curve.caps, "q": q, "revenue": revenue, "utility": utility}
        for key, curve in curves.items()
        for q, revenue, utility in zip(curve.q, curve.revenue, curve.utility, strict=True)
    ]


def _member_rows(market: Market, tasks: Sequence[CurveTask]) -> list[dict[str, Any]]:
    return [
        {"advertiser": advertiser.name, "curve": task.key, "scale": float(advertiser.scale)}
        for task in tasks
        for advertiser, prior in zip(market.everyone, market.prior_index, strict=True)
        if prior == task.prior_index
    ]
