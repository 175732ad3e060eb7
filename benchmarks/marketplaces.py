"""Random marketplaces, and what a plan earns when it is served in one."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import ibpa_assets as ibpa
from ibpa_assets.auction import Plan
from ibpa_assets.market import Distribution, Market
from ibpa_assets.synthetic import SyntheticLogs, Traffic, random_market, write_logs
from ibpa_assets.synthetic.auctions import as_played, draw_batches
from ibpa_assets.synthetic.contexts import with_contexts
from ibpa_assets.synthetic.markets import with_anonymous_values
from ibpa_assets.synthetic.truth import served_uplift

SERVED_AUCTIONS = 800_000
TRAFFIC = Traffic(40_000, "bayes-nash", 28, 500)
# Changes to that traffic, and the fewest and the most slots.
BIDDERS: dict[str, tuple[dict[str, Any], int, int]] = {
    "strategic": ({}, 1, 4),
    "first price": ({"pricing": "first-price"}, 1, 4),
    "standing, second price": ({"standing": 1.0}, 1, 1),
    "naive": ({"equilibrium": "truthful"}, 2, 4),
    "standing, first price": ({"standing": 1.0, "pricing": "first-price"}, 1, 4),
    "half naive": ({"naive": 0.5}, 2, 4),
    "standing, GSP": ({"standing": 1.0}, 2, 4),
    "envy-free": ({"equilibrium": "highest"}, 2, 4),
}


def marketplace(seed: int) -> tuple[str, Market, Traffic]:
    """The kind of bidders cycles with the seed, and everything else is drawn.

    A sixth of the correlations are 0 and a sixth are 1. Half of the markets have keywords, and
    half of those with fresh bids have a common factor.
    """
    kind, rng = list(BIDDERS)[seed % len(BIDDERS)], np.random.default_rng(seed)
    changes, fewest, most = BIDDERS[kind]
    traffic, slots = replace(TRAFFIC, **changes), int(rng.integers(fewest, most + 1))
    segments, kinds = int(rng.choice([6, 12, 24])), int(rng.integers(1, 3))
    market = random_market(seed, segments, 400 if traffic.standing else 120, kinds, slots)
    reserve, correlation = rng.choice([0.0, 0.25]), np.clip(rng.uniform(-0.25, 1.25), 0, 1)
    market = replace(market, reserves=(Distribution.points([reserve]),) * segments)
    if traffic.standing:
        market = with_anonymous_values(market, correlation)
    else:
        factor = rng.uniform(0.2, 0.8) * (rng.random() < 0.5)
        market = replace(market.with_correlation(correlation), common_factor=factor)
    if rng.random() < 0.5:
        market = with_contexts(market, int(np.exp(rng.uniform(3, 7))), seed, crowds=(3, 7))
    follows_level = market.has_levels and reserve > 0  # as floors do
    return kind, replace(market, reserve_elasticity=float(follows_level)), traffic


def estimated(
    market: Market, traffic: Traffic, seed: int, folder: Path
) -> tuple[SyntheticLogs, ibpa.MarketEstimate]:
    logs = write_logs(folder, market, traffic, seed)
    with warnings.catch_warnings(action="ignore"):
        return logs, ibpa.estimate(**logs.settings)


def true_market(market: Market, traffic: Traffic, seed: int) -> Market:
    """With what its bidders pay measured on far more auctions than the logs have."""
    batches = draw_batches(market, replace(traffic, auctions=SERVED_AUCTIONS), seed)
    played = [as_played(market, traffic, batch) for batch in batches]
    return replace(played[0], price_factor=float(np.mean([m.price_factor for m in played])))


def served(plan: Plan, market: Market, traffic: Traffic, seed: int) -> float:
    """The plan's uplift over today's auction on new auctions, with any standing values kept."""
    return served_uplift(plan, market, traffic, seed, SERVED_AUCTIONS)
