"""Running a few assets without the rest of the pipeline."""

import uuid

import dagster as dg

from ibpa_assets.defs.pipeline import open_pipeline


def materialize(assets, settings, **options):
    """Materialise `assets` in `settings.home`, with no Dagster state kept."""
    instance = dg.DagsterInstance.ephemeral()
    with open_pipeline(settings, instance, str(uuid.uuid4())) as pipeline:
        return dg.materialize(
            assets,
            instance=instance,
            resources={"pipeline": pipeline},
            run_config={"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}},
            **options,
        )
