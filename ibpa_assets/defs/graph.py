"""Every asset, the job that runs them, and what triggers that job."""

import warnings
from collections.abc import Iterator
from typing import Any

import dagster as dg

from ibpa_assets.defs import automation
from ibpa_assets.defs.asset import asset_of
from ibpa_assets.defs.launchpad import changed_settings, refuse_unusable, settings_schema
from ibpa_assets.defs.location import launched_settings, location_settings
from ibpa_assets.defs.logs import log_recipes
from ibpa_assets.defs.pipeline import Pipeline, open_pipeline
from ibpa_assets.defs.publishing import publishing_recipes
from ibpa_assets.defs.scenario import SCENARIO_RESULTS, scenario_job
from ibpa_assets.defs.steps import RECIPES
from ibpa_assets.settings import Settings


def _open_launched(context: dg.InitResourceContext) -> Iterator[Pipeline]:
    """The settings are read afresh, and whatever was submitted with the run comes before them."""
    assert context.instance is not None and context.run is not None
    scenario = context.resource_config["scenario"]
    if scenario is not None:
        context.instance.add_run_tags(context.run.run_id, {"scenario": scenario})
    # Without the defaults that Dagster fills in, which are as old as the code location.
    run_config: Any = context.run.run_config
    submitted = run_config.get("resources", {}).get("pipeline", {}).get("config") or {}
    settings = location_settings()
    settings = launched_settings(settings, changed_settings(settings, submitted))
    automation.estimation_schedule(settings)  # which refuses a schedule that Dagster cannot read
    with open_pipeline(settings, context.instance, context.run.run_id, scenario) as pipeline:
        yield pipeline


def _resources(settings: Settings) -> tuple[dg.ResourceDefinition, dg.ResourceDefinition]:
    """The resource of the main run, and that of a scenario."""
    schema = settings_schema(settings)
    name = dg.Field(str, description="The scenario's name. Running it again replaces its results.")
    description = "The warehouse, the workers and MLflow. Each setting defaults to ibpa.toml."
    resource = dg.ResourceDefinition(_open_launched, {"scenario": dg.Noneable(str)})

    def check(submitted: Any) -> dict[str, Any]:
        """Dagster calls this before it creates the run."""
        refuse_unusable(settings, submitted)
        return {"scenario": submitted.get("scenario")}

    return (
        resource.configured(check, schema, description),
        resource.configured(check, {"scenario": name, **schema}, description),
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
        assets=[*assets.values(), SCENARIO_RESULTS],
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
