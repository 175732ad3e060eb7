"""The report, and publishing it with the tables and the plans as one release."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import dagster as dg

from ibpa_assets.auction.storage import TODAYS_PLAN
from ibpa_assets.decision.promotion import APPROVAL, IN_A_PILOT
from ibpa_assets.defs.alerts import (
    APPROVAL_NEEDED,
    NEW_PLAN,
    PROMOTION_REFUSED,
    REVENUE_LOW,
    send_alert,
)
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.recipe import Making, Recipe, recipe
from ibpa_assets.report import render_report
from ibpa_assets.tracking.champion import Champion, champion_of
from ibpa_assets.tracking.code import code_version
from ibpa_assets.tracking.pipeline_runs import EXPERIMENT, log_results
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.warehouse import fetch_rows, publish
from ibpa_assets.warehouse.headline import headline_metrics, recommendation
from ibpa_assets.warehouse.manifest import caution_on
from ibpa_assets.warehouse.publishing import UNPUBLISHED
from ibpa_assets.warehouse.results.decision import CANDIDATE, PROMOTION, PROMOTION_CHECKS
from ibpa_assets.warehouse.results.market import AUCTIONS, SIMULATED
from ibpa_assets.warehouse.sql import fill_sql, read_sql, table_names
from ibpa_assets.warehouse.store import Store, Table

LINEAGE = Table(
    "lineage",
    """table_name VARCHAR, asset VARCHAR, upstream_assets VARCHAR[], files VARCHAR[],
    logs_fingerprint VARCHAR, settings_fingerprint VARCHAR, code_version VARCHAR,
    dagster_run_id VARCHAR, mlflow_run_ids VARCHAR[]""",
)
_BOOKKEEPING = ("pipeline_steps", "check_results", "run_notes", "step_effort", "lineage")
# The table in which an asset lists its runs in MLflow.
_TRACKED = {
    "revenue_curves": "curve_fits",
    "counterfactual_metrics": "counterfactual_metrics",
    "promotion": "promotion",
}
_REPORT = "report.html"


def publishing_recipes(
    results: Sequence[str], freshness: dg.FreshnessPolicy | None = None
) -> list[Recipe]:
    """`results` are the assets that nothing else depends on."""

    def lineage(making: Making) -> None:
        """For each table, the files, settings, code version and runs that it came from."""
        _refuse_stale(making.pipeline, results)
        params = {"assets": list(results), "unpublished": sorted(UNPUBLISHED)}
        runs = " UNION ".join(
            f"SELECT '{asset}' AS ancestor, mlflow_run_id FROM {table}"
            for asset, table in _TRACKED.items()
            if making.store.has(table)
        )
        making.store.write_query(LINEAGE, fill_sql("results/lineage.sql", runs=runs), **params)

    return [
        recipe("release", lineage, deps=results, tables=[LINEAGE]),
        recipe("release", report, deps=["lineage"], files=[_REPORT]),
        recipe(
            "release", published_results, deps=["report"], dagster={"freshness_policy": freshness}
        ),
    ]


def report(making: Making) -> None:
    """One self-contained page: the answer first, then the tables and figures behind it."""
    page = _write_report(making.store)
    _track_results(making, page)
    making.findings.show(kilobytes=page.stat().st_size // 1000)


def published_results(making: Making) -> None:
    """The tables, the report, the plans and the rehearsal's auctions, published in one rename."""
    pipeline = making.pipeline
    _refuse_stale(pipeline, ["report"])
    _track_results(making, making.store.file(_REPORT))
    if pipeline.scenario:
        release = _publish(pipeline, champion=None, has_new_plan=True)
    else:
        release = _publish_in_force(pipeline)
    making.findings.show(
        release=dg.MetadataValue.path(release),
        report=dg.MetadataValue.path(pipeline.outputs.report),
        **_advice(making.store),
        **headline_metrics(pipeline.con),
    )


def _advice(store: Store) -> dict[str, str]:
    """What the figures `recommended/...` are of, which can differ from run to run."""
    advice = recommendation(store.con)
    return {f"recommended/{key}": advice.get(key) or "none" for key in ("action", "mechanism")}


def _publish_in_force(pipeline: Pipeline) -> Path:
    registry = Registry(pipeline.tracking, pipeline.settings.plan_name)
    with pipeline.home.lock("publish", on_wait=lambda: None):
        before = champion_of(pipeline.home)
        champion, promotion = _next_champion(pipeline, before), pipeline.store.one(PROMOTION)
        is_candidate = champion is not None and champion.hash == promotion["hash"]
        release = _publish(pipeline, champion, has_new_plan=is_candidate)
        registry.follow(champion.hash if champion else None)
    is_new = champion is not None and (before is None or before.hash != champion.hash)
    for event, message in _alerts(pipeline.store, is_new):
        send_alert(pipeline.settings, event, message, pipeline.run_id)
    return release


