"""Running one asset's function, and keeping the books on what it made."""

from __future__ import annotations

import shutil
import time
from typing import NamedTuple

import dagster as dg

from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.recipe import Making, Recipe
from ibpa_assets.defs.versions import record_version, still_holds
from ibpa_assets.errors import InputError
from ibpa_assets.tracking.code import code_version
from ibpa_assets.warehouse.sql import identifier, run_sql, transaction


class Made(NamedTuple):
    tables: list[str]
    seconds: float
    data_version: str | None  # None if a check failed, which `Pipeline.failure` then describes


def make(recipe: Recipe, making: Making) -> Made:
    """Replace the asset's tables and records. One that fails counts as never made."""
    pipeline, con, started = making.pipeline, making.store.con, time.perf_counter()
    with pipeline.plain_errors():
        _refuse_missing(pipeline, recipe)
        pipeline.announce(recipe.name)
        _forget(pipeline, recipe)
        recipe.function(making)
        tables = list(filter(making.store.has, recipe.table_names))
        seconds = time.perf_counter() - started
        with transaction(con):
            _record_remarks(recipe, making)
            if not _record_checks(recipe, making):
                return Made(tables, seconds, None)
            _record_step(recipe, making, tables, seconds)
            return Made(tables, seconds, record_version(pipeline, recipe))


def reuse(pipeline: Pipeline, recipe: Recipe) -> bool:
    """Let the asset's last result stand under the present settings, if it still holds."""
    with pipeline.plain_errors():
        if not (recipe.reusable and still_holds(pipeline, recipe)):
            return False
        params = {"asset": recipe.name, "settings": pipeline.settings_fingerprint}
        run_sql(pipeline.con, "results/reuse_step.sql", params)
    pipeline.announce(f"{recipe.name} (reused)")
    return True


def _refuse_missing(pipeline: Pipeline, recipe: Recipe) -> None:
    made = {name for (name,) in pipeline.con.execute("SELECT asset FROM pipeline_steps").fetchall()}
    if missing := [dep for dep in recipe.deps if dep not in made]:
        raise dg.Failure(f"{recipe.name} needs {', '.join(missing)}. Materialize that first.")


def _forget(pipeline: Pipeline, recipe: Recipe) -> None:
    run_sql(pipeline.con, "results/forget_step.sql", {"asset": recipe.name})
    if recipe.incremental:
        return
    for table in recipe.table_names:
        pipeline.con.execute(f"DROP TABLE IF EXISTS {identifier(table)}")
    for path in map(pipeline.store.file, recipe.files):
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)


def _record_remarks(recipe: Recipe, making: Making) -> None:
    con, findings, log = making.store.con, making.findings, making.context.log
    for message, is_warning in findings.remarks:
        level = "warning" if is_warning else "note"
        con.execute("INSERT INTO run_notes VALUES (?, ?, ?)", [recipe.name, level, message])
        if is_warning:
            log.warning(message)
    if effort := findings.effort:
        con.execute("INSERT INTO step_effort VALUES (?, ?, ?, ?, ?, ?)", [recipe.name, *effort])
    if findings.headline:
        making.pipeline.say(f"Preliminary: {findings.headline}")
        log.info(f"Preliminary: {findings.headline}")


def _record_step(recipe: Recipe, making: Making, tables: list[str], seconds: float) -> None:
    row = {
        "asset": recipe.name,
        "skipped": making.skipped,
        "tables": tables,
        "upstream": list(recipe.deps),
        "run": making.pipeline.run_id,
        "settings": making.pipeline.settings_fingerprint,
        "code": code_version(),
        "seconds": seconds,
    }
    run_sql(making.store.con, "results/record_step.sql", row)


def _record_checks(recipe: Recipe, making: Making) -> bool:
    """Store the verdicts, and return whether the run may go on."""
    sound = True
    for spec in () if making.skipped else recipe.checks:
        passed, message = making.findings.verdicts[spec.name]
        making.store.con.execute(
            "INSERT INTO check_results VALUES (?, ?, ?, ?, ?)",
            [recipe.name, spec.name, passed, "error" if spec.blocking else "warning", message],
        )
        if spec.blocking and not passed:
            cause = f"{recipe.name} failed its check {spec.name}: {message}"
            making.pipeline.failure, sound = InputError(cause, "Nothing was published."), False
    return sound
