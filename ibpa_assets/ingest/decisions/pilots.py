"""A pilot's decisions, out of a decision log."""

from __future__ import annotations

from datetime import date
from pathlib import Path

from ibpa_assets.core.ranges import joined_ranges
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.files import RESTORE
from ibpa_assets.ingest.decisions.history import day_numbers
from ibpa_assets.ingest.decisions.index import Index
from ibpa_assets.pilot.measuring import PilotTraffic
from ibpa_assets.pilot.terms import Pilot
from ibpa_assets.protocol.formats import archived_pilot

_LATEST = 100  # decisions, since other servers may write to the same log


def latest_pilot(index: Index) -> Path | None:
    """The log's copy of the pilot that last decided anything."""
    if not len(in_pilots := index.decisions[index.decisions["pilot"] >= 0]):
        return None
    last = in_pilots[-1]
    name = index.names["pilot"][last["pilot"]]
    copies = [archived_pilot(folder, name) for folder in index.beside_logs(last["file"])]
    if found := next(filter(Path.exists, copies), None):
        return found
    remedy = f"Copy it from the pilots folder of the server's log to {copies[0]}."
    raise InputError(f"the log needs pilot {name}", remedy, index.files[last["file"]])


def first_day_of_pilot(index: Index, time_zone: str) -> date | None:
    """That of the latest pilot before launch, unless it was stopped."""
    if not len(piloted := index.decisions[index.at_stage("pilot")]):
        return None
    is_latest = index.decisions["pilot"] == piloted["pilot"][-1]
    if (is_latest & index.at_stage("stopped")).any():
        return None
    return date.fromordinal(day_numbers(index.decisions["time"][is_latest][:1], time_zone)[0])


def pilot_traffic(index: Index, pilot: Pilot) -> PilotTraffic | None:
    """Its decisions while it split the traffic, if the log has any."""
    if pilot.id not in (pilots := index.names["pilot"]):
        return None
    is_ours = index.decisions["pilot"] == pilots.index(pilot.id)
    is_splitting = is_ours & ~index.at_stage("stopped")
    if not len(decisions := index.decisions[is_splitting]):
        return None
    for wrong in decisions[pilot.split.arms(decisions["unit"]) != decisions["treated"]]:
        cause = "this decision is not in the arm that the pilot gives it"
        raise InputError(cause, RESTORE, index.files[wrong["file"]], int(wrong["line"]))
    ads = index.ads[joined_ranges(decisions["first_ad"], decisions["ads"])]
    return PilotTraffic(
        names=index.names,
        times=decisions["time"],
        units=decisions["unit"],
        contexts=decisions["context"],
        segments=decisions["segment"],
        clicks=decisions["clicks"],
        ads=decisions["ads"],
        advertisers=ads["advertiser"],
        spend=ads["spend"],
        has_ended=not is_splitting[-_LATEST:].any(),
    )
