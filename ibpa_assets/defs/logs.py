"""Loading the logs, and their daily partitions."""

from __future__ import annotations

import json
from collections.abc import Sequence
from datetime import date
from typing import Any

import dagster as dg

from ibpa_assets.defs import decision_logs
from ibpa_assets.defs.inbox import with_inbox
from ibpa_assets.defs.recipe import Making, Recipe, recipe
from ibpa_assets.ingest import LOG_TABLES, StagedFile, load_logs, stage_logs
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse.results.logs import (
    DAILY_VOLUME,
    DECISION_ADVERTISERS,
    DECISION_DAYS,
    DECISION_FILES,
    DECISION_SUMMARY,
    LOG_SUMMARY,
    RUN_SETTINGS,
)
from ibpa_assets.warehouse.sql import fill_sql, insert_rows, path_text, run_sql, transaction

DAILY = "daily_logs"


def daily_partitions(settings: Settings) -> dg.DailyPartitionsDefinition | None:
    """Only on request, since Dagster then asks for a range of days before it materialises all."""
    if settings.inbox is None and settings.partitions_from is None:
        return None
    first = settings.partitions_from or date(date.today().year - 1, 1, 1)
    return dg.DailyPartitionsDefinition(
        start_date=first.isoformat(), timezone=settings.time_zone, end_offset=1
    )


def log_recipes(settings: Settings) -> list[Recipe]:
    partitions = daily_partitions(settings)
    loading = recipe(
        "logs",
        logs,
        tables=[
            LOG_SUMMARY,
            *LOG_TABLES,
            DAILY_VOLUME,
            RUN_SETTINGS,
            DECISION_SUMMARY,
            DECISION_DAYS,
            DECISION_ADVERTISERS,
        ],
        files=DECISION_FILES,
        follows=[DAILY] if partitions else [],
        incremental=True,
    )
    if partitions is None:
        return [loading]
    by_day = {"partitions_def": partitions, "backfill_policy": dg.BackfillPolicy.single_run()}
    return [recipe("logs", daily_logs, tables=[DAILY], incremental=True, dagster=by_day), loading]


def daily_logs(making: Making) -> None:
    """The files that hold each day, read and checked ahead of the next estimate.

    A file is read once, whatever its name. A day that is run again replaces only its own rows.
    """
    files = stage_logs(making.pipeline.home, _with_inbox(making))
    days = {date.fromisoformat(key) for key in making.context.partition_keys}
    making.findings.show(days_changed=len(_record_days(making, files, days)))


def logs(making: Making) -> None:
    """The bids, click reports and decisions in the window, with an account of all left out."""
    logged = decision_logs.read_logged(making)
    history = logged.history
    launch_day = decision_logs.launch_day_of(making, history)
    settings = _with_inbox(making, has_shadow_bids=bool(logged.as_bids and not launch_day))
    first_served = min(filter(None, (launch_day, logged.pilot_day)), default=None)
    prelaunch = decision_logs.before_launch(making, settings, first_served)
    if logged.as_bids and not (launch_day or prelaunch.bids):
        per_thousand = bool(making.pipeline.log_summary.get("per_thousand"))
        prelaunch = logged.as_bids(settings, per_thousand)
    if prelaunch.bids or not (launch_day or settings.decisions or settings.inbox):
        facts = _load_bids(making, prelaunch)
    else:
        facts = decision_logs.summary_without_bids(making, history)
        _clear_bids(making)
    facts["fingerprint"] = decision_logs.fingerprint_with(logged, facts["fingerprint"])
    making.store.write(LOG_SUMMARY, [facts | {"synthetic": settings.synthetic}])
    decision_logs.store_history(making, logged, launch_day)
    making.store.write(RUN_SETTINGS, _setting_rows(making.pipeline.settings))
    making.findings.show(**facts)
    if (partitions := daily_partitions(settings)) is None:
        making.store.con.execute(f"DROP TABLE IF EXISTS {DAILY}")
        return
    for day in _record_days(making, stage_logs(making.pipeline.home, settings)):
        if partitions.has_partition_key(day.isoformat()):
            making.context.log_event(dg.AssetMaterialization(DAILY, partition=day.isoformat()))


def _load_bids(making: Making, settings: Settings) -> dict[str, Any]:
    summary = load_logs(making.store.con, making.pipeline.home, settings)
    making.store.write_query(DAILY_VOLUME, fill_sql("results/daily_volume.sql"))
    for warning in summary.warnings:
        making.findings.warn(warning)
    return summary.model_dump(exclude={"warnings"})


def _clear_bids(making: Making) -> None:
    """Leave no table of bids, and an empty account of the files read."""
    with transaction(making.store.con):
        making.store.con.execute("DELETE FROM meta.load")
        run_sql(making.store.con, "load/tables.sql")
        for table in (*LOG_TABLES, DAILY_VOLUME.name):
            if table != "source_files":
                making.store.con.execute(f"DROP TABLE IF EXISTS {table}")


def _with_inbox(making: Making, has_shadow_bids: bool = False) -> Settings:
    loaded = making.store.rows("source_files", "FROM {table} WHERE status = 'used'")
    settings, growing = with_inbox(making.pipeline.settings, {row["file"] for row in loaded})
    for path in growing:
        making.findings.warn(
            f"{path_text(path)} is empty or still being written, so it was left out."
        )
    if settings.clicks and not (settings.bids or has_shadow_bids):
        making.findings.warn(
            "Click reports are read only with bids. Slot effects stay as they were at launch."
        )
        return settings.model_copy(update={"clicks": ()})
    return settings


def _record_days(
    making: Making, files: Sequence[StagedFile], only: set[date] | None = None
) -> list[date]:
    """Bring these days' rows up to date, or every day's. Returns the days that changed."""
    run_sql(making.store.con, "results/daily_logs.sql")
    distinct = {file.key: file for file in reversed(files)}.values()
    wanted = {
        (day, file.kind, path_text(file.path), file.sha256, rows)
        for file in distinct
        for day, rows in file.profile.days.items()
    }
    held = set(making.store.con.execute(f"FROM {DAILY}").fetchall())
    changed = {row[0] for row in wanted ^ held if only is None or row[0] in only}
    columns = ("day", "kind", "file", "sha256", "rows")
    fresh = [dict(zip(columns, row, strict=True)) for row in sorted(wanted) if row[0] in changed]
    with transaction(making.store.con):
        making.store.con.execute(f"DELETE FROM {DAILY} WHERE day IN ?::DATE[]", [sorted(changed)])
        if fresh:
            insert_rows(making.store.con, DAILY, fresh)
    return sorted(changed)


def _setting_rows(settings: Settings) -> list[dict[str, object]]:
    return [
        {"key": key, "value": json.dumps(value), "chosen": key in settings.model_fields_set}
        for key, value in settings.model_dump(mode="json").items()
    ]
