"""Rivals other than those that a plan assumes, against whom its guarantee does not hold."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.incentives.audit import audit
from ibpa_assets.incentives.result import Audit
from ibpa_assets.market import Market, Prior

DRIFT = 0.2  # how far values move when priors have drifted, as a share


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
    rivals = {"assumed": market}
    if market.bidders:  # a roster is its own fixed roster
        rivals["fixed roster"] = fixed_roster(market)
    rivals["drifted priors"] = drifted(market, seed)
    run_audit = partial(
        audit, plan, market, types=types, draws=draws, seed=seed, run_tasks=run_tasks
    )
    return {name: run_audit(competitors=competitors) for name, competitors in rivals.items()}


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
    rises = generator(seed, Stream.AUDIT_DRIFT).permutation(len(market.segments)) % 2 == 0
    factors = np.where(rises, 1 + DRIFT, 1 - DRIFT)

    def moved(prior: Prior) -> Prior:
        pairs = zip(prior.marginals, factors, strict=True)
        return replace(
            prior, marginals=tuple(marginal.scaled(factor) for marginal, factor in pairs)
        )

    return market.with_priors([moved(prior) for prior in market.priors])
