"""Pacing: what an equilibrium costs, and how close the uplift under budgets is to the truth.

python -m benchmarks.budgets cost [--auctions 1000000] [--mechanisms GSP-tuned IBPA-matched]
python -m benchmarks.budgets accuracy [--markets 6] [--first 0]
python -m benchmarks.budgets targets [--markets 6] [--first 0]

`cost` caps all 1,207 advertisers of the demo's 72 segments at today's spend, and times one
equilibrium against one simulation of as many auctions. `accuracy` lets bidders with known values
pace under today's auction, estimates the market from their logs with default settings, and runs
the resulting robust plan in the true market too. `targets` gives seven in ten advertisers a return
target, and serves the plan of a whole default analysis, which is told those targets.
"""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ibpa_assets as ibpa
from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.budgets import budget_outcomes, given, pace
from ibpa_assets.budgets.equilibrium import Pacing
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.logged_spend import daily_payments, logged_spend
from ibpa_assets.cli.common import print_table
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import Study, design_mechanisms, simulate
from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.market import Market
from ibpa_assets.robust.changes import with_values_times
from ibpa_assets.synthetic import (
    SyntheticLogs,
    Traffic,
    demo_market,
    draw_logs,
    labels_of,
    random_market,
    write_logs,
)
from ibpa_assets.synthetic.bidders import logged_turnout

LOGGED_AUCTIONS, DAYS, TRUE_AUCTIONS = 40_000, 28, 150_000
TRAFFIC = Traffic(LOGGED_AUCTIONS, "bayes-nash", days=DAYS, impressions=500)
NO_BUDGET = 1e9  # a budgets file gives one to every autobidder


def cost(auctions: int, names: list[str]) -> None:
    market = replace(demo_market(1207, 0), equilibrium="lowest")
    mechanisms = design_mechanisms(market, replace(Study.coarse(), mechanisms=tuple(names)))
    budgets, rows = Budgets.at_todays_spend(market, 1.0), []
    for name in names:
        mechanism = mechanisms[name]
        simulate(market, {name: mechanism}, 1_000)  # loads the kernels
        Pacing(market, 1_000).solve(mechanism, budgets)
        started = time.process_time()
        simulate(market, {name: mechanism}, auctions)
        simulated = time.process_time()
        pacing = Pacing(market, auctions)
        result = pacing.solve(mechanism, budgets)
        simulations = (time.process_time() - simulated) / (simulated - started)
        today = pacing.logged_ledger(pacing.samples[-1], 1.0).pooled(result.pools)
        misses = np.abs(result.ledger.spend[:-1] / today.spend[:-1] - 1)[result.is_bound]
        rows.append(
            {"mechanism": name, "cost in simulations": simulations, "rounds": result.rounds}
            | {"converged": result.converged, "multipliers": len(result.is_bound)}
            | {"within 1%": np.mean(misses <= 0.01), "largest miss": misses.max()}
            | {"total miss": result.missed_share}
        )
    formats = {"cost in simulations": ".1f", "within 1%": ".1%", "largest miss": ".1%"}
    formats["total miss"] = ".2%"
    print_table(rows, title=f"One equilibrium on {auctions:,} auctions", formats=formats)


def with_limits(market: Market, today: Gsp, kind: str, seed: int) -> Market:
    """Seven in ten advertisers get a budget or a target. Some bind today, and some only later."""
    rng = np.random.default_rng(seed)
    ledger = Pacing(market, TRUE_AUCTIONS, seed).samples[-1].ledger(today)
    advertisers = list(market.advertisers)
    for a in np.flatnonzero(rng.random(len(advertisers)) < 0.7):
        limit = {"budget": ledger.spend[a] * rng.uniform(0.5, 1.6)}
        if kind == "targets":
            limit = {"target_roas": ledger.value[a] / ledger.spend[a] * rng.uniform(0.7, 1.4)}
        advertisers[a] = replace(advertisers[a], **limit)
    return replace(market, advertisers=tuple(advertisers))


def paced_logs(seed: int, kind: str, segments: int) -> tuple[Market, Market, SyntheticLogs, Any]:
    """The true market, its values as paced today, their logs, and the estimate from those."""
    market = replace(random_market(seed, segments), distinct=True)
    truth = with_limits(market, Gsp.logged(market, "lowest"), kind, seed)
    pacing = Pacing(truth, TRUE_AUCTIONS, seed)
    paced_today = pacing.solve(Gsp.logged(market, "lowest"), pacing.stated_budgets())
    assert paced_today.converged
    as_bid = with_values_times(market, paced_today.paced.multipliers)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        logs = write_logs(Path(folder), as_bid, TRAFFIC, seed)
        return truth, as_bid, logs, ibpa.estimate(**logs.settings)


