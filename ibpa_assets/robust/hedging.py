"""Plans that allow for error: menus priced for a hedged prior, a scalar plan, or `VCG-fee`.

With many segments a bidder's surplus is nearly certain, so the best entry fee takes nearly all of
it, and nobody enters if values are a little lower than believed. A hedged prior is lower and wider
than the believed one, and the fees that suit it leave room for that error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from ibpa_assets.auction import Gsp, Plan, build_plan, needed_curves
from ibpa_assets.auction.building import scalar_plan
from ibpa_assets.auction.fee_plans import FeeTerms, fee_plans
from ibpa_assets.auction.interim_allocation import best_ladders
from ibpa_assets.auction.mechanisms import IBPA_ROBUST, OPT_SB_FD, OPT_SB_ND, VCG_FEE, Family
from ibpa_assets.errors import InputError, require_choice
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings, CurveTask, RevenueCurve, curve_tasks
from ibpa_assets.pricing.ladder import Ladder
from ibpa_assets.robust.changes import with_values_times
from ibpa_assets.robust.ladders import discounted, with_cautious_fees
from ibpa_assets.robust.new_names import with_dearer_newcomer
from ibpa_assets.robust.outcomes import simulated_forecast

SCALARS = (OPT_SB_FD, OPT_SB_ND)


@dataclass(frozen=True)
class Hedge:
    """How a plan allows for error. The default is none, which gives the exact plan.

    The hedged prior multiplies a bidder's whole vector of believed values by
    level * exp(spread * Z - spread**2 / 2), with Z standard normal.

    Attributes:
        scalar: None for IBPA. Otherwise the plan is "OPT-SB-FD" or "OPT-SB-ND", with the reserves
            that suit values `level` times those believed.
        fee: If given, the plan is `VCG-fee`, and its entry fee is this share of the surplus that an
            advertiser expects. It reads the level from the bids, so it takes no `level`.
        reserve: Given with `fee`: the reserve, as a share of an advertiser's expected value.
        newcomer: If given, a name that the plan does not list is priced for values this many times
            a newcomer's. That narrows the gap to the personal prices of large advertisers.
    """

    level: float = 1.0
    spread: float = 0.0
    scalar: str | None = None
    _: KW_ONLY
    fee: float | None = None
    reserve: float | None = None
    newcomer: float | None = None

    def __post_init__(self) -> None:
        if not (0 < self.level < math.inf and 0 <= self.spread < math.inf):
            raise InputError("a hedge needs a positive level, and a spread that is not negative")
        if self.scalar is not None:
            require_choice("scalar plan", self.scalar, SCALARS)
            if self.spread:
                raise InputError("a scalar plan has no entry fee, so its hedge has no spread")
        if self.fee is not None or self.reserve is not None:
            self._check_fee()
        if self.newcomer is not None and not 0 < self.newcomer < math.inf:
            raise InputError("a hedge needs a positive multiple of the newcomer's values")

    def _check_fee(self) -> None:
        if not all(each is not None and 0 <= each < math.inf for each in (self.fee, self.reserve)):
            raise InputError(f"{VCG_FEE} needs a fee and a reserve, and neither can be negative")
        if (self.level, self.spread, self.scalar) != (1, 0, None):
            raise InputError(f"a hedge with a fee is {VCG_FEE}, and has no level, spread or scalar")

    @property
    def family(self) -> Family:
        return "scalar" if self.scalar else "ibpa" if self.fee is None else "fee"

    @property
    def scales_exact_menus(self) -> bool:
        """Whether its plan starts from the market's own revenue curves."""
        return self.family == "ibpa" and not self.spread and self.newcomer is None

    def __str__(self) -> str:
        if self.newcomer is not None:
            dearer = f"new names priced for {self.newcomer:.0%} of a newcomer's values"
            return f"{replace(self, newcomer=None)}, and with {dearer}"
        if self.fee is not None:
            fee = f"an entry fee of {self.fee:.0%} of expected surplus" if self.fee else "no fee"
            reserves = f"reserves at {self.reserve:.0%} of expected value"
            return f"{VCG_FEE} with {fee} and {reserves if self.reserve else 'no reserve'}"
        if self == Hedge():
            return "IBPA with the estimates taken as exact"
        values = f"values {self.level:.0%} of those estimated"
        if self.scalar:
            return f"{self.scalar} with reserves set for {values}"
        if not self.spread:
            return f"IBPA with prices set for {values}"
        return f"IBPA with entry fees set for {values}, give or take {self.spread:.0%}"


