"""Decision logs as evidence: the requests to learn from, and what each plan earned each day."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.core.archive import digest
from ibpa_assets.core.ranges import joined_ranges
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.index import Index, index_decisions
from ibpa_assets.ingest.decisions.sample import sample_requests
from ibpa_assets.learning.monitoring import DayOfPlan, Served
from ibpa_assets.learning.requests import Requests
from ibpa_assets.learning.traffic_mix import mix_factors
from ibpa_assets.market.contexts import ContextFinder
from ibpa_assets.protocol.formats import archived_plan

_QUARTER_HOUR = 900  # seconds. In every time zone, days begin on one.


class Window(NamedTuple):
    """How many of the latest days to read, and where else to look for their plans."""

    days: int
    time_zone: str
    plan_files: Sequence[Path]
    seed: int


class FileSummary(NamedTuple):
    """The decisions that a file adds to the window, and their first and last days."""

    path: Path
    decisions: int
    first_day: date | None
    last_day: date | None


@dataclass(frozen=True, eq=False)
class DecisionHistory:
    """What decision logs hold.

    Attributes:
        launch_day: The day of the first decision, whether or not it is in the window.
        requests: Those in the window whose plans have the newest plan's segments.
        plans: The plans that decided those requests, in order of first use.
        days: Each plan's revenue on each day of the window, in order of the last request.
        notes: An account of every decision that was left out.
        served: What each advertiser was charged in the window.
    """

    launch_day: date
    requests: Requests
    plans: list[Plan]
    days: list[DayOfPlan]
    files: list[FileSummary]
    notes: list[str]
    served: list[Served] = field(default_factory=list)

    @property
    def fingerprint(self) -> str:
        """Follows the data in use, and not the files' names."""
        requests = self.requests
        names = [requests.segment_names, requests.advertiser_names, self.days]
        arrays = {"times": requests.traffic_times, "values": requests.values}
        if requests.traffic_contexts is not None:
            names.append(requests.context_names)
            arrays["contexts"] = requests.traffic_contexts
        if requests.value_levels is not None:
            arrays["value_levels"] = requests.value_levels
        return digest({"names": repr(names)}, arrays | {"advertisers": requests.advertisers})


def read_decisions(
    files: Sequence[Path],
    *,
    window_days: int = 28,
    launch_day: date | None = None,
    time_zone: str = "UTC",
    plan_files: Sequence[Path] = (),
    seed: int = 0,
) -> DecisionHistory | None:
    """Read the files of decision logs, or give None if they hold no decision from launch on.

    Args:
        window_days: How many days to use, ending with the newest decision's.
        launch_day: Decisions before it are left out.
        plan_files: Where else to look for a plan, if the log's own copy is missing.
    """
    window = Window(window_days, time_zone, plan_files, seed)
    return history_of(index_decisions(files), window, launch_day)


def todays_decisions(index: Index, window: Window) -> tuple[np.ndarray, dict[int, Plan]] | None:
    """The latest that today's auction made in shadow mode or after a stop, and their plans."""
    decisions = index.decisions[index.at_stage("shadow", "stopped")]
    if not len(decisions := decisions[~decisions["fallback"]]):
        return None
    days = day_numbers(decisions["time"], window.time_zone)
    decisions = decisions[days > days[-1] - window.days]
    return _like_the_newest(decisions, _load_plans(index, decisions, window.plan_files))


def history_of(index: Index, window: Window, launch_day: date | None) -> DecisionHistory | None:
    """Of the decisions that a plan made once it was launched, beside any holdout."""
    time_zone, made = window.time_zone, index.decisions
    days = day_numbers(made["time"], time_zone)
    is_trial = ~(index.at_stage(None) | index.at_stage("holdout") & made["treated"])
    is_own = ~is_trial & ~made["fallback"]
    is_launched = is_own & (days >= (launch_day or date.min).toordinal())
    if not is_launched.any():
        return None
    in_window = is_launched & (days > days[is_launched][-1] - window.days)
    decisions, on_days = made[in_window], days[in_window]
    plans = _load_plans(index, decisions, window.plan_files)
    usable, alike = _like_the_newest(decisions, plans)
    left_out = {
        "they are copies of others": index.repeats,
        "they were made before launch_day": np.count_nonzero(is_own & ~is_launched),
        "they are of shadow mode, a pilot or a holdout's control": np.count_nonzero(is_trial),
        "their plans lack their segments": np.count_nonzero(~is_trial & ~is_own),
        "they are older than decision_days": np.count_nonzero(is_launched & ~in_window),
        "their plans have other segments than the newest": len(decisions) - len(usable),
    }
    notes = [f"Decisions left out because {why}: {n:,}." for why, n in left_out.items() if n]
    newest_time = datetime.fromtimestamp(decisions["time"][-1], ZoneInfo(time_zone))
    offset = (newest_time.utcoffset() or timedelta()).total_seconds()
    return DecisionHistory(
        launch_day=date.fromordinal(days[is_launched][0]),
        requests=replace(sample_requests(index, usable, alike, window.seed), utc_offset=offset),
        plans=list(alike.values()),
        days=_revenue_by_day(index, decisions, on_days, plans),
        files=[_summary(f, on_days[decisions["file"] == i]) for i, f in enumerate(index.files)],
        notes=index.notes + notes,
        served=_served(index, decisions),
    )