def true_uplift(plan: Plan, truth: Market, logs: SyntheticLogs, seed: int) -> float:
    """Both auctions are paced to the true limits. Bidders pay today what they did in the logs."""
    truth = replace(truth, equilibrium="lowest", price_factor=logs.market.price_factor)
    both = {"plan": plan.for_market(truth), "today": Gsp.logged(truth)}
    paced = pace(truth, both, TRUE_AUCTIONS, seed, budgets=Budgets.stated_in(truth))
    return simulate(truth, paced, 4 * TRUE_AUCTIONS, seed).uplift(*both)[0]


def target_trial(seed: int) -> dict[str, Any]:
    truth, _, logs, estimate = paced_logs(seed, "targets", (6, 12, 24)[seed % 3])
    stated = [(a.name, NO_BUDGET, a.target_roas) for a in truth.advertisers if a.target_roas]
    table = pd.DataFrame(stated, columns=["advertiser", "daily_budget", "target_roas"])
    with warnings.catch_warnings(action="ignore"):
        analysis = ibpa.analyse(estimate, budgets=table, workers=1)
    plan = analysis.plan
    weighed = analysis.to_frame().set_index("mechanism").loc[plan.mechanism]
    row = {"seed": seed, "advice": analysis.recommendation.action, "rule": plan.rule}
    row |= {key: weighed[key] for key in ("low_uplift", "high_uplift", "worst_uplift")}
    return row | {"served": true_uplift(plan, truth, logs, seed)}


def targets(seeds: range) -> None:
    with task_runner() as run_tasks:
        rows = list(run_tasks([partial(target_trial, seed) for seed in seeds], "Markets"))
    formats = dict.fromkeys(("low_uplift", "high_uplift", "worst_uplift", "served"), "+.1%")
    print_table(rows, title="With return targets on 70% of advertisers", formats=formats)


def trial(seed: int, kind: str) -> dict[str, Any]:
    truth, as_bid, logs, estimate = paced_logs(seed, kind, segments=12)
    plan = ibpa.build_plan(estimate.market, "robust")

    log, report = draw_logs(as_bid, TRAFFIC, seed)  # the same logs, in memory
    spend = logged_spend(
        daily_payments([log], fit_click_model(report, log, len(truth.slot_effects)), "gsp")
    )
    assert spend is not None
    daily_auctions = LOGGED_AUCTIONS / DAYS / logged_turnout(as_bid).sum()
    stated = [
        {"advertiser": a.name, "target_roas": a.target_roas}
        | {"daily_budget": NO_BUDGET if a.budget is None else a.budget * daily_auctions}
        for a in truth.advertisers
    ]
    spend_rows = spend.rows(labels_of(truth).with_anonymous())
    budgets = given.against_logged_spend(estimate.market, stated, spend_rows)
    outcomes = budget_outcomes(
        estimate.market, plan, budgets=budgets, capped_shares=(), autobidding_share=0
    ).to_frame()
    estimated = outcomes[outcomes["mechanism"] == "plan"].set_index("scenario")["uplift"]

    true = true_uplift(plan, truth, logs, seed)
    return {"limits": kind, "seed": seed, "true": true, "estimated": estimated["given"]} | {
        "error": estimated["given"] - true,
        "ignoring limits": estimated["none capped"],
    }


def accuracy(seeds: range) -> None:
    for kind in ("budgets", "targets"):
        rows = [trial(seed, kind) for seed in seeds]
        formats = dict.fromkeys(("true", "estimated", "error", "ignoring limits"), "+.1%")
        print_table(rows, title=f"Uplift of IBPA-robust under {kind}", formats=formats)
        errors = 100 * np.abs([row["error"] for row in rows])
        print(f"Error in points: median {np.median(errors):.1f}, largest {errors.max():.1f}.\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["cost", "accuracy", "targets"])
    parser.add_argument("--auctions", type=int, default=1_000_000)
    parser.add_argument("--mechanisms", nargs="+", default=["GSP-tuned", "IBPA-matched"])
    parser.add_argument("--markets", type=int, default=6)
    parser.add_argument("--first", type=int, default=0, help="the first market's seed")
    options = parser.parse_args()
    if options.what == "cost":
        cost(options.auctions, options.mechanisms)
    else:
        measure = accuracy if options.what == "accuracy" else targets
        measure(range(options.first, options.first + options.markets))


if __name__ == "__main__":
    main()
