"""Running one asset's function, and keeping the books on what it made."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dagster as dg

from ibpa_assets.defs.context import Step
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.versions import record_version, still_holds, work_stamps
from ibpa_assets.errors import InputError
from ibpa_assets.spare_time import Task
from ibpa_assets.tracking.code import code_version
from ibpa_assets.warehouse.sql import identifier, run_sql, table_names


class HeadStart(NamedTuple):
    """The `tasks` of an asset's first call of `run_tasks`, known `after` another asset is made."""

    after: str
    tasks: Callable[[Step], Sequence[Task]]


@dataclass(frozen=True)
class Recipe:
    """An asset as `table_asset` declares it."""

    function: Callable[[Step], None]
    deps: tuple[str, ...]
    follows: tuple[str, ...]
    tables: tuple[str, ...]
    checks: tuple[dg.AssetCheckSpec, ...]
    optional: str | None
    incremental: bool
    needs_bids: bool
    head_start: HeadStart | None

    def is_left_out(self, pipeline: Pipeline) -> bool:
        return self.optional in pipeline.settings.skip


class Made(NamedTuple):
    tables: list[str]
    seconds: float
    data_version: str | None  # None if a check failed, which `Pipeline.failure` then describes


def make(step: Step, recipe: Recipe) -> Made:
    """Replace the asset's tables and records. One that fails counts as never made."""
    pipeline, started = step.pipeline, time.perf_counter()
    with pipeline.plain_errors():
        _refuse_missing(step, recipe.deps)
        pipeline.announce(step.name)
        step.sql("results/forget_step.sql", asset=step.name)
        _drop(step, () if recipe.incremental else recipe.tables)
        before = work_stamps(pipeline)
        _run(step, recipe)
        existing = set(table_names(step.con))
        tables = [table for table in recipe.tables if table in existing]
        seconds = time.perf_counter() - started
        if not _record_checks(step, recipe.checks):
            return Made(tables, seconds, None)
        step.sql(
            "results/record_step.sql",
            asset=step.name,
            skipped=step.skipped,
            tables=tables,
            upstream=list(recipe.deps),
            run=step.run_id,
            settings=pipeline.settings_fingerprint,
            code=code_version(),
            seconds=seconds,
        )
        version = record_version(
            pipeline,
            step.name,
            step.inputs,
            tables=tables,
            files=[name for name, *_ in work_stamps(pipeline) - before],
            left_out=recipe.is_left_out(pipeline),
        )
    return Made(tables, seconds, version)


def reuse(pipeline: Pipeline, name: str, recipe: Recipe) -> bool:
    """Let the asset's last result stand under the present settings, if it still holds."""
    with pipeline.plain_errors():
        if not still_holds(pipeline, name, recipe.is_left_out(pipeline)):
            return False
        params = {"asset": name, "settings": pipeline.settings_fingerprint}
        run_sql(pipeline.con, "results/reuse_step.sql", params)
    pipeline.announce(f"{name} (reused)")
    return True


def start_early(step: Step, recipe: Recipe) -> None:
    """Offer the tasks of the asset's head start to idle workers, before its turn."""
    pipeline, spare_time = step.pipeline, step.pipeline.run_tasks.spare_time
    if spare_time and recipe.head_start and not recipe.is_left_out(pipeline):
        with pipeline.plain_errors():
            pipeline.early_tasks[step.name] = recipe.head_start.tasks(step)
        spare_time.offer(pipeline.early_tasks[step.name])


def _run(step: Step, recipe: Recipe) -> None:
    if recipe.is_left_out(step.pipeline):
        step.skip(f"Left out, because the setting skip includes {recipe.optional}.")
    elif recipe.needs_bids and not step.has_bids:
        step.skipped = True  # with no note, which the report would repeat for each such asset
        step.show(skipped="The run has no bids.")
    else:
        recipe.function(step)
    if step.skipped:
        _drop(step, recipe.tables)


def _refuse_missing(step: Step, deps: Sequence[str]) -> None:
    made = {row["asset"] for row in step.rows("SELECT asset FROM pipeline_steps")}
    if missing := [dep for dep in deps if dep not in made]:
        raise dg.Failure(f"{step.name} needs {', '.join(missing)}. Materialize that first.")


def _drop(step: Step, tables: Sequence[str]) -> None:
    for table in tables:
        step.con.execute(f"DROP TABLE IF EXISTS {identifier(table)}")


def _record_checks(step: Step, specs: Sequence[dg.AssetCheckSpec]) -> bool:
    """Store the verdicts, and return whether the run may go on."""
    sound = True
    for spec in specs:
        if step.skipped and spec.name not in step.verdicts:
            continue
        passed, message = step.verdicts[spec.name]
        step.con.execute(
            "INSERT INTO check_results VALUES (?, ?, ?, ?, ?)",
            [step.name, spec.name, passed, "error" if spec.blocking else "warning", message],
        )
        if spec.blocking and not passed:
            cause = f"{step.name} failed its check {spec.name}: {message}"
            step.pipeline.failure, sound = InputError(cause, "Nothing was published."), False
    return sound