def _like_the_newest(
    decisions: np.ndarray, plans: dict[int, Plan]
) -> tuple[np.ndarray, dict[int, Plan]]:
    """Those whose plans have the segments of the last one's."""
    newest = set(plans[decisions["plan"][-1]].segments.names)
    alike = {code: plan for code, plan in plans.items() if set(plan.segments.names) == newest}
    return decisions[np.isin(decisions["plan"], list(alike))], alike


def _served(index: Index, decisions: np.ndarray) -> list[Served]:
    ads = index.ads[joined_ranges(decisions["first_ad"], decisions["ads"])]
    names = index.names["advertiser"]
    spend, clicks = (
        np.bincount(ads["advertiser"], ads[k], len(names)) for k in ("spend", "clicks")
    )
    totals = zip(names, spend.tolist(), clicks.tolist(), strict=True)
    return sorted(Served(*each) for each in totals if each[1])


def day_numbers(times: np.ndarray, time_zone: str) -> np.ndarray:
    zone = ZoneInfo(time_zone)
    quarters, place = np.unique(times // _QUARTER_HOUR, return_inverse=True)
    epoch = datetime.fromtimestamp(0, ZoneInfo("UTC"))
    starts = (epoch + timedelta(seconds=quarter * _QUARTER_HOUR) for quarter in quarters.tolist())
    return np.array([start.astimezone(zone).toordinal() for start in starts], np.int32)[place]


def _load_plans(index: Index, decisions: np.ndarray, others: Sequence[Path]) -> dict[int, Plan]:
    """The plan for each code among these decisions, in order of first use."""
    hashes, plans = index.names["plan"], {}
    for first_use in np.sort(np.unique(decisions["plan"], return_index=True)[1]):
        decision = decisions[first_use]
        plan_hash, file = hashes[decision["plan"]], index.files[decision["file"]]
        folders = index.beside_logs(decision["file"])
        copies = [archived_plan(folder, plan_hash) for folder in folders]
        candidates = (Plan.load(path) for path in [*copies, *others] if path.exists())
        plan = next((plan for plan in candidates if plan.hash == plan_hash), None)
        if plan is None:
            remedy = f"Copy it from the plans folder of the server's log to {copies[0]}."
            raise InputError(f"the log needs plan {plan_hash}", remedy, file, int(decision["line"]))
        plans[int(decision["plan"])] = plan
    return plans


def _revenue_by_day(
    index: Index, decisions: np.ndarray, days: np.ndarray, plans: dict[int, Plan]
) -> list[DayOfPlan]:
    by_last_request = {}
    for code, plan in plans.items():
        served = np.flatnonzero(decisions["plan"] == code)
        _, starts, day_of = np.unique(days[served], return_index=True, return_inverse=True)
        known = () if plan.contexts is None else plan.contexts.names
        contexts = ContextFinder(known).places(index.names["context"])[decisions["context"][served]]
        amounts = decisions["value_level"][served], decisions["revenue"][served]
        mixes = mix_factors(plan, day_of, contexts, *amounts)
        for places, mix in zip(np.split(served, starts[1:]), mixes.tolist(), strict=True):
            day, made = date.fromordinal(days[places[0]]), decisions[places]
            by_last_request[places[-1]] = DayOfPlan.of(day, plan, made["revenue"], made["ads"], mix)
    return [by_last_request[last] for last in sorted(by_last_request)]


def _summary(path: Path, days: np.ndarray) -> FileSummary:
    if not len(days):
        return FileSummary(path, 0, None, None)
    return FileSummary(path, len(days), date.fromordinal(days[0]), date.fromordinal(days[-1]))
