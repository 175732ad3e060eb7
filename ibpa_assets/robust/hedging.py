"""The matched rule with entry fees that are fitted to a hedged prior.

With many segments a bidder's surplus is nearly certain, so the best entry fee takes nearly all of
it, and nobody enters if values are a little lower than believed. A hedged prior is lower and wider
than the believed one, and the fees that suit it leave room for that error.

Only the fees, and the markups that go with them, come from the hedged prior. Prices clear each
segment, and quantile masses are measured, under the believed prior. Truthfulness rests on those
masses, so the plan is exactly truthful in the believed market, as the exact plan is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.auction import Plan, build_plan, needed_curves
from ibpa_assets.auction.building import scalar_plan
from ibpa_assets.errors import InputError, require_choice
from ibpa_assets.market import Market
from ibpa_assets.mechanisms import OPT_SB_FD, OPT_SB_ND
from ibpa_assets.pricing import CurveSettings, CurveTask, RevenueCurve, curve_tasks
from ibpa_assets.pricing.draws import Draws
from ibpa_assets.pricing.ladder import Ladder, score_candidates
from ibpa_assets.pricing.problem import Candidate, Problem
from ibpa_assets.pricing.scoring import score_menus
from ibpa_assets.pricing.two_part import two_part_tariffs
from ibpa_assets.robust.outcomes import simulated_forecast
from ibpa_assets.robust.scenarios import even_uniforms, with_values_times

SCALARS = (OPT_SB_FD, OPT_SB_ND)
_MOST_LEVELS = 48  # as for a population's exact curve, which gains under 0.1% from more
_CAP_CURVATURE = 1.5  # caps thicken toward zero, where the highest bids compete
_LEAST_MASS = 1e-6  # a level must add this much to the cap, or the next one stands for it
_SCORE_GAP = 1e-6  # the least step between scores, as a share of the highest
_SHOCKS_PER_POINT = 16  # for each value vector of a small discrete prior


@dataclass(frozen=True)
class Hedge:
    """How a plan allows for error. The default is none, which gives the exact plan.

    The hedged prior multiplies a bidder's whole vector of believed values by
    level * exp(spread * Z - spread**2 / 2), with Z standard normal.

    Attributes:
        scalar: None for IBPA. Otherwise the plan is "OPT-SB-FD" or "OPT-SB-ND", with the reserves
            that suit values `level` times those believed.
    """

    level: float = 1.0
    spread: float = 0.0
    scalar: str | None = None

    def __post_init__(self) -> None:
        if not (0 < self.level < math.inf and 0 <= self.spread < math.inf):
            raise InputError("a hedge needs a positive level, and a spread that is not negative")
        if self.scalar is not None:
            require_choice("scalar plan", self.scalar, SCALARS)
            if self.spread:
                raise InputError("a scalar plan has no entry fee, so its hedge has no spread")

    def __str__(self) -> str:
        if self == Hedge():
            return "IBPA with the estimates taken as exact"
        values = f"values {self.level:.0%} of those estimated"
        if self.scalar:
            return f"{self.scalar} with reserves set for {values}"
        return f"IBPA with entry fees set for {values}, give or take {self.spread:.0%}"


def hedged_plan(
    market: Market,
    hedge: Hedge,
    *,
    settings: CurveSettings | None = None,
    curves: Mapping[str, RevenueCurve] | None = None,
    billing: str | None = None,
    seed: int = 0,
) -> Plan:
    """The plan for a given hedge, with no search.

    A hedged plan's menus are two-part tariffs, whatever the menu class of `settings`. With no hedge
    this is the exact plan, which is built from `curves` as far as they go.
    """
    settings = settings or CurveSettings()
    if hedge == Hedge():
        return build_plan(market, settings=settings, curves=curves, billing=billing, seed=seed)
    (plan,) = fit_hedges(market, [hedge], settings, billing, seed)
    if hedge.scalar:  # it has no curves to forecast from, and daily monitoring needs a forecast
        return replace(plan, forecast=simulated_forecast(market, plan, seed))
    return plan


def fit_hedges(
    market: Market, hedges: Sequence[Hedge], settings: CurveSettings, billing: str | None, seed: int
) -> list[Plan]:
    """A plan for each hedge, all on the same draws. Even no hedge gets two-part tariffs here."""
    additive = replace(settings, menus="additive", solver="gradient")
    tasks = curve_tasks(market, additive, seed, needed_curves(market, "matched"))
    plans = []
    for hedge in hedges:
        if hedge.scalar:
            disclosure = market.segments.full if hedge.scalar == OPT_SB_FD else market.segments.null
            lowered = with_values_times(market, hedge.level)
            plans.append(scalar_plan(lowered, disclosure, settings, seed))
        else:
            curves = {task.key: _hedged_curve(task, hedge) for task in tasks}
            plans.append(build_plan(market, curves=curves, settings=additive, billing=billing))
    return plans


@dataclass(frozen=True, eq=False)
class _HedgedLadder(Ladder):
    """A ladder whose levels score by their clearing prices.

    On an exact curve those are its slopes. Here `revenue` is the believed market's, which cautious
    fees make fall at the loosest levels: the very levels that a weak market needs.
    """

    probabilities: np.ndarray  # [segments]

    def slopes(self, utility_weight: float) -> np.ndarray:
        """The mean of the clearing prices at each level's two ends, made to fall strictly."""
        at_cap = np.minimum.accumulate(self.clearing_prices @ self.probabilities)
        middles = (np.append(at_cap[:1], at_cap[:-1]) + at_cap) / 2
        highest = max(middles.max(initial=0), self.gains(utility_weight).max(initial=0))
        return middles + _SCORE_GAP * highest * np.arange(len(middles), 0, -1)


