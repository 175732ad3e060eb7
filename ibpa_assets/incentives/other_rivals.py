"""The scenarios in which a plan is audited: those that it assumes, and some that it does not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.incentives.audit import audit, audit_branch
from ibpa_assets.incentives.branches import material_branches
from ibpa_assets.incentives.identities import audit_new_name, audit_second_ad
from ibpa_assets.incentives.result import ASSUMED, COMMON_FACTOR, NEW_NAME, SECOND_AD, Audit
from ibpa_assets.market import Market, Prior

DRIFT = 0.2  # how far values move when priors have drifted, as a share


def binding_audits(
    plan: Plan,
    market: Market,
    *,
    types: int = 128,
    draws: int = 16_000,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> dict[str, Audit]:
    """Against the "assumed" rivals, at the plan's own value level.

    Where auctions differ in their level, also with bidders who see that "common factor".
    """
    main = material_branches(plan, market)[0].at_a_fixed_level()
    audits = {ASSUMED: audit_branch(main, types, draws, seed, run_tasks)}
    if market.has_levels:
        audits[COMMON_FACTOR] = audit(
            plan, market, types=types, draws=draws, seed=seed, run_tasks=run_tasks
        )
    return audits


def audit_scenarios(
    plan: Plan,
    market: Market,
    *,
    types: int = 128,
    draws: int = 16_000,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> dict[str, Audit]:
    """Audits of the plan in its own market, and against rivals outside its guarantee.

    Its rivals are a "fixed roster", or have "drifted priors". The bidder takes a "new name", if the
    plan admits newcomers, or shades its "second ad". Of a plan with several engines, these try the
    one with the most traffic.
    """
    audits = binding_audits(plan, market, types=types, draws=draws, seed=seed, run_tasks=run_tasks)
    main, effort = material_branches(plan, market)[0], (types, draws, seed, run_tasks)
    fixed = main.at_a_fixed_level()
    if market.bidders:  # a roster is its own fixed roster
        audits["fixed roster"] = audit_branch(fixed, *effort, fixed_roster(fixed.market))
    audits["drifted priors"] = audit_branch(fixed, *effort, drifted(fixed.market, seed))
    if plan.newcomer is not None:
        audits[NEW_NAME] = audit_new_name(main, *effort)
    return audits | {SECOND_AD: audit_second_ad(main, *effort)}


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
