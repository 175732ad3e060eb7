"""Every asset, the job that runs them, and what triggers that job."""

import pkgutil
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import dagster as dg

from ibpa_assets import defs
from ibpa_assets.defs import automation
from ibpa_assets.defs.launchpad import changed_settings, settings_schema
from ibpa_assets.defs.location import launched_settings, location_settings
from ibpa_assets.defs.logs import log_assets
from ibpa_assets.defs.pipeline import Pipeline, open_pipeline
from ibpa_assets.defs.publishing import publishing_assets
from ibpa_assets.defs.scenario import scenario_job
from ibpa_assets.settings import Settings

# Every other module under defs/ is searched for assets. These build theirs from the settings and
# the rest of the graph, import this module, or are slow to import.
_NOT_SEARCHED = {"definitions", "event_log", "graph", "logs", "publishing", "running"}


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
    loaded = dg.load_assets_from_modules(
        import_module(f"{defs.__name__}.{module.name}")
        for module in pkgutil.iter_modules(defs.__path__)
        if module.name not in _NOT_SEARCHED
    )
    assets = [*log_assets(settings), *(a for a in loaded if isinstance(a, dg.AssetsDefinition))]
    unpartitioned = [asset for asset in assets if asset.partitions_def is None]
    needed = {key for asset in assets for key in asset.dependency_keys}
    results = [asset.key.to_user_string() for asset in unpartitioned if asset.key not in needed]
    last = publishing_assets(results, automation.freshness_policy(settings))
    job = dg.define_asset_job(
        automation.JOB,
        [*unpartitioned, *last],
        description="From the logs to published results and a plan, which may become the champion."
        " For a what-if, launch the job `scenario`.",
    )
    main, what_if = (pipeline, pipeline) if pipeline else _resources(settings)
    names = [asset.key.to_user_string() for asset in (*unpartitioned, *last)]
    return dg.Definitions(
        assets=[*assets, *last],
        jobs=[job, scenario_job(names, what_if)],
        sensors=[automation.inbox_sensor(settings), automation.failure_sensor(settings)],
        schedules=[automation.estimation_schedule(settings)],
        resources={"pipeline": main},
        # Steps share one warehouse connection, and spread their own work over the cores.
        executor=dg.in_process_executor,
    )
