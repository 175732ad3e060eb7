"""The rehearsal: what it costs, the uplift that it reports after launch, and the refits it lets by.

    python -m benchmarks.rehearsal [cost] [moves] [weeks]

cost   Its share of a default run, and its time and memory as the logs grow tenfold.
moves  None, half or all of the advertisers move from their old bids to their values at launch. The
       truth is the server's revenue over that of today's auction on the old bids.
weeks  Closed loops of 20 days, with a weekly cycle of up to 30% and in half of them a lasting
       shift. The robust plan is refitted every second day, with coarse curves and one hedge. Each
       refit that is promoted is scored against the plan that it replaced, on fresh requests of
       the next day and of the next week.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import ibpa_assets as ibpa
from benchmarks.commands import cost_of
from benchmarks.timing import chosen_parts
from ibpa_assets.auction import Plan
from ibpa_assets.auction.building import todays_plan
from ibpa_assets.cli.common import print_table
from ibpa_assets.decision.promotion import refit_check
from ibpa_assets.learning import Requests, draw_requests
from ibpa_assets.learning.requests import DAY, WEEK, run_plan
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.rehearsal.comparing import as_logged
from ibpa_assets.rehearsal.decision_logs import learn_after_launch
from ibpa_assets.rehearsal.reserves import tune_reserves
from ibpa_assets.rehearsal.scoring import rehearse
from ibpa_assets.rehearsal.storage import load_auctions
from ibpa_assets.robust import Hedge, hedged_plan
from ibpa_assets.synthetic import Traffic, demo_market, random_market, write_logs
from ibpa_assets.synthetic.bidders import Bidders
from ibpa_assets.synthetic.markets import with_anonymous_values
from ibpa_assets.warehouse import Home, fetch_rows, open_published

FIRST_SEED = 1_000  # none of these was used in development
ASSETS = ["reserve_tuning", "rehearsal", "advertiser_outlook"]
DAYS, DAILY_REQUESTS, SCORED_REQUESTS = 20, 1_500, 20_000


def fit(market: Market) -> Plan:
    return hedged_plan(market, Hedge(0.85, 0.1), settings=CurveSettings.coarse())


def revenue(plan: Plan, requests: Requests) -> np.ndarray:
    """Of each request."""
    spend = run_plan(plan, requests, np.random.default_rng(0)).spend
    return np.bincount(requests.request_of, spend, len(requests))


def cost() -> None:
    rows = []
    for auctions in 1_500, 60_000, 600_000:
        with tempfile.TemporaryDirectory() as folder:
            market = demo_market(160, 0, ("behavior", "income", "device"))
            logs = write_logs(Path(folder), market, Traffic(auctions, "bayes-nash"), 0).settings
            flags = ["--bids", *logs["bids"], "--clicks", *logs["clicks"], "--home", folder]
            flags += ["--segment-by", ",".join(logs["segment_by"])]
            run = cost_of(
                [sys.executable, "-m", "ibpa_assets", "run", *flags], stderr=subprocess.DEVNULL
            )
            home = Home(Path(folder))
            with open_published(home) as con:
                steps = {r["asset"]: r["seconds"] for r in fetch_rows(con, "FROM pipeline_steps")}
            plan, logged = Plan.load(home.candidate), load_auctions(home.auctions)
        rehearse(logged, {"plan": plan})  # so that no kernel is loaded while memory is traced
        tracemalloc.start()
        started = time.perf_counter()
        tune_reserves(logged)
        rehearse(logged, {"plan": plan}, forecast=["plan"])
        alone, (_, peak) = time.perf_counter() - started, tracemalloc.get_traced_memory()
        tracemalloc.stop()
        seconds = sum(steps[asset] for asset in ASSETS)
        rows.append(
            {"auctions": auctions, "run, s": run.seconds, "rehearsal, s": seconds}
            | {"share": seconds / run.seconds, "all of market": steps["market"] / run.seconds}
            | {"one plan, s": alone, "peak MB": peak / 1e6}
        )
    formats = dict.fromkeys(rows[0], ",.1f") | dict.fromkeys(["share", "all of market"], ".1%")
    title = "The rehearsal's assets in a run. The asset `market` also draws the sample."
    print_table(rows, title=title, formats=formats | {"auctions": ","})


def moves() -> None:
    rows = []
    for number in range(8):
        seed, stands = FIRST_SEED + number, number % 2
        pricing = "first-price" if number >= 6 else "gsp"
        market = replace(random_market(seed, 8, 40), quality_spread=None, pricing=pricing)
        market = with_anonymous_values(market, 0.4) if stands else market
        traffic = Traffic(15_000, "bayes-nash", pricing=pricing, standing=stands, distinct=True)
        with tempfile.TemporaryDirectory() as folder:
            keys = write_logs(Path(folder), market, traffic, seed).settings
            logs = keys["bids"], keys["clicks"]
            estimate = ibpa.estimate(*logs, segment_by=keys["segment_by"], pricing=pricing)
        bidders, requests = Bidders(market, traffic, seed), draw_requests(market, 8_000, seed)
        values = bidders.vectors[requests.advertisers] if stands else requests.values.astype(float)
        reserve = float(todays_plan(market).tariffs(0)[0]["prices"][market.segments.names[0]])
        old = np.column_stack(
            [
                bidders.strategy(t, reserve).bids(np.maximum(v, 1e-9), requests.qualities, reserve)
                for t, v in enumerate(values.T)
            ]
        )
        old *= values > 0
        today, plan = (
            revenue(todays_plan(market), replace(requests, values=old)),
            fit(estimate.market),
        )
        row: dict[str, Any] = {"pricing": pricing, "bids": "standing" if stands else "fresh"}
        for name, share in {"none": 0, "half": 0.5, "all": 1}.items():
            has_moved = np.random.default_rng(seed).permutation(40) < share * 40
            sent = np.where(has_moved[requests.advertisers, None], values, old).astype(np.float32)
            logged = replace(requests, values=sent)
            logged = replace(logged, revenues=(served := revenue(plan, logged)))
            launched = learn_after_launch(estimate.market, logged, estimate._basis.auctions, seed)
            row[name] = served.sum() / today.sum() - 1
            row[f"error, {name}"] = launched.uplifts[0].uplift - row[name]
        rows.append(row)
    formats = dict.fromkeys(list(rows[0])[2:], "+.1%")
    print_table(rows, title="The true uplift, and the error of that reported", formats=formats)


def at_level(requests: Requests, level: np.ndarray | float) -> Requests:
    levels = np.broadcast_to(level, len(requests))[requests.request_of, None]
    return replace(requests, values=(requests.values * levels).astype(np.float32))


def closed_loop(seed: int) -> dict[str, Any]:
    rng, stands = np.random.default_rng(seed), seed % 3 == 0
    market = replace(random_market(seed, 8, 60), equilibrium="lowest")
    market = with_anonymous_values(market, 0.5) if stands else market
    requests = draw_requests(market, DAYS * DAILY_REQUESTS + SCORED_REQUESTS, seed)
    if stands:
        _, first, owner = np.unique(requests.advertisers, return_index=True, return_inverse=True)
        requests = replace(requests, values=requests.values[first][owner])
    fresh = requests.between(DAYS * DAILY_REQUESTS, len(requests))
    times = (rng.integers(WEEK) + np.arange(len(requests)) / DAILY_REQUESTS) * DAY
    requests = replace(requests, times=times, traffic_times=times)
    weekend, shift = rng.uniform(0.75, 1.3), rng.choice([1, 1, 0.7, 1.25])
    day = np.arange(len(requests)) // DAILY_REQUESTS
    levels = np.where(requests.weekdays >= 5, weekend, 1) * np.where(day >= 9, shift, 1)
    requests, daily_levels = at_level(requests, levels), levels[::DAILY_REQUESTS]
    in_force, changes = fit(market), []
    for today in range(1, DAYS, 2):
        launched = learn_after_launch(
            market, requests.between(0, (today + 1) * DAILY_REQUESTS), None, seed
        )
        held_out, refit = launched.auctions.take(launched.auctions.held_out), fit(launched.market)
        new, old = (each.revenues for each in as_logged(held_out, [refit, in_force]))
        if not refit_check(new, old, held_out.coming, 1, 0.0).passed:
            continue
        # No refit can know of a shift that is still to come, so it is scored without that.
        ahead = daily_levels[today + 1 : today + 1 + WEEK].copy()
        ahead[np.arange(today + 1, today + 1 + WEEK) >= 9] /= shift if today < 9 else 1
        earned = {
            level: [revenue(plan, at_level(fresh, level)).sum() for plan in (refit, in_force)]
            for level in set(ahead)
        }
        week = np.sum([earned[level] for level in ahead], axis=0)
        changes.append([earned[ahead[0]][0] / earned[ahead[0]][1] - 1, week[0] / week[1] - 1])
        in_force = refit
    worst = np.min(changes, axis=0).tolist() if changes else [None, None]
    return {
        "weekend": weekend,
        "shift": float(shift),
        "bids": "standing" if stands else "fresh",
    } | {
        "promoted": len(changes),
        "worst, next day": worst[0],
        "worst, next week": worst[1],
    }


def weeks() -> None:
    rows = [closed_loop(FIRST_SEED + number) for number in range(20)]
    formats = {"weekend": ".2f"} | dict.fromkeys(["worst, next day", "worst, next week"], "+.1%")
    print_table(rows, title="Promoted refits against the plans that they replaced", formats=formats)


if __name__ == "__main__":
    for part in chosen_parts(
        {"cost": cost, "moves": moves, "weeks": weeks}, __doc__.splitlines()[0]
    ):
        part()
