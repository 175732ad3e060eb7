"""The asset `promotion`: the candidate as a version in MLflow's registry, and its fate."""

from __future__ import annotations

import dagster as dg

from ibpa_assets.analysis.results import PlanInForce
from ibpa_assets.analysis.steps.decision import promotion
from ibpa_assets.auction import Plan
from ibpa_assets.decision.promotion import Checks, decide, failed_checks, on_a_scenario
from ibpa_assets.defs.pilot import plan_on_trial
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.recipe import Making, step_recipe
from ibpa_assets.errors import InputError
from ibpa_assets.tracking.champion import Champion, champion_of
from ibpa_assets.tracking.registry import EXPERIMENT, PlanVersion, Registry
from ibpa_assets.warehouse.results.decision import AUCTION_PLAN, CANDIDATE, write_promotion
from ibpa_assets.warehouse.results.market import SIMULATED
from ibpa_assets.warehouse.store import Row


def _promote(making: Making) -> None:
    pipeline, champion = making.pipeline, champion_of(making.pipeline.home)
    current = _in_force(pipeline, champion)._replace(on_trial=plan_on_trial(pipeline))
    checks = making.call(promotion, current=current)
    assert checks is not None
    row = {
        "hash": making.store.one(AUCTION_PLAN)["hash"],
        "promoted": False,
        "champion_version": champion.version if champion else None,
        "champion_hash": champion.hash if champion else None,
        "previous_hash": champion.hash if champion else None,
    }
    row |= (
        {"reason": on_a_scenario(checks)}
        if pipeline.scenario
        else _decided(making, checks, champion)
    )
    write_promotion.write(making.store, checks, row)
    making.findings.check("fit_to_promote", not failed_checks(checks), str(row["reason"]))
    making.findings.show(decision=row["reason"])


def _in_force(pipeline: Pipeline, champion: Champion | None) -> PlanInForce:
    if champion is None or champion.synthetic != pipeline.settings.synthetic:
        return PlanInForce(None)
    try:
        return PlanInForce(Plan.load(pipeline.home.plan), champion.version)
    except InputError as error:
        return PlanInForce(None, absence=f"The current plan cannot be read: {error.cause}.")


def _decided(making: Making, checks: Checks, champion: Champion | None) -> Row:
    """The columns of the table `promotion` that the decision sets."""
    pipeline, settings = making.pipeline, making.pipeline.settings
    registry = Registry(pipeline.tracking, settings.plan_name)
    with pipeline.home.lock("publish", on_wait=lambda: None):
        published = champion_of(pipeline.home)  # a rollback may have come since `champion` was read
        registry.follow(published.hash if published else None)
    version = _register(pipeline, registry, failed_checks(checks))
    unattended = settings.inbox is not None or settings.decisions is not None
    decision = decide(version, checks, champion, unattended)
    link = pipeline.tracking.link(EXPERIMENT, version.run_id)
    making.findings.show(version=version.version, run_in_mlflow=dg.MetadataValue.url(link))
    row = decision._asdict() | {"version": version.version, "mlflow_run_id": version.run_id}
    if decision.promoted:
        row |= {"champion_version": version.version, "champion_hash": version.hash}
    return row


def _register(pipeline: Pipeline, registry: Registry, failed: list[str]) -> PlanVersion:
    plan, logs = pipeline.store.one(AUCTION_PLAN), pipeline.log_summary
    facts = {key: plan[key] for key in ("hash", "rule", "mechanism", "billing")}
    facts |= {key: logs[key] for key in ("first_day", "last_day")} | pipeline.tracking_tags
    metrics = {key: plan[key] for key in ("revenue", "revenue_se", "uplift_over_scalar")}
    file, market = map(pipeline.store.file, (CANDIDATE, SIMULATED))
    return registry.register(file, facts, failed, metrics, market)


RECIPE = step_recipe(
    "release",
    promotion,
    write_promotion,
    _promote,
    given=["current"],
    also=["pilot_results"],
    reusable=False,
)
