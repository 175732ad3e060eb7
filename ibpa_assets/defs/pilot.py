"""The asset `pilot_results`. It needs only the logs, so a stop does not wait for the estimates."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import replace

from ibpa_assets.analysis.steps.pilot import LivePilot, pilot_results
from ibpa_assets.defs.alerts import PILOT_EXPAND, PILOT_STOP, send_alert
from ibpa_assets.defs.decision_logs import index_of
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.recipe import Making, step_recipe
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.pilots import latest_pilot, pilot_traffic
from ibpa_assets.pilot.measuring import Measured
from ibpa_assets.pilot.terms import EXPAND, STOP
from ibpa_assets.pilot.wording import describe_uplift
from ibpa_assets.protocol.pilot_file import PilotFile, stop_pilot
from ibpa_assets.warehouse import open_published
from ibpa_assets.warehouse.results.pilot import PILOT, PILOT_RESULTS, write_pilot
from ibpa_assets.warehouse.store import Store


def _pilot_results(making: Making) -> None:
    pipeline, live = making.pipeline, None
    index = index_of(pipeline)
    if (file := pipeline.settings.pilot or latest_pilot(index)) is not None:
        pilot = PilotFile.load(file).pilot
        if (traffic := pilot_traffic(index, pilot)) is not None:
            live = LivePilot(pilot, traffic, time.time())
    if (measured := making.call(pilot_results, live=live)) is None or live is None:
        if pipeline.settings.pilot:
            making.findings.warn(f"The decision logs have no decisions of pilot {pilot.id}.")
        return
    is_on = bool(pipeline.settings.pilot) or not live.traffic.has_ended
    if is_on and pipeline.scenario is None:
        measured = _acted_on(pipeline, measured)
    write_pilot.write(making.store, measured, is_on and not measured.pilot.stopped)


def _acted_on(pipeline: Pipeline, measured: Measured) -> Measured:
    """Stop the pilot if that is the verdict. Alert to a stop until made, and to a new gain."""
    settings, pilot, look = pipeline.settings, measured.pilot, measured.looks[-1]
    message = f"{describe_uplift(look)} {look.reason}"
    if look.verdict == STOP and not pilot.stopped:
        done = "To stop it, run `ibpa pilot stop` on its file."
        if settings.pilot and settings.pilot_auto_stop:
            try:
                stop_pilot(settings.pilot, look.reason)
                pilot, done = replace(pilot, stopped=look.reason), "The pilot has been stopped."
            except OSError as error:
                done = f"Its file could not be written ({error.strerror}). {done}"
        send_alert(settings, PILOT_STOP, f"{message} {done}", pipeline.run_id)
    elif look.verdict == EXPAND and not pilot.stopped and not _said_expand(pipeline, pilot.id):
        send_alert(settings, PILOT_EXPAND, message, pipeline.run_id)
    return replace(measured, pilot=pilot)


def _said_expand(pipeline: Pipeline, pilot_id: str) -> bool:
    with suppress(InputError), open_published(pipeline.home) as con:
        if (store := Store(con)).one(PILOT).get("id") == pilot_id:
            return bool(store.rows(PILOT_RESULTS)[-1]["verdict"] == EXPAND)
    return False


def plan_on_trial(pipeline: Pipeline) -> str | None:
    """The hash of the plan that a pilot is testing, or is about to. A holdout tests none."""
    row = pipeline.store.one(PILOT)
    if pipeline.settings.pilot and not row:
        pilot = PilotFile.load(pipeline.settings.pilot).pilot
        return None if pilot.stopped else pilot.treatment
    return row["plan"] if row.get("running") else None


RECIPE = step_recipe(
    "learning",
    pilot_results,
    write_pilot,
    _pilot_results,
    given=["live"],
    also=["logs"],
    reusable=False,
)
