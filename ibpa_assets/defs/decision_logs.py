"""The part of the asset `logs` that reads decision logs, and keeps later bids out."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ibpa_assets.analysis.logs import DecisionLogs
from ibpa_assets.auction import Plan
from ibpa_assets.core.archive import digest
from ibpa_assets.defs.inbox import decision_files
from ibpa_assets.defs.launch import LaunchRecord, stored_launch
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.recipe import Making
from ibpa_assets.errors import InputError
from ibpa_assets.ingest import stage_logs
from ibpa_assets.ingest.decisions.history import (
    DecisionHistory,
    Window,
    history_of,
    todays_decisions,
)
from ibpa_assets.ingest.decisions.index import Index, index_decisions
from ibpa_assets.ingest.decisions.pilots import first_day_of_pilot
from ibpa_assets.ingest.decisions.sample import sample_requests
from ibpa_assets.ingest.decisions.shadow_bids import with_shadow_bids
from ibpa_assets.ingest.discovery import file_digest
from ibpa_assets.learning.changes import FEWEST_REQUESTS
from ibpa_assets.learning.monitoring import FEWEST_BACKTEST_REQUESTS
from ibpa_assets.learning.participation import bids_follow_the_segment
from ibpa_assets.learning.requests import Requests
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse.results.logs import (
    DECISION_ADVERTISERS,
    DECISION_DAYS,
    DECISION_FILES,
    DECISION_SUMMARY,
    TODAYS_REQUESTS,
    write_decision_logs,
)
from ibpa_assets.warehouse.sql import insert_rows, path_text


class Logged(NamedTuple):
    """What the decision logs hold.

    Attributes:
        history: The decisions since launch.
        todays: The requests that today's auction ran in shadow mode, or after a stop.
        as_bids: Gives the settings that read all of those as a bid log.
        pilot_day: The first day of the latest pilot, unless that was stopped.
    """

    history: DecisionHistory | None
    todays: Requests | None
    as_bids: Callable[[Settings, bool], Settings] | None
    pilot_day: date | None


def index_of(pipeline: Pipeline) -> Index:
    pipeline.home.staged.mkdir(parents=True, exist_ok=True)
    return index_decisions(decision_files(pipeline.settings), pipeline.home.staged)


def read_logged(making: Making) -> Logged:
    settings, index = making.pipeline.settings, index_of(making.pipeline)
    plan_files = sorted(making.pipeline.home.releases.glob("*/plan.ibpa"))
    window = Window(settings.decision_days, settings.time_zone, plan_files, settings.seed)
    history = history_of(index, window, settings.launch_day)
    if history is None and settings.decisions and index.at_stage(None).all():
        since = f" from {settings.launch_day} on" if settings.launch_day else ""
        making.findings.warn(f"There are no decisions{since} in {path_text(settings.decisions)}.")
    todays, as_bids = None, None
    if history is None and (found := todays_decisions(index, window)):
        todays = sample_requests(index, *found, settings.seed)
        as_bids = partial(with_shadow_bids, index, *found)
        making.findings.note(
            f"Today's auction ran {len(todays.traffic_times):,} logged requests in shadow mode,"
            " or after a pilot was stopped. They hold bids and not values, and are no launch."
        )
    return Logged(history, todays, as_bids, first_day_of_pilot(index, settings.time_zone))


def launch_day_of(making: Making, history: DecisionHistory | None) -> date | None:
    """The setting, or else the day of the first decision that this home has read."""
    days = [LaunchRecord(making.pipeline.home).day(), history.launch_day if history else None]
    return making.pipeline.settings.launch_day or min(filter(None, days), default=None)


def before_launch(making: Making, settings: Settings, launch_day: date | None) -> Settings:
    """The settings without the bids of the launch day or later, which would move own prices."""
    if launch_day is None or not settings.bids:
        return settings
    profiles = [
        file.profile for file in stage_logs(making.pipeline.home, settings) if file.kind == "bids"
    ]
    first_day, last_day = settings.first_day or date.min, settings.last_day or date.max
    days = {day for profile in profiles for day in profile.days if first_day <= day <= last_day}
    if not days or max(days) < launch_day:
        return settings
    making.findings.warn(
        f"Bids from {launch_day} on are left out, since a plan was serving by then and an"
        " advertiser's later bids must not set its own prices. If that was only a trial, set"
        " launch_day, or stop its pilot."
    )
    if min(days) >= launch_day:
        return settings.model_copy(update={"bids": ()})
    return settings.model_copy(update={"last_day": launch_day - timedelta(days=1)})


def summary_without_bids(making: Making, history: DecisionHistory | None) -> dict[str, Any]:
    """The row of `log_summary` for a run on decisions alone, if there are enough of them."""
    if history is None or not _is_enough(history.requests):
        decisions = len(history.requests) if history else 0
        raise InputError(
            f"there are no bids from before launch, and {decisions:,} decisions to learn from",
            f"Give --bids PATH, or decision logs with {FEWEST_BACKTEST_REQUESTS} requests or more.",
            making.pipeline.settings.decisions or making.pipeline.settings.inbox,
        )
    requests, days = history.requests, [day.day for day in history.days]
    auctions, settings = len(requests.traffic_times), making.pipeline.settings
    # Decision logs do not name their unit, which is that of the bids that this home last read.
    last = making.pipeline.log_summary
    unit = last if last.get("synthetic") == settings.synthetic else {}
    return {
        "fingerprint": "",
        "auctions": auctions,
        "bids": round(len(requests.advertisers) * auctions / len(requests)),
        "segments": len(requests.segment_names),
        "advertisers": len(requests.advertiser_names),
        "most_slots": int(requests.slots.max()),
        "first_day": min(days),
        "last_day": max(days),
        "impressions": 0,
        "clicks": 0,
        "currency": settings.currency or unit.get("currency"),
        "per_thousand": bool(unit.get("per_thousand")),
        "rejected_rows": 0,
    }


def fingerprint_with(logged: Logged, of_bids: str) -> str:
    if logged.history:
        added = logged.history.fingerprint
    elif logged.todays:
        added = digest({}, {"values": logged.todays.values, "owners": logged.todays.advertisers})
    else:
        return of_bids
    return hashlib.sha256(f"{of_bids} {added}".encode()).hexdigest()[:16]


def store_history(making: Making, logged: Logged, launch_day: date | None) -> None:
    """Write the decision logs' tables, their rows of `source_files`, and the requests."""
    store, home = making.store, making.pipeline.home
    store.con.execute("DELETE FROM source_files WHERE kind = 'decisions'")
    for table in (DECISION_SUMMARY, DECISION_DAYS, DECISION_ADVERTISERS):
        store.con.execute(f"DROP TABLE IF EXISTS {table.name}")
    for name in DECISION_FILES:
        store.file(name).unlink(missing_ok=True)
    if logged.todays is not None:
        logged.todays.save(store.file(TODAYS_REQUESTS))
    if (history := logged.history) is None or launch_day is None:
        return
    requests, first_plan = history.requests, history.plans[0]
    summary = {
        "launch_day": launch_day,
        "requests": len(requests.traffic_times),
        "sampled_requests": len(requests),
        "advertisers": len(requests.advertiser_names),
        "plans": len(history.plans),
        "enough_to_learn": _is_enough(requests),
    }
    store.write(DECISION_SUMMARY, [summary])
    store.write(DECISION_DAYS, [day._asdict() for day in history.days])
    store.write(DECISION_ADVERTISERS, [each._asdict() for each in history.served])
    insert_rows(store.con, "source_files", _file_rows(history, home.staged / "digests"))
    if _is_enough(requests):
        launch = stored_launch(home, making.pipeline.settings.launch_market, first_plan)
        before = LaunchRecord(home).auctions()
        write_decision_logs(store, DecisionLogs(requests, first_plan, launch, before))
    if making.pipeline.scenario is None:
        LaunchRecord(home).keep_day(launch_day)
    making.findings.show(decisions=summary["requests"], launch_day=str(launch_day))
    _explain(making, history)


