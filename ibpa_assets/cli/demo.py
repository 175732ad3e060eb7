"""The demo's logs and settings, and the truth behind them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ibpa_assets.analysis.analysing import Runner
from ibpa_assets.analysis.options import StudyOptions
from ibpa_assets.analysis.results import EstimatedMarket
from ibpa_assets.analysis.step import options_of
from ibpa_assets.analysis.steps.market import simulated_market
from ibpa_assets.auction import Plan
from ibpa_assets.auction.building import tuned_plan
from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_MATCHED, IBPA_ROBUST, today_name
from ibpa_assets.cli.summary import print_summary
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import design_mechanisms, simulate
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.settings import Settings
from ibpa_assets.settings.loading import flag_settings
from ibpa_assets.settings.pipeline import PRESETS
from ibpa_assets.synthetic import SyntheticLogs, write_demo
from ibpa_assets.synthetic.files import MARKETPLACE
from ibpa_assets.synthetic.marketplace import demo_budgets
from ibpa_assets.synthetic.truth import served_uplift
from ibpa_assets.warehouse import Home, open_published, read_manifest

SIZES: dict[str, dict[str, Any]] = {
    "tiny": {
        "levels": 10,
        "draws": 256,
        "auctions": 10_000,
        "audit_types": 8,
        "audit_draws": 1000,
        "max_priors": 2,
        "bootstrap_replicates": 2,
    },
    "small": {"audit_types": 64, "audit_draws": 8000},
    "paper": {"auctions": 10_000_000},
}
_MOST_AUCTIONS, _SERVED_AUCTIONS = 1_000_000, 150_000  # to simulate for the truth


def write_logs(
    size: str, chosen: Settings, bidders: str | None = None
) -> tuple[Settings, SyntheticLogs]:
    """Settings that read the new logs, under the user's own choices, and the truth behind them."""
    bidders = bidders or ("strategic" if size == "paper" else MARKETPLACE)
    logs = write_demo(chosen.home / "demo", size, chosen.seed, bidders)
    keys = SIZES[size] | logs.settings | {"sampled_share": 1 / logs.traffic.impressions}
    keys |= {"currency": "USD"} if bidders == MARKETPLACE else {}
    keys |= PRESETS.get(chosen.preset or "", {}) | chosen.model_dump(exclude_unset=True)
    return flag_settings(keys | {"synthetic": True}), logs


def print_with_truth(home: Home, as_json: bool, logs: SyntheticLogs, settings: Settings) -> None:
    """The run's summary, beside what its candidate earns in the market behind the logs."""
    market = Runner(settings)(simulated_market, EstimatedMarket(logs.market))
    budgets, caveat = None, ", before budgets" if settings.budgets else ""
    if settings.budgets and settings.budgets == logs.budgets:
        budgets, caveat = demo_budgets(logs.market, logs.traffic, settings.seed), ""
    auctions, candidate = min(settings.auctions, _SERVED_AUCTIONS), Plan.load(home.candidate)
    served = served_uplift(candidate, market, logs.traffic, settings.seed, auctions, budgets)
    truths = _true_uplifts(home, candidate, market, settings) if as_json else {}
    truth = (
        f"Served in the market behind these synthetic logs, the plan earns {served:+.1%}{caveat}."
    )
    print_summary(home, as_json, truths | {"true_served_uplift": served}, truth)


def _true_uplifts(
    home: Home, candidate: Plan, market: Market, settings: Settings
) -> dict[str, Any]:
    """Before budgets, over today's auction and over tuned reserves.

    For IBPA-matched it is the plan designed on the true market. For IBPA-robust and tuned reserves
    it is what the run itself chose, since they answer the doubt of its logs.
    """
    study = options_of(StudyOptions, settings).study
    curves = replace(study.curves, solver="gradient")
    study = replace(study, curves=curves, mechanisms=(IBPA_MATCHED,))
    with open_published(home) as con:
        tuned = dict(con.execute("SELECT segment, reserve_per_click FROM gsp_reserves").fetchall())
    estimated = Market.load(home.market)
    reserves = np.array([tuned[name] for name in estimated.segments.names])
    with task_runner(settings.scheduler, settings.workers) as run_tasks:
        mechanisms = design_mechanisms(market, study, settings.seed, run_tasks=run_tasks)
        mechanisms[GSP_TUNED] = tuned_plan(estimated, reserves).for_market(market)
        if candidate.mechanism == IBPA_ROBUST:
            mechanisms[IBPA_ROBUST] = candidate.for_market(market)
        auctions = min(study.auctions, _MOST_AUCTIONS)
        result = simulate(market, mechanisms, auctions, settings.seed, run_tasks)
    keys = {IBPA_MATCHED: "true_uplifts", IBPA_ROBUST: "true_robust_uplifts"}
    return {
        key: {base: result.uplift(name, base)[0] for base in (today_name(market), GSP_TUNED)}
        for name, key in keys.items()
        if name in mechanisms
    }


def refuse_real_home(home: Home) -> None:
    if home.published.exists() and not read_manifest(home.published)["provenance"].get("synthetic"):
        cause = "this home holds results from real logs, which the demo would replace"
        raise InputError(cause, "Give the demo its own, as in --home demo-home.", home.root)
