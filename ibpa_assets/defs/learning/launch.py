"""What stays frozen from the launch: its day, and the market that the first plan was fitted to."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple

from ibpa_assets.auction import Plan
from ibpa_assets.defs.step import Step
from ibpa_assets.errors import InputError
from ibpa_assets.learning.launch import launch_market_of
from ibpa_assets.learning.requests import Requests
from ibpa_assets.market import Market
from ibpa_assets.market.loading import load_market
from ibpa_assets.serving.files import write_atomically
from ibpa_assets.warehouse import Home

FIRST_PLAN_FILE = "first-plan.ibpa"


class LaunchRecord:
    """The home's folder `launch`. It outlives the first decision logs and the bids before them."""

    def __init__(self, home: Home) -> None:
        self._day_file = home.root / "launch" / "day.txt"
        self.market_file = home.root / "launch" / "market.npz"

    def day(self) -> date | None:
        if not self._day_file.exists():
            return None
        try:
            return date.fromisoformat(self._day_file.read_text(errors="replace").strip())
        except ValueError:
            remedy = "Write the launch day in it, such as 2025-08-01."
            raise InputError("the file is damaged", remedy, self._day_file) from None

    def keep_day(self, day: date) -> None:
        self._day_file.parent.mkdir(exist_ok=True)
        write_atomically(self._day_file, f"{day}\n".encode())
        self._day_file.chmod(0o644)


class Launch(NamedTuple):
    """The launch market, and where it comes from, in words that follow "comes from"."""

    market: Market
    source: str


def choose_launch(step: Step, from_bids: Market | None, requests: Requests) -> Launch:
    """The first source of a launch market that suits the plan that served. The home keeps it."""
    plan = Plan.load(step.pipeline.work_file(FIRST_PLAN_FILE))
    if (named := step.settings.launch_market) is not None:
        launch = Launch(load_market(named), "the setting launch_market")
        if not _suits(launch.market, plan):
            cause = "this market has other segments or advertisers than the plan that served"
            raise InputError(cause, "Name the market that the plan was fitted to.", named)
    else:
        if from_bids is not None and not _suits(from_bids, plan):
            step.warn(
                "The bids have other segments or advertisers than the plan that served, so they"
                " play no part in the market. Keep segment_by as it was at launch."
            )
        suitable = (c for c in _candidates(step, from_bids) if _suits(c.market, plan))
        launch = next(suitable, None) or _from_plan(step, plan, requests)
    if step.scenario is None:
        launch.market.save(LaunchRecord(step.home).market_file)
    return launch


def _candidates(step: Step, from_bids: Market | None) -> Iterator[Launch]:
    """Best first. Undated bids may be from after launch, so what the home kept precedes them."""
    is_dated = from_bids is not None and not step.rows("FROM auctions WHERE day IS NULL LIMIT 1")
    if from_bids is not None and is_dated:
        yield Launch(from_bids, "the bids before launch")
    yield from _stored(LaunchRecord(step.home).market_file, "what this home kept at launch")
    if from_bids is not None and not is_dated:
        yield Launch(from_bids, "undated bids, which are taken to be from before launch")
    yield from _stored(step.home.published / "market.npz", "the last published results")


def _stored(path: Path, source: str) -> Iterator[Launch]:
    if path.exists():
        yield Launch(Market.load(path), source)


def _suits(market: Market, plan: Plan) -> bool:
    """Whether it has the plan's segments, and any of its advertisers."""
    shares_a_name = any(advertiser.name in plan.advertisers for advertiser in market.advertisers)
    return shares_a_name and set(market.segments.names) == set(plan.segments.names)


def _from_plan(step: Step, plan: Plan, requests: Requests) -> Launch:
    step.warn(
        "The market that the first plan was fitted to is not at hand. Its scales, effects and"
        " levels are read from that plan, but the shapes of its priors come from these logs, in"
        " which a small class shapes its own prices. Today's reserves are unknown. To do better,"
        " give the bids from before launch, or set launch_market."
    )
    return Launch(launch_market_of(plan, requests, step.seed), "the first plan that served")
