"""Loading the logs, and their daily partitions."""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence
from datetime import date
from typing import Any

import dagster as dg

from ibpa_assets.defs.inbox import with_inbox
from ibpa_assets.defs.learning import reading as decision_logs
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.ingest import LOG_TABLES, StagedFile, load_logs, stage_logs
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse.sql import insert_rows, path_text, table_names, transaction

DAILY = "daily_logs"


def daily_partitions(settings: Settings) -> dg.DailyPartitionsDefinition | None:
    """Only on request, since Dagster then asks for a range of days before it materialises all."""
    if settings.inbox is None and settings.partitions_from is None:
        return None
    first = settings.partitions_from or date(date.today().year - 1, 1, 1)
    return dg.DailyPartitionsDefinition(
        start_date=first.isoformat(), timezone=settings.time_zone, end_offset=1
    )


def log_assets(settings: Settings) -> list[dg.AssetsDefinition]:
    partitions = daily_partitions(settings)
    loading = table_asset(
        "logs",
        tables=[
            "log_summary",
            *LOG_TABLES,
            "daily_volume",
            "run_settings",
            *decision_logs.DECISION_TABLES,
        ],
        incremental=True,
        follows=[DAILY] if partitions else [],
    )
    if partitions is None:
        return [loading(logs)]
    reading = table_asset(
        "logs",
        incremental=True,
        partitions_def=partitions,
        backfill_policy=dg.BackfillPolicy.single_run(),
    )
    with warnings.catch_warnings(action="ignore", category=dg.BetaWarning):
        return [reading(daily_logs), loading(logs)]


def daily_logs(step: Step) -> None:
    """The files that hold each day, read and checked ahead of the next estimate.

    A file is read once, whatever its name. A day that is run again replaces only its own rows.
    """
    files = stage_logs(step.home, _with_inbox(step))
    days = {date.fromisoformat(key) for key in step.context.partition_keys}
    step.show(days_changed=len(_record_days(step, files, days)))


def logs(step: Step) -> None:
    """The bids, click reports and decisions in the window, with an account of all left out."""
    settings = _with_inbox(step)
    history = decision_logs.read_history(step)
    launch_day = decision_logs.launch_day_of(step, history)
    prelaunch = decision_logs.before_launch(step, settings, launch_day)
    if prelaunch.bids or not (launch_day or settings.decisions or settings.inbox):
        facts = _load_bids(step, prelaunch)
    else:
        facts = decision_logs.summary_without_bids(step, history)
        _clear_bids(step)
    facts["fingerprint"] = decision_logs.fingerprint_with(history, facts["fingerprint"])
    step.sql("results/log_summary.sql", **facts, synthetic=settings.synthetic)
    decision_logs.store_history(step, history, launch_day)
    step.write("run_settings", _setting_rows(step.settings))
    step.show(**facts)
    if (partitions := daily_partitions(settings)) is None:
        step.con.execute(f"DROP TABLE IF EXISTS {DAILY}")
        return
    for day in _record_days(step, stage_logs(step.home, settings)):
        if partitions.has_partition_key(day.isoformat()):
            step.context.log_event(dg.AssetMaterialization(DAILY, partition=day.isoformat()))


def _load_bids(step: Step, settings: Settings) -> dict[str, Any]:
    summary = load_logs(step.con, step.home, settings)
    step.sql("results/daily_volume.sql")
    for warning in summary.warnings:
        step.warn(warning)
    return summary.model_dump(exclude={"warnings"})


def _clear_bids(step: Step) -> None:
    """Leave no table of bids, and an empty account of the files read."""
    with transaction(step.con):
        step.con.execute("DELETE FROM meta.load")
        step.sql("load/tables.sql")
        for table in (*LOG_TABLES, "daily_volume"):
            if table != "source_files":
                step.con.execute(f"DROP TABLE IF EXISTS {table}")


def _with_inbox(step: Step) -> Settings:
    loaded = []
    if "source_files" in table_names(step.con):
        loaded = step.rows("SELECT file FROM source_files WHERE status = 'used'")
    settings, growing = with_inbox(step.settings, {row["file"] for row in loaded})
    for path in growing:
        step.warn(f"{path_text(path)} is empty or still being written, so it was left out.")
    if settings.clicks and not settings.bids:
        step.warn(
            "Click reports are read only with bids. Slot effects stay as they were at launch."
        )
        return settings.model_copy(update={"clicks": ()})
    return settings


def _record_days(
    step: Step, files: Sequence[StagedFile], only: set[date] | None = None
) -> list[date]:
    """Bring these days' rows up to date, or every day's. Returns the days that changed."""
    step.sql("results/daily_logs.sql")
    distinct = {file.key: file for file in reversed(files)}.values()
    wanted = {
        (day, file.kind, path_text(file.path), file.sha256, rows)
        for file in distinct
        for day, rows in file.profile.days.items()
    }
    held = set(step.con.execute(f"FROM {DAILY}").fetchall())
    changed = {row[0] for row in wanted ^ held if only is None or row[0] in only}
    columns = ("day", "kind", "file", "sha256", "rows")
    fresh = [dict(zip(columns, row, strict=True)) for row in sorted(wanted) if row[0] in changed]
    with transaction(step.con):
        step.con.execute(f"DELETE FROM {DAILY} WHERE day IN ?::DATE[]", [sorted(changed)])
        if fresh:
            insert_rows(step.con, DAILY, fresh)
    return sorted(changed)


def _setting_rows(settings: Settings) -> list[dict[str, object]]:
    return [
        {"key": key, "value": json.dumps(value), "chosen": key in settings.model_fields_set}
        for key, value in settings.model_dump(mode="json").items()
    ]
