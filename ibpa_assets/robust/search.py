"""Trying every candidate hedge, of plans and of reserves, in the same scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.outcomes import budgets_of, usual_auctions
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.robust.candidates import (
    EXACT,
    MOST_FACTOR_FOR_MENUS,
    NO_FEE,
    RESERVE_LEVELS,
    for_paced_bids,
    hedges_to_try,
    with_dearer_names,
)
from ibpa_assets.robust.choice import HedgeChoice, Trial, best_trial, contenders, least_costly
from ibpa_assets.robust.hedging import Hedge, fit_hedges, hedged_reserves
from ibpa_assets.robust.joint import JOINT, joint_stresses, open_stresses
from ibpa_assets.robust.lying import lying_in
from ibpa_assets.robust.outcomes import Sampling, StressOutcomes, stress_outcomes, todays_auction
from ibpa_assets.robust.stressed_markets import (
    AS_ESTIMATED,
    NEW_NAMES,
    NEWCOMERS,
    Stress,
    doubt_width,
    stresses_for_plans,
    value_factor_ends,
)

# Candidates are only ranked, and these lose about 1% of revenue to the full settings.
_SEARCH_EFFORT = {"levels": 16, "draws": 2048, "scoring_draws": 4096, "bands": 6}
SEARCH_AUCTIONS = 8_000  # in each stress: uplifts then have standard errors of about a point
_MOST_BIDS = 260_000  # in each stress, so that a long roster costs no more than a crowd
# Every candidate runs on this many auctions first. Their costs then differ from the final ones by
# less than the error.
_FIRST_AUCTIONS, _FIRST_ERROR = 1_000, 0.06
_NEARLY_BEST = 0.05  # of revenue
_JOINT, _JOINT_WHEN_PACED = 10, 6
_PACING_COST = 4  # a search for an equilibrium gets this many times fewer auctions than usual
_ESTIMATE_WEIGHT = 2.0  # on regret with values as estimated, which are likelier than any extreme
_WORTH_DEARER_NAMES = 0.01  # the share of revenue that higher prices for new names must save


def choose_hedge(
    market: Market,
    *,
    doubt: float = 1.0,
    settings: CurveSettings | None = None,
    equilibrium: str | None = None,
    utility_floor: float | None = None,
    auctions: int = SEARCH_AUCTIONS,
    only_fees: bool = False,
    failed_audit: bool = False,
    budgets: Budgets | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> HedgeChoice:
    """Try hedged menus, scalar plans and `VCG-fee` in scenarios within the doubt.

    `best_trial` picks among them. If it picks menus, what lying would cost under those is taken
    off every menu, and it picks again. The best is then tried with higher prices for new names,
    which large advertisers could take.

    Args:
        doubt: Widens (above 1) or narrows the scenarios. It is multiplied by `market.doubt`.
        settings: Their weight on utility counts in the regret. A weight or a floor rules out the
            scalar plans, which maximise revenue alone.
        equilibrium: How today's bidders play, if not as the market says.
        utility_floor: The least advertiser welfare per auction, with values as estimated. The
            exact plan is taken to meet it, through the weight in `settings`.
        auctions: The most to simulate in each scenario.
        only_fees: Whether to try `VCG-fee` alone.
        failed_audit: Whether the best menus failed the audit, so that none are to be tried.
        budgets: In place of the market's own. With any, candidates are scored after pacing.
    """
    width, settings = doubt_width(market, doubt), settings or CurveSettings()
    search = _Search(market, doubt, equilibrium, auctions, budgets, seed, run_tasks)
    level_varies, is_paced = market.unknown_level > MOST_FACTOR_FOR_MENUS, bool(search.limits)
    menus = not (level_varies or failed_audit)
    weighs_utility = bool(settings.utility_weight or utility_floor)
    hedges = hedges_to_try(market, width, weighs_utility, only_fees, menus, seed)
    if is_paced and not weighs_utility:
        hedges = for_paced_bids(hedges)
    fit = partial(_fit_coarsely, market, settings=settings, seed=seed, run_tasks=run_tasks)
    fitted = fit(hedges)
    plans = dict(zip(hedges, fitted, strict=True))
    outcomes = search.outcomes(fitted) if weighs_utility else search.race(hedges, fitted)
    allowed = outcomes.utility[0] >= (utility_floor or -np.inf)
    allowed |= [hedge in (EXACT, NO_FEE) for hedge in hedges]
    hedges = [hedge for hedge, is_allowed in zip(hedges, allowed, strict=True) if is_allowed]
    outcomes = StressOutcomes(*(array[:, allowed] for array in outcomes))

    best = best_trial(trials := search.trials(hedges, outcomes, settings.utility_weight))
    if best.hedge.family == "ibpa" and len(hedges) > 1:
        outcomes = search.after_lying(plans[best.hedge], hedges, outcomes)
        best = best_trial(trials := search.trials(hedges, outcomes, settings.utility_weight))

    rows = [row for row, each in enumerate(search.stresses) if each.name in (NEWCOMERS, NEW_NAMES)]
    if rows and len(hedges) > 1:
        # A newcomer's prices are tried in these stresses. In the rest its outcomes are kept.
        chosen, dearer = hedges.index(best.hedge), with_dearer_names(best.hedge, width)
        columns = [*range(len(hedges)), *[chosen] * len(dearer)]
        outcomes = StressOutcomes(*(array[:, columns] for array in outcomes))
        for whole, part in zip(outcomes, search.outcomes(fit(dearer), rows), strict=True):
            whole[rows, len(hedges) :] = part
        trials = search.trials(hedges + dearer, outcomes, settings.utility_weight)
        best = trials[_best_for_new_names(outcomes.revenue[rows].min(axis=0), chosen, len(hedges))]
    return HedgeChoice(best, trials, width, level_varies, failed_audit, is_paced)


def choose_reserve_level(
    market: Market,
    tuned: Gsp,
    *,
    doubt: float = 1.0,
    equilibrium: str | None = None,
    auctions: int = SEARCH_AUCTIONS,
    budgets: Budgets | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> float:
    """What to multiply `tuned` reserves by, from the same scenarios and rule as a plan's hedge."""
    search = _Search(market, doubt, equilibrium, auctions, budgets, seed, run_tasks)
    width = doubt_width(market, doubt)
    levels = dict.fromkeys(round(x ** (1 if search.limits else width), 4) for x in RESERVE_LEVELS)
    if len(levels) == 1:
        return 1.0
    outcomes = search.outcomes([hedged_reserves(market, tuned, level) for level in levels])
    return least_costly(search.trials([Hedge(level) for level in levels], outcomes)).hedge.level


