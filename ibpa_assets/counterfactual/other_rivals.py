"""Rivals other than those that a plan assumes, against whom its guarantee does not hold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual.audit import Audit, audit
from ibpa_assets.market import Market
from ibpa_assets.tasks import RunTasks, run_serially

DRIFT = 0.2


def audit_scenarios(
    plan: Plan,
    market: Market,
    *,
    types: int = 128,
    draws: int = 16_000,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> dict[str, Audit]:
    """Audits against the "assumed" rivals, a "fixed roster" of them, and "drifted priors"."""
    rivals = {"assumed": market, "fixed roster": fixed_roster(market)}
    rivals["drifted priors"] = drifted(market, seed)
    return {
        name: audit(
            plan, market, competitors=own, types=types, draws=draws, seed=seed, run_tasks=run_tasks
        )
        for name, own in rivals.items()
        if name == "assumed" or own is not market
    }


def fixed_roster(market: Market) -> Market:
    """A population's most frequent advertisers in every auction, as many as usually bid."""
    if not market.bidders:
        return market
    frequent = np.argsort(-market.shares, kind="stable")[: max(round(market.bidders.mean), 2)]
    spread = market.quality_spread.mean if market.quality_spread else 1.0
    roster = [market.advertisers[a] for a in frequent]
    return replace(
        market,
        advertisers=tuple(replace(a, quality=a.quality * spread) for a in roster),
        bidders=None,
        quality_spread=None,
    )


def drifted(market: Market, seed: int) -> Market:
    """Values higher by `DRIFT` in a random half of the segments, and as much lower in the rest."""
    rises = np.random.default_rng(seed).permutation(len(market.segments)) % 2 == 0
    factors = np.where(rises, 1 + DRIFT, 1 - DRIFT)
    return market.with_priors(
        [
            replace(
                p, marginals=tuple(m.scaled(f) for m, f in zip(p.marginals, factors, strict=True))
            )
            for p in market.priors
        ]
    )
