"""What a live pilot has measured."""

from __future__ import annotations

from typing import NamedTuple

from ibpa_assets.analysis.step import Found, step
from ibpa_assets.core.findings import Findings
from ibpa_assets.pilot.measuring import Measured, PilotTraffic, measure
from ibpa_assets.pilot.terms import STOP, Pilot
from ibpa_assets.pilot.wording import describe_uplift


class LivePilot(NamedTuple):
    pilot: Pilot
    traffic: PilotTraffic
    now: float


@step(warnings={"safe_to_continue": "The pilot's verdict is not to stop."})
def pilot_results(live: LivePilot) -> Found[Measured]:
    """The uplift that a pilot or a holdout has measured by the end of each day, and the verdict:
    continue, expand or stop. The intervals hold for all days at once."""
    measured = measure(*live)
    look = measured.looks[-1]
    shown = "uplift", "low", "high", "verdict"
    findings = Findings(facts={key: getattr(look, key) for key in shown})
    finding = f"{describe_uplift(look)} {look.reason}"
    findings.check("safe_to_continue", look.verdict != STOP, finding)
    return Found(measured, findings)
