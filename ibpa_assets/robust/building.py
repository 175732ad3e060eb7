"""A plan under any rule, the robust one included."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from ibpa_assets import auction
from ibpa_assets.auction import Plan
from ibpa_assets.auction.mechanisms import BILLINGS, PLAN_RULES
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import require_choice
from ibpa_assets.incentives.other_rivals import binding_audits
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings, RevenueCurve, fit_curves
from ibpa_assets.robust.candidates import MOST_FACTOR_FOR_MENUS
from ibpa_assets.robust.choice import HedgeChoice
from ibpa_assets.robust.contexts import hedged_by_context, well_known
from ibpa_assets.robust.hedging import hedged_plan
from ibpa_assets.robust.search import SEARCH_AUCTIONS, choose_hedge

_AUDIT_DRAWS = 16_000
_LARGE = 0.03  # the share of bids from which an advertiser's absence changes its rivals


class RobustPlan(NamedTuple):
    """The plan of `IBPA-robust`, and how its hedge was chosen."""

    plan: Plan
    choice: HedgeChoice


def robust_plan(
    market: Market,
    *,
    doubt: float = 1.0,
    settings: CurveSettings | None = None,
    curves: Mapping[str, RevenueCurve] | None = None,
    equilibrium: str | None = None,
    utility_floor: float | None = None,
    auctions: int = SEARCH_AUCTIONS,
    billing: str | None = None,
    budgets: Budgets | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> RobustPlan:
    """Search for the hedge, and fit its plan in full. `choose_hedge` explains the search.

    Args:
        settings: How curves are fitted. By default, as `curves` were. With a `utility_floor`,
            they must have the weight on utility that meets it.
        curves: Revenue curves of this market that are already fitted.
        auctions: The most that the search simulates in each scenario.
    """
    require_choice("billing", billing or BILLINGS[0], BILLINGS)
    if curves and not settings:
        settings = next(iter(curves.values())).settings
    search = partial(
        choose_hedge,
        doubt=doubt,
        settings=settings,
        equilibrium=equilibrium,
        auctions=auctions,
        budgets=budgets,
        seed=seed,
        run_tasks=run_tasks,
    )
    fit = partial(hedged_plan, settings=settings, billing=billing, seed=seed, with_forecast=False)
    known = well_known(market)
    choose_fee = partial(search, only_fees=True, auctions=min(auctions, SEARCH_AUCTIONS // 2))

    def fitted(choice: HedgeChoice) -> RobustPlan:
        exact = curves
        if not exact and choice.hedge.scales_exact_menus:
            keys = auction.needed_curves(market, "matched")
            exact = fit_curves(market, settings or CurveSettings(), seed, run_tasks, keys)
        plan = fit(known, choice.hedge, curves=exact, with_forecast=market.contexts is None)
        return RobustPlan(hedged_by_context(market, plan, choice.hedge, fit, choose_fee), choice)

    best = fitted(search(known, utility_floor=utility_floor))
    if _fails_audit(market, best, min(auctions, _AUDIT_DRAWS), seed, run_tasks):
        return fitted(search(known, utility_floor=utility_floor, failed_audit=True))
    return best


def _fails_audit(
    market: Market, found: RobustPlan, draws: int, seed: int, run_tasks: RunTasks
) -> bool:
    """As a run audits by default. Only menus can fail, where rivals are not as they assume."""
    has_other_rivals = market.has_levels or (market.distinct and market.shares.max() > _LARGE)
    if found.choice.hedge.family != "ibpa" or len(found.choice.trials) == 1 or not has_other_rivals:
        return False
    audits = binding_audits(found.plan, market, draws=draws, seed=seed, run_tasks=run_tasks)
    return not all(each.truthful for each in audits.values())


def default_rule(market: Market) -> str:
    """Estimates may be wrong, so their plan is robust. A market that is given is taken as exact.

    Its plan is then the matched one, unless a common factor would let bidders game that.
    """
    if market.is_estimated:
        return "robust"
    return "vcg-fee" if market.unknown_level > MOST_FACTOR_FOR_MENUS else "matched"


def build_plan(
    market: Market,
    rule: str | None = None,
    *,
    doubt: float = 1.0,
    curves: Mapping[str, RevenueCurve] | None = None,
    settings: CurveSettings | None = None,
    billing: str | None = None,
    caps: str | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> Plan:
    """The plan for a market: what the online auction loads.

    Args:
        rule: "robust", "matched", "published", "resampled", "scalar" or "vcg-fee". By default it
            is "robust" for a market that was estimated from logs, and "matched" for a given one,
            or "vcg-fee" if that has a common factor above 0.08.
        doubt: Widens (above 1) or narrows the errors that the robust plan allows for.
        curves: Revenue curves of this market that are already fitted.
        settings: How to fit the rest.
        billing: "proportional" or "flat". By default only the published rule bills flat.
        caps: "average" or "matched", if not those that the rule needs.
    """
    rule = rule or default_rule(market)
    require_choice("rule", rule, PLAN_RULES)
    if rule != "robust":
        return auction.build_plan(
            market,
            rule,
            curves=curves,
            settings=settings,
            billing=billing,
            caps=caps,
            seed=seed,
            run_tasks=run_tasks,
        )
    require_choice("caps for the robust rule", caps or "matched", ["matched"])
    return robust_plan(
        market,
        doubt=doubt,
        settings=settings,
        curves=curves,
        billing=billing,
        seed=seed,
        run_tasks=run_tasks,
    ).plan
