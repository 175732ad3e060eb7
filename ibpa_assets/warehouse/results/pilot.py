"""A pilot's results."""

from __future__ import annotations

from dataclasses import asdict

from ibpa_assets.pilot.measuring import Measured
from ibpa_assets.pilot.wording import describe_look, describe_split
from ibpa_assets.warehouse.store import Store, Table, writes

PILOT_RESULTS = Table(
    "pilot_results",
    """day DATE, uplift DOUBLE, low DOUBLE, high DOUBLE, verdict VARCHAR, reason VARCHAR,
    days BIGINT, requests BIGINT, gross_uplift DOUBLE, gross_low DOUBLE, gross_high DOUBLE,
    clicks_change DOUBLE, filled_slots_change DOUBLE, treated_share DOUBLE,
    split_as_designed BOOLEAN, gain DOUBLE""",
)
# `plan` is NULL for a holdout.
PILOT = Table(
    "pilot",
    """id VARCHAR, plan VARCHAR, unit VARCHAR, planned_days BIGINT, forecast DOUBLE,
    forecast_low DOUBLE, forecast_high DOUBLE, power DOUBLE, detectable DOUBLE, most_loss DOUBLE,
    at_risk DOUBLE, covered DOUBLE, capped_share DOUBLE, running BOOLEAN, stopped VARCHAR,
    summary VARCHAR""",
)
PILOT_ADVERTISERS = Table(
    "pilot_advertisers",
    """advertiser VARCHAR, capped BOOLEAN, control_spend DOUBLE, treatment_spend DOUBLE,
    spend_change DOUBLE""",
)


@writes(PILOT_RESULTS, PILOT, PILOT_ADVERTISERS)
def write_pilot(store: Store, measured: Measured, is_running: bool) -> None:
    pilot = measured.pilot
    row = {
        "id": pilot.id,
        "plan": pilot.treatment,
        "unit": pilot.split.by,
        "planned_days": pilot.days,
        "running": is_running,
        "stopped": pilot.stopped,
        "summary": " ".join([describe_split(pilot), *describe_look(pilot, measured.looks[-1])]),
    }
    store.write(PILOT, [row | asdict(pilot.promise)])
    store.write(PILOT_RESULTS, [look._asdict() for look in measured.looks])
    store.write(PILOT_ADVERTISERS, [each._asdict() for each in measured.advertisers])