@dataclass(frozen=True, eq=False)
class _Search:
    """The scenarios and the draws on which candidates are ranked. No test of a plan uses them."""

    market: Market
    doubt: float
    equilibrium: str | None
    auctions: int
    budgets: Budgets | None
    seed: int
    run_tasks: RunTasks

    @cached_property
    def limits(self) -> Budgets | None:
        return self.budgets or budgets_of(self.market, self.seed)

    @cached_property
    def stresses(self) -> list[Stress]:
        """The estimate, the far corner of what the logs leave open, and errors together.

        Without pacing there is time also for the value factors at either end, and for new names.
        """
        market, width = self.market, doubt_width(self.market, self.doubt)
        estimate, *corners = open_stresses(market)
        count, rng = (
            _JOINT_WHEN_PACED if self.limits else _JOINT,
            generator(self.seed, Stream.HEDGING, 0),
        )
        stresses = [estimate, *corners[-1:] * (width >= 1)]
        stresses += joint_stresses(market, self.doubt, count, rng)
        if self.limits:
            return stresses
        return stresses + [
            each
            for each in stresses_for_plans(market, self.doubt)
            if each.name != AS_ESTIMATED
            and (
                each.value_factor in value_factor_ends(width) or each.name in (NEWCOMERS, NEW_NAMES)
            )
        ]

    @cached_property
    def _today(self) -> Gsp:
        return todays_auction(self.market, self.equilibrium, self.seed)

    @cached_property
    def _size(self) -> int:
        """The auctions in each stress."""
        most = min(SEARCH_AUCTIONS, int(_MOST_BIDS / self.market.bidder_counts.mean))
        if self.limits:
            most = min(most, usual_auctions(self.market) // _PACING_COST)
        return min(self.auctions, most)

    def outcomes(
        self,
        mechanisms: Sequence[Mechanism],
        rows: Sequence[int] | None = None,
        *,
        auctions: int | None = None,
        wanted: np.ndarray | None = None,
    ) -> StressOutcomes:
        """In these `rows` of the stresses, or in all."""
        sampling = Sampling(auctions or self._size, self.seed, Stream.HEDGING)
        stresses = self.stresses if rows is None else [self.stresses[row] for row in rows]
        tried = self.market, stresses, mechanisms, self._today
        return stress_outcomes(*tried, sampling, self.run_tasks, self.limits, wanted)

    def race(self, hedges: Sequence[Hedge], plans: Sequence[Plan]) -> StressOutcomes:
        """All run on the first few auctions, and only those that can still matter on the rest.

        Those are the `contenders`, and in each stress any that could earn most there, since regrets
        are measured from it. The others keep their ratio to those in the first auctions.
        """
        if self.limits or self._size < 2 * _FIRST_AUCTIONS:
            return self.outcomes(plans)
        first = self.outcomes(plans, auctions=_FIRST_AUCTIONS)
        could_win = contenders(self.trials(hedges, first), _FIRST_ERROR)
        could_lead = first.revenue >= (1 - _NEARLY_BEST) * first.revenue.max(axis=1, keepdims=True)
        wanted = could_lead | [hedge in could_win for hedge in hedges]
        final = self.outcomes(plans, wanted=wanted)

        def in_step(early: np.ndarray, late: np.ndarray) -> np.ndarray:
            before, after = (x.sum(axis=1, keepdims=True, where=wanted) for x in (early, late))
            return early * np.divide(after, before, out=np.ones_like(after), where=before > 0)

        rough = first._replace(
            revenue=in_step(first.revenue, final.revenue),
            uplift=in_step(1 + first.uplift, 1 + final.uplift) - 1,
        )
        return StressOutcomes(*np.where(wanted, final, rough))

    def after_lying(
        self, menus: Plan, hedges: Sequence[Hedge], outcomes: StressOutcomes
    ) -> StressOutcomes:
        """With all menus losing, in each joint stress, the share that lying costs these ones."""
        rows = [row for row, each in enumerate(self.stresses) if each.kind == JOINT]
        lying = lying_in([self.stresses[row] for row in rows], menus, self.seed, self.run_tasks)
        losses = np.zeros(len(self.stresses))
        losses[rows] = [each.loss for each in lying]
        kept = 1 - np.outer(losses, [hedge.family == "ibpa" for hedge in hedges])
        uplift = (1 + outcomes.uplift) * kept - 1
        return outcomes._replace(revenue=outcomes.revenue * kept, uplift=uplift)

    def trials(
        self, hedges: Sequence[Hedge], outcomes: StressOutcomes, utility_weight: float = 0.0
    ) -> tuple[Trial, ...]:
        gains = outcomes.revenue + utility_weight * outcomes.utility
        best = gains.max(axis=1, keepdims=True)
        regrets = np.divide(best - gains, best, out=np.zeros_like(gains), where=best > 0)
        regrets[0] *= _ESTIMATE_WEIGHT
        # No plan can lose to an auction that earns nothing.
        uplifts = np.where(np.isnan(outcomes.uplift), np.inf, outcomes.uplift)
        worst = uplifts.argmin(axis=0)
        today_earns = np.isfinite(uplifts[:, 0])
        return tuple(
            Trial(
                hedge,
                uplift=float(uplifts[0, h]),
                worst_uplift=float(uplifts[worst[h], h]),
                worst_scenario=self.stresses[worst[h]].name,
                largest_regret=float(regrets[:, h].max()),
                uplifts=tuple(uplifts[today_earns, h].tolist()),
            )
            for h, hedge in enumerate(hedges)
        )


def _best_for_new_names(least_revenues: np.ndarray, chosen: int, first_dearer: int) -> int:
    """The chosen candidate, or one of its dearer forms that earns clearly more at its least."""
    for candidate in range(first_dearer, len(least_revenues)):
        if least_revenues[candidate] > (1 + _WORTH_DEARER_NAMES) * least_revenues[chosen]:
            chosen = candidate
    return chosen


def _fit_coarsely(
    market: Market, hedges: list[Hedge], settings: CurveSettings, seed: int, run_tasks: RunTasks
) -> list[Plan]:
    """A task for each run of hedges with one spread, within which the draws are shared."""
    effort: dict[str, Any] = {
        name: min(getattr(settings, name), most) for name, most in _SEARCH_EFFORT.items()
    }
    believed = replace(market, readings={})
    coarse = replace(settings, menus="additive", solver="gradient", refinements=0, **effort)
    tasks = [
        partial(fit_hedges, believed, list(run), coarse, seed)
        for _, run in groupby(hedges, key=lambda hedge: hedge.spread)
    ]
    return [plan for plans in run_tasks(tasks, "Fitting hedges") for plan in plans]
