"""`ibpa demo --pilot`: floors, shadow mode and a pilot, on the demo's simulated bidders."""

from __future__ import annotations

import shutil
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.storage import TODAYS_PLAN
from ibpa_assets.cli import floors, pilot
from ibpa_assets.cli.common import note
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.pilot.split import DAY
from ibpa_assets.serving.decisions import DecisionLog
from ibpa_assets.serving.desk import Desk, Extras, load_lineup
from ibpa_assets.serving.draws import Draws
from ibpa_assets.settings import Settings
from ibpa_assets.synthetic import SyntheticLogs
from ibpa_assets.synthetic.requests import LiveBidders
from ibpa_assets.warehouse import Home

_DAYS, _SHARE = 14, 0.5
_MOST_A_DAY = 4000  # requests, which is far less than the real traffic that the logs sample


def play_pilot(home: Home, logs: SyntheticLogs, settings: Settings) -> Settings:
    """Returns settings for a run that reads the decisions. Files go to the demo's folder."""
    folder, seed = home.root / "demo", settings.seed
    log, file, plan = folder / "decisions", folder / "pilot.json", folder / "piloted.ibpa"
    shutil.rmtree(log, ignore_errors=True)
    shutil.copyfile(home.plan if home.plan.exists() else home.candidate, plan)
    bidders, rng = LiveBidders(logs.market, logs.traffic, seed), generator(seed, Stream.PILOT, 3)
    a_day = min(_MOST_A_DAY, logs.traffic.auctions // 3)
    start = (time.time() // DAY - _DAYS - 1) * DAY

    def serve(served: Path, extras: Extras, first_day: int, days: int) -> None:
        lineup, draws = load_lineup(served, {}, extras), Draws.seeded(seed + first_day)
        times = np.sort(start + DAY * rng.uniform(first_day, first_day + days, a_day * days))

        def faced(request: dict[str, Any], moment: float) -> Plan:
            return lineup.arm_of(request.get("context"), request["id"], moment)[1].plan

        with closing(DecisionLog(log, draws, seed + first_day)) as written:
            written.archive(lineup)
            desk = Desk(lineup, draws, written, is_live=False)
            for request in bidders.requests(times, faced, rng):
                desk.answer([msgspec.json.encode(request)], start)

    note("\n1. Floors")
    floors.floors(folder / "floors.csv", home=home.root)
    note(f"\n2. Shadow mode: today's auction decides {a_day:,} requests, with the plan beside it")
    serve(home.published / TODAYS_PLAN, Extras(shadow=plan), 0, 1)
    note(f"\n3. A pilot on {a_day:,} requests a day, whose bidders have no budgets")
    all_traffic = logs.traffic.auctions / max(logs.traffic.days, 1) / settings.sampled_share
    traffic = min(a_day / all_traffic, 1.0)
    wishes: dict[str, Any] = {"traffic": traffic, "split_budgets": True, "force": True}
    pilot.design(file, _SHARE, _DAYS, plan=plan, home=home.root, seed=seed, **wishes)
    serve(plan, Extras(pilot=file), 1, _DAYS)
    note("\n4. The pilot's report")
    pilot.report(file, log)
    note("\n5. A run that reads the decisions")
    return settings.model_copy(update={"decisions": log})