def _alerts(store: Store, has_new_plan: bool) -> Iterator[tuple[str, str]]:
    failed = "FROM {table} WHERE asset = 'realised_revenue' AND NOT passed"
    if low := store.rows("check_results", failed):
        yield REVENUE_LOW, " ".join(row["message"] for row in low)
    promotion = store.one(PROMOTION)
    if has_new_plan:
        yield NEW_PLAN, promotion["reason"]
    elif not promotion["promoted"] and not promotion["reason"].endswith(IN_A_PILOT):
        yield (
            APPROVAL_NEEDED if _unpassed(store) == [APPROVAL] else PROMOTION_REFUSED,
            promotion["reason"],
        )


def _publish(pipeline: Pipeline, champion: Champion | None, has_new_plan: bool) -> Path:
    """plan.ibpa is the candidate if the release `has_new_plan`, and otherwise stays as it was."""
    store, home = pipeline.store, pipeline.outputs
    plans = [home.candidate.name, home.plan.name] if has_new_plan else [home.candidate.name]
    files = {name: store.file(name) for name in (_REPORT, AUCTIONS, TODAYS_PLAN)}
    if has_new_plan or not (champion and champion.held):  # a plan that is held keeps its market
        files[home.market.name] = store.file(SIMULATED)
    caution = store.one(PROMOTION)["reason"] if _unpassed(store) else None
    provenance = {
        **pipeline.tracking_tags,
        "code_version": code_version(),
        "settings": pipeline.settings.model_dump(mode="json", exclude_unset=True),
        "plan": asdict(champion) if champion else None,
        "cautions": {home.plan.name: caution_on(home.plan)} | dict.fromkeys(plans, caution),
        "scenario": pipeline.scenario,
    }
    return publish(
        home,
        store.con,
        files | dict.fromkeys(plans, store.file(CANDIDATE)),
        tables=_result_tables(store),
        keep=[home.plan.name, home.market.name],
        provenance=provenance,
    )


def _track_results(making: Making, page: Path) -> None:
    """Give this run in MLflow its logs, headline and report, once, and link to them."""
    tracking = making.pipeline.tracking
    assert tracking.parent is not None
    run_id = tracking.parent.run_id
    if not tracking.client.list_artifacts(run_id):
        sources = making.store.rows("source_files", "FROM {table} WHERE status = 'used'")
        log_results(
            tracking,
            run_id,
            logs=making.pipeline.log_summary,
            files=[row["file"] for row in sources],
            metrics=headline_metrics(making.store.con),
            advice=_advice(making.store),
            report=page,
        )
    making.findings.show(
        open_report=dg.MetadataValue.url(tracking.link(EXPERIMENT, run_id, page.name)),
        run_in_mlflow=dg.MetadataValue.url(tracking.link(EXPERIMENT, run_id)),
    )


def _write_report(store: Store) -> Path:
    path = store.file(_REPORT)
    path.write_text(render_report(store.con), encoding="utf-8")
    return path


def _refuse_stale(pipeline: Pipeline, assets: Sequence[str]) -> None:
    """Assets can be materialised one by one, and tables from different inputs must never mix."""
    wanted = {"assets": list(assets), "settings": pipeline.settings_fingerprint}
    if stale := fetch_rows(pipeline.con, read_sql("results/stale_steps.sql"), wanted):
        found = "; ".join(f"{row['asset']} {row['reason']}" for row in stale[:5])
        raise dg.Failure(f"Nothing was published: {found}. Materialize all.")


def _result_tables(store: Store) -> list[str]:
    traced = [row["table_name"] for row in store.rows(LINEAGE)]
    return sorted({*traced, *_BOOKKEEPING, "daily_logs"} & set(table_names(store.con)))


def _unpassed(store: Store) -> list[str]:
    """The checks that keep the candidate from being put in force."""
    rows = store.rows(PROMOTION_CHECKS, "FROM {table} WHERE required AND passed IS NOT true")
    return [row["name"] for row in rows]


def _next_champion(pipeline: Pipeline, current: Champion | None) -> Champion | None:
    """The plan in force after this release. A choice made by hand since `promotion` stands."""
    store = pipeline.store
    row = store.one(PROMOTION)
    is_held = current is not None and current.held
    if (
        current
        and current.hash != row["hash"]
        and (current.hash != row["previous_hash"] or (is_held and row["promoted"]))
    ):
        reason = f"Version {current.version} was put in force by hand during the run, and stays."
        stays = {"champion_version": current.version, "champion_hash": current.hash}
        store.write(PROMOTION, [row | stays | {"promoted": False, "reason": reason}])
        _write_report(store)
        return current
    if is_held or not row["promoted"]:
        return current
    synthetic = pipeline.settings.synthetic
    already = current is not None and current.hash == row["hash"] and current.vetted
    vetted = already or not (_unpassed(store) or synthetic)
    return Champion(row["version"], row["hash"], vetted, synthetic)
