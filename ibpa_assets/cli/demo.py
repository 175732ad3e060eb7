"""The demo's logs and settings, and the truth behind them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ibpa_assets.compute import task_runner
from ibpa_assets.counterfactual import compare
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.mechanisms import GSP_TUNED, IBPA_MATCHED, today_name
from ibpa_assets.settings import Settings
from ibpa_assets.settings.loading import flag_settings
from ibpa_assets.settings.pipeline import PRESETS
from ibpa_assets.settings.study import as_simulated, study_of
from ibpa_assets.synthetic import write_demo
from ibpa_assets.warehouse import Home, read_manifest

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


def true_uplifts(market: Market, settings: Settings) -> dict[str, float]:
    """What the run should find: IBPA-matched over each baseline, with nothing estimated."""
    study = study_of(settings)
    study = replace(
        study,
        curves=replace(study.curves, solver="gradient"),
        mechanisms=(GSP_TUNED, IBPA_MATCHED),
        auctions=min(study.auctions, _MOST_AUCTIONS),
    )
    with task_runner(settings.scheduler, settings.workers) as run_tasks:
        result = compare(as_simulated(market, settings), study, settings.seed, run_tasks)
    return {name: result.uplift(IBPA_MATCHED, name)[0] for name in (today_name(market), GSP_TUNED)}


def refuse_real_home(home: Home) -> None:
    if home.published.exists() and not read_manifest(home.published)["provenance"].get("synthetic"):
        cause = "this home holds results from real logs, which the demo would replace"
        raise InputError(cause, "Give the demo its own, as in --home demo-home.", home.root)
