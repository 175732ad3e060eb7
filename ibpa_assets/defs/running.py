"""Running the whole job, or a scenario, in this process, as `ibpa run` does."""

from __future__ import annotations

import uuid
from collections.abc import Callable

import dagster as dg

from ibpa_assets.defs.alerts import RUN_FAILED, send_alert
from ibpa_assets.defs.automation import JOB
from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.instance import open_instance
from ibpa_assets.defs.pipeline import Pipeline, open_pipeline
from ibpa_assets.defs.progress import Progress
from ibpa_assets.defs.scenario import SCENARIO_JOB
from ibpa_assets.defs.steps import RECIPES
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home

# Dagster's log is in its own UI. The terminal is for progress and the result.
_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}

OnStep = Callable[[str, int, int], None]


def run_pipeline(
    settings: Settings,
    on_step: OnStep = lambda name, number, total: None,
    *,
    scenario: str | None = None,
    say: Callable[[str], None] = lambda line: None,
) -> None:
    """Materialise every asset and publish, or else run the named `scenario`.

    `on_step` gets each step's name, its number and the total. `say` gets lines for the user.
    """
    run_id = str(uuid.uuid4())
    try:
        with (
            open_instance(Home(settings.home)) as instance,
            open_pipeline(settings, instance, run_id, scenario) as pipeline,
        ):
            pipeline.say = say
            _execute(pipeline, instance, on_step)
    except dg.DagsterExecutionInterruptedError:
        raise KeyboardInterrupt from None
    except Exception as error:
        if scenario is None:
            send_alert(settings, RUN_FAILED, str(error), run_id)
        raise


def _execute(pipeline: Pipeline, instance: dg.DagsterInstance, on_step: OnStep) -> None:
    definitions = build_definitions(pipeline.settings, pipeline)
    job = definitions.resolve_job_def(JOB)
    last = pipeline.con.execute("SELECT asset, seconds FROM pipeline_steps").fetchall()
    left_out = [r.name for r in RECIPES if r.step and r.step.is_left_out(pipeline.settings)]
    steps = [node.name for node in job.nodes]
    progress = Progress(steps, dict(last), not pipeline.scenario, left_out)

    def announce(name: str) -> None:
        pipeline.say(progress.begin(name))
        on_step(name, progress.number, progress.total)

    pipeline.announce, tags = announce, {}
    if pipeline.scenario:
        job, tags = definitions.resolve_job_def(SCENARIO_JOB), {"scenario": pipeline.scenario}
    try:
        job.execute_in_process(_QUIET, instance=instance, run_id=pipeline.run_id, tags=tags)
    except dg.DagsterError as error:
        if pipeline.failure:
            raise pipeline.failure from error
        raise