def _hedged_curve(task: CurveTask, hedge: Hedge) -> RevenueCurve:
    problem = task.problem
    fee_draws = [_hedged_draws(draws, hedge) for draws in problem.training]
    uncapped = two_part_tariffs(problem, np.ones(1), fee_draws)
    most_served = max(float(score_candidates(problem, uncapped).q[0]), _LEAST_MASS)
    levels = min(problem.settings.levels, _MOST_LEVELS)
    caps = np.append(most_served * (np.arange(1, levels) / levels) ** _CAP_CURVATURE, 1.0)
    ladder = _matched_ladder(problem, two_part_tariffs(problem, caps, fee_draws))
    return RevenueCurve(
        ladder,
        nested=(ladder,),
        groups=problem.groups,
        caps="matched",
        settings=problem.settings,
        seed=problem.seed,
        fingerprint=task.fingerprint,
        convergence=[],
        seconds=0.0,
    )


def _hedged_draws(draws: Draws, hedge: Hedge) -> Draws:
    """Draws of the hedged prior: each believed vector times the level and a shock of mean 1."""
    from scipy.special import ndtri

    if draws.exact and hedge.spread:  # a listed support has too few points for one shock each
        copies = np.tile(draws.values, (_SHOCKS_PER_POINT, 1, 1))
        weights = np.tile(draws.weights / _SHOCKS_PER_POINT, (_SHOCKS_PER_POINT, 1))
        nodes = (np.arange(_SHOCKS_PER_POINT) + 0.5) / _SHOCKS_PER_POINT
        uniforms = nodes.repeat(len(draws.values))[:, None]
        draws = Draws(copies, weights, exact=False)
    else:
        uniforms = even_uniforms(draws.weights.size, start=0.5).reshape(draws.weights.shape)
    factors = hedge.level * np.exp(hedge.spread * ndtri(uniforms) - hedge.spread**2 / 2)
    return draws._replace(values=draws.values * factors[:, None, :].astype(np.float32))


def _matched_ladder(problem: Problem, candidates: Sequence[Candidate]) -> _HedgedLadder:
    """The candidates as levels, with the believed mass that each or a tighter one serves.

    Of levels that reach the same cap only the loosest stays. Dropping a level frees the bids that
    only it served, so the masses are measured again until none drops.
    """
    ladder = score_candidates(problem, candidates)
    while len(ladder.q):
        sales = score_menus(ladder.menus, problem.groups, problem.scoring, problem.probabilities)
        reached = np.maximum.accumulate(sales.reached, axis=0)
        caps = reached.max(axis=1)
        distinct = (np.diff(caps, append=np.inf) > _LEAST_MASS) & (caps > 0)
        ladder = replace(ladder, q=caps, served=reached).select(np.flatnonzero(distinct))
        if distinct.all():
            break
    return _HedgedLadder(**vars(ladder), probabilities=problem.probabilities)
