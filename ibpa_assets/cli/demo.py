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
from ibpa_assets.auction.gsp import as_played
from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_MATCHED, IBPA_ROBUST, today_name
from ibpa_assets.cli.summary import print_summary
from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import design_mechanisms, simulate
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.settings import Settings
from ibpa_assets.settings.loading import flag_settings
from ibpa_assets.settings.pipeline import PRESETS
from ibpa_assets.synthetic import write_demo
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
_MOST_AUCTIONS = 1_000_000  # to simulate for the truth


def write_logs(size: str, chosen: Settings, bidders: str = "strategic") -> tuple[Settings, Market]:
    """Settings that read the new logs, under the user's own choices, and the market behind them."""
    logs = write_demo(chosen.home / "demo", size, chosen.seed, bidders)
    keys = SIZES[size] | logs.settings | {"sampled_share": 1 / logs.traffic.impressions}
    keys |= PRESETS.get(chosen.preset or "", {}) | chosen.model_dump(exclude_unset=True)
    return flag_settings(keys | {"synthetic": True}), logs.market


def print_with_truth(home: Home, as_json: bool, market: Market, settings: Settings) -> None:
    """The run's summary, beside what the market behind the logs would really pay.

    For IBPA-matched that is the plan designed on the true market. For IBPA-robust and tuned
    reserves it is what the run itself chose, since they answer the doubt of its logs.
    """
    study = options_of(StudyOptions, settings).study
    market = Runner(settings)(simulated_market, EstimatedMarket(market))
    curves = replace(study.curves, solver="gradient")
    study = replace(study, curves=curves, mechanisms=(IBPA_MATCHED,))
    with open_published(home) as con:
        tuned = dict(con.execute("SELECT segment, reserve_per_click FROM gsp_reserves").fetchall())
    reserves = np.array([tuned.get(name, 0.0) for name in market.segments.names])
    candidate = Plan.load(home.candidate)
    with task_runner(settings.scheduler, settings.workers) as run_tasks:
        mechanisms = design_mechanisms(market, study, settings.seed, run_tasks=run_tasks)
        mechanisms[GSP_TUNED] = as_played(market, reserves, market.pricing, study.equilibrium)
        if candidate.mechanism == IBPA_ROBUST:
            mechanisms[IBPA_ROBUST] = candidate.for_market(market)
        auctions = min(study.auctions, _MOST_AUCTIONS)
        result = simulate(market, mechanisms, auctions, settings.seed, run_tasks)
    truth = {
        name: {base: result.uplift(name, base)[0] for base in (today_name(market), GSP_TUNED)}
        for name in mechanisms
    }
    print_summary(home, as_json, truth[IBPA_MATCHED], truth.get(IBPA_ROBUST))


def refuse_real_home(home: Home) -> None:
    if home.published.exists() and not read_manifest(home.published)["provenance"].get("synthetic"):
        cause = "this home holds results from real logs, which the demo would replace"
        raise InputError(cause, "Give the demo its own, as in --home demo-home.", home.root)
