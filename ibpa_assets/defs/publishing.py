"""The report, and publishing it with the tables and the plan as one release."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import dagster as dg

from ibpa_assets.defs.alerts import PROMOTION_REFUSED, send_alert
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.report import render_report
from ibpa_assets.tracking.champion import Champion, champion_of
from ibpa_assets.tracking.code import code_version
from ibpa_assets.tracking.pipeline_runs import EXPERIMENT, log_results
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.warehouse import fetch_rows, publish
from ibpa_assets.warehouse.headline import headline_metrics
from ibpa_assets.warehouse.publishing import UNPUBLISHED
from ibpa_assets.warehouse.sql import read_sql, table_names

_BOOKKEEPING = ("pipeline_steps", "check_results", "run_notes", "step_effort", "lineage")


def publishing_assets(
    results: Sequence[str], freshness: dg.FreshnessPolicy | None = None
) -> list[dg.AssetsDefinition]:
    """`results` are the assets that nothing else depends on."""

    @table_asset("release", deps=results)
    def lineage(step: Step) -> None:
        """For each table, the files, settings, code version and runs that it came from."""
        _refuse_stale(step, results)
        step.sql("results/lineage.sql", assets=list(results), unpublished=sorted(UNPUBLISHED))

    publishing = table_asset("release", deps=["report"], tables=[], freshness_policy=freshness)
    return [lineage, report, publishing(published_results)]


@table_asset("release", deps=["lineage"], tables=[])
def report(step: Step) -> None:
    """One self-contained page: the answer first, then the tables and figures behind it."""
    step.inputs.outside = True  # it lists every setting
    page = _write_report(step)
    _track_results(step, page)
    step.show(kilobytes=page.stat().st_size // 1000)


def published_results(step: Step) -> None:
    """The tables, the report and the plan in force, published together by one atomic rename."""
    _refuse_stale(step, ["report"])
    files = {"report.html": step.pipeline.work_file("report.html")}
    files["market.npz"] = step.pipeline.work_file("simulated-market.npz")
    step.market.save(files["market.npz"])
    _track_results(step, files["report.html"])
    if step.scenario:
        release = _publish(step, files, champion=None)
    else:
        release = _publish_with_plan(step, files)
    step.show(
        release=dg.MetadataValue.path(release),
        report=dg.MetadataValue.path(step.pipeline.outputs.report),
        **headline_metrics(step.con),
    )


def _publish_with_plan(step: Step, files: dict[str, Path]) -> Path:
    registry = Registry(step.pipeline.tracking, step.settings.plan_name)
    with step.home.lock("publish", on_wait=lambda: None):
        champion = _next_champion(step)
        (promotion,) = step.rows("FROM promotion")
        if promotion["promoted"]:
            files = files | {"plan.ibpa": step.pipeline.work_file("plan.ibpa")}
        release = _publish(step, files, champion)
        registry.follow(champion.hash if champion else None)
    if not promotion["promoted"]:
        send_alert(step.settings, PROMOTION_REFUSED, promotion["reason"], step.run_id)
    return release


def _publish(step: Step, files: dict[str, Path], champion: Champion | None) -> Path:
    provenance = {
        **step.tracking_tags,
        "code_version": code_version(),
        "settings": step.settings.model_dump(mode="json", exclude_unset=True),
        "plan": asdict(champion) if champion else None,
        "scenario": step.scenario,
    }
    return publish(
        step.pipeline.outputs,
        step.con,
        files,
        tables=_result_tables(step),
        keep=["plan.ibpa"],
        provenance=provenance,
    )


def _track_results(step: Step, page: Path) -> None:
    """Give this run in MLflow its logs, headline and report, once, and link to them."""
    tracking = step.pipeline.tracking
    assert tracking.parent is not None
    run_id = tracking.parent.run_id
    if not tracking.client.list_artifacts(run_id):
        sources = []
        if "source_files" in table_names(step.con):
            sources = step.rows("SELECT file FROM source_files WHERE status = 'used'")
        log_results(
            tracking,
            run_id,
            logs=step.pipeline.log_summary,
            files=[row["file"] for row in sources],
            metrics=headline_metrics(step.con),
            report=page,
        )
    step.show(
        open_report=dg.MetadataValue.url(tracking.link(EXPERIMENT, run_id, page.name)),
        run_in_mlflow=dg.MetadataValue.url(tracking.link(EXPERIMENT, run_id)),
    )


def _write_report(step: Step) -> Path:
    path = step.pipeline.work_file("report.html")
    path.write_text(render_report(step.con), encoding="utf-8")
    return path


def _refuse_stale(step: Step, assets: Sequence[str]) -> None:
    """Assets can be materialised one by one, and tables from different inputs must never mix."""
    step.inputs.outside = True
    wanted = {"assets": list(assets), "settings": step.pipeline.settings_fingerprint}
    if stale := fetch_rows(step.con, read_sql("results/stale_steps.sql"), wanted):
        found = "; ".join(f"{row['asset']} {row['reason']}" for row in stale[:5])
        raise dg.Failure(f"Nothing was published: {found}. Materialize all.")


def _result_tables(step: Step) -> list[str]:
    traced = [row["table_name"] for row in step.rows("SELECT table_name FROM lineage")]
    return sorted({*traced, *_BOOKKEEPING, "daily_logs"} & set(table_names(step.con)))


def _next_champion(step: Step) -> Champion | None:
    """The plan in force after this release. A choice made by hand since `promotion` stands."""
    (row,), current = step.rows("FROM promotion"), champion_of(step.home)
    if current and current.hash not in (row["previous_hash"], row["hash"]):
        reason = f"Version {current.version} was put in force by hand during the run, and stays."
        step.con.execute(
            "UPDATE promotion SET promoted = false, champion_version = ?, champion_hash = ?,"
            " reason = ?",
            [current.version, current.hash, reason],
        )
        _write_report(step)
        return current
    if not row["promoted"]:
        return current
    synthetic = step.settings.synthetic
    passed = not step.rows("FROM promotion_checks WHERE required AND passed IS NOT true")
    already = current is not None and current.hash == row["hash"] and current.vetted
    return Champion(row["version"], row["hash"], already or (passed and not synthetic), synthetic)