def _is_enough(requests: Requests) -> bool:
    return len(requests) >= FEWEST_BACKTEST_REQUESTS and bool(requests.values.any())


def _file_rows(history: DecisionHistory, digests: Path) -> list[dict[str, Any]]:
    return [
        {
            "kind": "decisions",
            "file": path_text(file.path),
            "sha256": file_digest(file.path, digests),
            "bytes": file.path.stat().st_size,
            "format": "decision log",
            "rows": file.decisions,
            "first_day": file.first_day,
            "last_day": file.last_day,
            "status": "used" if file.decisions else "adds nothing to the window",
        }
        for file in history.files
    ]


def _invites_lies(plan: Plan) -> bool:
    """A position auction with contexts does too, but its bids are read as shaded."""
    return plan.rule == "published" or (not plan.takes_values and plan.contexts is None)


def _explain(making: Making, history: DecisionHistory) -> None:
    for note in history.notes:
        making.findings.note(note)
    if not _is_enough(history.requests):
        making.findings.warn(
            f"Learning from decision logs needs {FEWEST_BACKTEST_REQUESTS} requests with bids, so"
            " the market still comes from the bids before launch."
        )
    for rule in sorted({plan.rule for plan in history.plans if _invites_lies(plan)}):
        making.findings.warn(
            f"A plan with the {rule} rule served some requests. Lying pays under that rule, so"
            " their bids may not be the advertisers' values."
        )
    if shaded := history.requests.is_shaded.mean():
        making.findings.note(
            f"Today's auction ran {shaded:.1%} of the requests in their contexts. Their bids are"
            " not values. Marked up, they set only those contexts' levels, unless under"
            f" {FEWEST_REQUESTS} other requests are left to learn from."
        )
    if levelled := (history.requests.own_levels > 0).mean():
        making.findings.warn(
            f"{levelled:.1%} of the requests brought their own value_level. Simulations and the"
            " rehearsal restate them at their context's level, which is 1 without contexts, and"
            " ignore it in an unseen context. Only realised_revenue and launch_uplift have those"
            " requests as they were served."
        )
    if bids_follow_the_segment(history.requests):
        making.findings.warn(
            "Hardly any logged bid is zero in its request's own segment, though many are in other"
            " segments. So bids were chosen or trimmed by the segment, and the market learned from"
            " them is wrong. Send whole bids, and choose the bidders whatever the segment."
        )
