"""Every asset, the job that runs them, and what triggers that job."""

import pkgutil
from collections.abc import Iterator
from importlib import import_module

import dagster as dg

from ibpa_assets import defs
from ibpa_assets.defs.automation import JOB, estimation_schedule, inbox_sensor
from ibpa_assets.defs.location import location_settings
from ibpa_assets.defs.logs import log_assets
from ibpa_assets.defs.pipeline import Pipeline, open_pipeline
from ibpa_assets.defs.publishing import publishing_assets
from ibpa_assets.settings import Settings

# Every other module under defs/ is searched for assets. These build theirs from the settings and
# the rest of the graph, or import this module.
_NOT_SEARCHED = {"definitions", "graph", "logs", "publishing", "running"}


@dg.resource(description="The warehouse, the workers and MLflow, under the settings in ibpa.toml.")
def pipeline_resource(context: dg.InitResourceContext) -> Iterator[Pipeline]:
    assert context.instance is not None and context.run is not None
    with open_pipeline(location_settings(), context.instance, context.run.run_id) as pipeline:
        yield pipeline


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
    last = publishing_assets([a.key.to_user_string() for a in unpartitioned if a.key not in needed])
    job = dg.define_asset_job(
        JOB, [*unpartitioned, *last], description="From the logs to published results and a plan."
    )
    return dg.Definitions(
        assets=[*assets, *last],
        jobs=[job],
        sensors=[inbox_sensor(settings)],
        schedules=[estimation_schedule(settings)],
        resources={"pipeline": pipeline or pipeline_resource},
        # Steps share one warehouse connection, and spread their own work over the cores.
        executor=dg.in_process_executor,
    )