def hedged_plan(
    market: Market,
    hedge: Hedge,
    *,
    settings: CurveSettings | None = None,
    curves: Mapping[str, RevenueCurve] | None = None,
    billing: str | None = None,
    seed: int = 0,
    with_forecast: bool = True,
) -> Plan:
    """The plan for a given hedge, with no search. Its forecast is for the believed market.

    A hedge with a spread gets two-part tariffs, whatever the menu class of `settings`. One without
    scales the exact plan's prices, and uses the market's fitted `curves` as far as they go. They
    must have been fitted with `settings`. `with_forecast=False` saves simulating a forecast.
    """
    plan = _Fitter(market, settings or CurveSettings(), curves or {}, billing, seed).plan(hedge)
    if with_forecast and plan.forecast is None:  # which daily monitoring needs
        plan = replace(plan, forecast=simulated_forecast(market, plan, seed))
    return replace(plan, mechanism=IBPA_ROBUST)


def hedged_reserves(market: Market, tuned: Gsp, level: float) -> Gsp:
    """The `tuned` reserves times `level`, but none lowered past today's."""
    assert tuned.reserves is not None
    least = np.minimum(tuned.reserves, market.lowest_reserves * (market.contexts is None))
    return replace(tuned, reserves=np.maximum(level * tuned.reserves, least))


def fit_hedges(
    market: Market, hedges: Sequence[Hedge], settings: CurveSettings, seed: int
) -> list[Plan]:
    """A plan for each hedge, all from the same draws and exact curves."""
    fitter = _Fitter(market, settings, {}, None, seed)
    return [fitter.plan(hedge) for hedge in hedges]


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Makes plans for one market, and keeps what they share."""

    market: Market
    settings: CurveSettings
    fitted: Mapping[str, RevenueCurve]
    billing: str | None
    seed: int

    def plan(self, hedge: Hedge) -> Plan:
        if hedge.fee is not None and hedge.reserve is not None:
            terms = FeeTerms(hedge.fee, hedge.reserve)
            return fee_plans(self.market, [terms], self.billing, hedge.newcomer or 1.0)[0]
        if hedge.newcomer is not None:
            dearer = with_dearer_newcomer(self.market, hedge.newcomer)
            return replace(self, market=dearer, fitted={}).plan(replace(hedge, newcomer=None))
        if hedge.scalar:
            segments = self.market.segments
            disclosure = segments.full if hedge.scalar == OPT_SB_FD else segments.null
            lowered = with_values_times(self.market, hedge.level)
            return scalar_plan(lowered, disclosure, self.settings, self.seed)
        if hedge == Hedge():
            return build_plan(self.market, curves=self._exact_curves, billing=self.billing)
        if hedge.spread:
            ladders = [
                with_cautious_fees(t.problem, hedge.level, hedge.spread) for t in self._tasks
            ]
        else:
            options = [curve.nested for curve in self._exact_curves.values()]
            exact = best_ladders(self.market, options, self.settings.utility_weight)
            ladders = [
                discounted(task.problem, ladder, hedge.level)
                for task, ladder in zip(self._tasks, exact, strict=True)
            ]
        curves = {t.key: _as_curve(t, each) for t, each in zip(self._tasks, ladders, strict=True)}
        return build_plan(self.market, curves=curves, billing=self.billing)

    @cached_property
    def _tasks(self) -> list[CurveTask]:
        keys = needed_curves(self.market, "matched")
        return curve_tasks(self.market, self.settings, self.seed, keys)

    @cached_property
    def _exact_curves(self) -> dict[str, RevenueCurve]:
        return {task.key: self.fitted.get(task.key) or task.fit() for task in self._tasks}


def _as_curve(task: CurveTask, ladder: Ladder) -> RevenueCurve:
    """A curve that leaves the matched rule just this ladder to choose from."""
    problem = task.problem
    return RevenueCurve(
        ladder,
        nested=(ladder,),
        groups=problem.groups,
        caps=task.caps,
        settings=problem.settings,
        seed=problem.seed,
        fingerprint=task.fingerprint,
        convergence=[],
        seconds=0.0,
    )
