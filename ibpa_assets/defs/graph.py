"""Every asset, the job that runs them, and what triggers that job."""

import warnings
from collections.abc import Iterator
from typing import Any

import dagster as dg

from ibpa_assets.defs import automation
from ibpa_assets.defs.asset import asset_of
from ibpa_assets.defs.launchpad import changed_settings, settings_schema
from ibpa_assets.defs.location import launched_settings, location_settings
from ibpa_assets.defs.logs import log_recipes
from ibpa_assets.defs.pipeline import Pipeline, open_pipeline
from ibpa_assets.defs.publishing import publishing_recipes
from ibpa_assets.defs.scenario import scenario_job
from ibpa_assets.defs.steps import RECIPES
from ibpa_assets.settings import Settings


def _open_launched(context: dg.InitResourceContext) -> Iterator[Pipeline]:
    """The settings are read afresh, and whatever was submitted with the run comes before them."""
    assert context.instance is not None and context.run is not None
    # Not `resource_config`, where Dagster has filled in defaults as old as the code location.
    run_config: Any = context.run.run_config
    submitted = run_config.get("resources", {}).get("pipeline", {}).get("config") or {}
    settings = location_settings()
    settings = launched_settings(settings, changed_settings(settings, submitted))
    automation.estimation_schedule(settings)  # which refuses a schedule that Dagster cannot read
    scenario = context.resource_config.get("scenario")
    if scenario is not None:
        context.instance.add_run_tags(context.run.run_id, {"scenario": scenario})
    with open_pipeline(settings, context.instance, context.run.run_id, scenario) as pipeline:
        yield pipeline


def _resources(settings: Settings) -> tuple[dg.ResourceDefinition, dg.ResourceDefinition]:
    """The resource of the main run, and that of a scenario."""
    schema = settings_schema(settings)
    name = dg.Field(str, description="The scenario's name. Running it again replaces its results.")
    description = "The warehouse, the workers and MLflow. Each setting defaults to ibpa.toml."
    return (
        dg.ResourceDefinition(_open_launched, schema, description),
        dg.ResourceDefinition(_open_launched, {"scenario": name, **schema}, description),
    )


def build_definitions(settings: Settings, pipeline: Pipeline | None = None) -> dg.Definitions:
    """Without an open `pipeline`, each run opens its own and reads the settings afresh."""
    recipes = [*log_recipes(settings), *RECIPES]
    needed = {name for recipe in recipes for name in (*recipe.deps, *recipe.follows)}
    results = sorted(recipe.name for recipe in recipes if recipe.name not in needed)
    recipes += publishing_recipes(results, automation.freshness_policy(settings))
    with warnings.catch_warnings(action="ignore", category=dg.BetaWarning):  # of backfill policies
        assets = {recipe.name: asset_of(recipe) for recipe in recipes}
    in_job = [recipe for recipe in recipes if assets[recipe.name].partitions_def is None]
    job = dg.define_asset_job(
        automation.JOB,
        [assets[recipe.name] for recipe in in_job],
        description="From the logs to published results and a plan, which may become the champion."
        " For a what-if, launch the job `scenario`.",
    )
    main, what_if = (pipeline, pipeline) if pipeline else _resources(settings)
    return dg.Definitions(
        assets=list(assets.values()),
        jobs=[job, scenario_job(in_job, what_if)],
        sensors=[
            automation.inbox_sensor(settings),
            automation.failure_sensor(settings),
            automation.killed_runs_sensor(settings),
        ],
        schedules=[automation.estimation_schedule(settings)],
        resources={"pipeline": main},
        # Steps share one warehouse connection, and spread their own work over the cores.
        executor=dg.in_process_executor,
    )
