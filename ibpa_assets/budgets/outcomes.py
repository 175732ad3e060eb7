"""What each mechanism earns, and what advertisers get, as more of today's spend is capped."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.mechanisms import GSP_FD, today_name
from ibpa_assets.budgets.cases import (
    AUTOBIDDING_SHARE,
    CAPPED_SHARES,
    GIVEN,
    NO_RESERVES,
    UNCAPPED,
    autobidding_case,
    capped_case,
    has_given_budgets,
    stressed_case,
)
from ibpa_assets.budgets.equilibrium import Equilibrium, Pacing
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.paced import Ledger, cells_per_auction
from ibpa_assets.budgets.result import BudgetOutcome, BudgetOutcomes
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market

# By default a sample holds about this many numbers, so that its cost is the same in any market.
_USUAL_CELLS, _MOST_USUAL = 3_000_000, 30_000
_GIVEN_EFFORT = 4  # times as many auctions for the user's own budgets
_FEWEST_AUCTIONS = 100


class Totals(NamedTuple):
    """Per auction, over all advertisers."""

    revenue: float
    value: float
    clicks: float

    @classmethod
    def of(cls, ledger: Ledger) -> Totals:
        return cls(ledger.revenue, float(ledger.value.sum()), float(ledger.clicks.sum()))


class _CaseGroup(NamedTuple):
    """Budget cases that share a market, a sample, and the mechanism whose spend sets limits."""

    market: Market
    auctions: int
    budget_cases: Mapping[str, Budgets]
    logged: str
    is_believed: bool = True


class _Solved(NamedTuple):
    """One mechanism in one group of budget cases."""

    unpaced: Ledger
    equilibria: Mapping[str, Equilibrium]


def usual_auctions(market: Market) -> int:
    return int(np.clip(_USUAL_CELLS / cells_per_auction(market), _FEWEST_AUCTIONS, _MOST_USUAL))


def budgets_of(market: Market, seed: int) -> Budgets | None:
    """The market's own budgets and return targets, if it has any."""
    if not market.has_budgets:
        return None
    return Pacing(market, _GIVEN_EFFORT * usual_auctions(market), seed).stated_budgets()


def auctions_beside(market: Market, compared: int, full_effort: bool) -> int:
    """For a run that compares mechanisms on `compared` auctions: never more for given budgets."""
    most = max(compared // _GIVEN_EFFORT, _FEWEST_AUCTIONS)
    return most if full_effort else min(most, usual_auctions(market))


def budget_outcomes(
    market: Market,
    mechanisms: Mapping[str, Mechanism] | Plan,
    *,
    capped_shares: Sequence[float] = CAPPED_SHARES,
    autobidding_share: float = AUTOBIDDING_SHARE,
    auctions: int | None = None,
    budgets: Budgets | None = None,
    stressed: Mapping[str, Market] | None = None,
    unpaced: Mapping[str, Totals] | None = None,
    logged: str | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> BudgetOutcomes:
    """What mechanisms earn once advertisers pace their bids, against today's auction.

    If the market has budgets or return targets, they are the scenario "given". Today's auction is
    added to the mechanisms, as it stands and with no reserves.

    Args:
        mechanisms: Plans made for this market, by name, or one plan.
        capped_shares: A scenario for each, in which that share of every advertiser's business is
            capped at what it spends there today.
        autobidding_share: A scenario in which that share is left to autobidders, whose targets are
            today's returns. 0 leaves it out.
        auctions: How many to simulate. The scenario "given" has four times as many.
        budgets: In place of the market's own.
        stressed: Markets of the same advertisers, by name, in which to try the given budgets too.
        unpaced: Each mechanism's results without budgets in a larger simulation, if there is one.
            They correct the sampling error of the advertisers that no limit binds.
        logged: The mechanism that the logged bids were paced for, if it is not today's auction.
    """
    auctions = usual_auctions(market) if auctions is None else auctions
    if auctions < _FEWEST_AUCTIONS:
        raise InputError(f"pacing needs at least {_FEWEST_AUCTIONS} auctions")
    if not all(0 < share <= 1 for share in (*capped_shares, autobidding_share or 1)):
        raise InputError("each share of spend must be above 0 and at most 1")
    today = today_name(market)
    named = _with_today(
        market, {"plan": mechanisms} if isinstance(mechanisms, Plan) else mechanisms
    )
    capped = {capped_case(s): Budgets.at_todays_spend(market, s) for s in capped_shares}
    if autobidding_share:
        targets = Budgets.at_todays_return(market, autobidding_share)
        capped[autobidding_case(autobidding_share)] = targets
    groups = [_CaseGroup(market, auctions, capped, today)]
    logged = logged or today
    if budgets is None and market.has_budgets:
        budgets = Pacing(market, _GIVEN_EFFORT * auctions, seed, named[logged]).stated_budgets()
    if budgets is not None:
        groups.append(_CaseGroup(market, _GIVEN_EFFORT * auctions, {GIVEN: budgets}, logged))
        for name, moved in (stressed or {}).items():
            budget_cases = {stressed_case(name): budgets}
            groups.append(_CaseGroup(moved, auctions, budget_cases, logged, is_believed=False))

    pairs = [(group, name) for group in groups for name in named]
    tasks = [
        partial(_solve, group, named[name], named[group.logged], seed) for group, name in pairs
    ]
    results = iter(list(run_tasks(tasks, "Pacing budgets")))
    outcomes: list[BudgetOutcome] = []
    for group in groups:
        solved = {name: next(results) for name in named}
        precise = (unpaced or {}) if group.is_believed else {}
        uncapped = [UNCAPPED] if group is groups[0] else []
        for budget_case in [*uncapped, *group.budget_cases]:
            outcomes += _outcomes(group, budget_case, solved, today, precise)
    return BudgetOutcomes(tuple(outcomes), today)


def _with_today(market: Market, mechanisms: Mapping[str, Mechanism]) -> dict[str, Mechanism]:
    name = today_name(market)
    if (today := mechanisms.get(name)) is None:
        stands_in = name == GSP_FD
        today = Gsp.optimised(market, market.segments.full) if stands_in else Gsp.logged(market)
    named = {name: today, **mechanisms}
    if isinstance(today, Gsp):
        named[NO_RESERVES] = replace(today, reserves=np.zeros(len(market.segments)))
    return named


def _solve(group: _CaseGroup, mechanism: Mechanism, logged: Mechanism, seed: int) -> _Solved:
    pacing = Pacing(group.market, group.auctions, seed, logged)
    equilibria = {
        name: pacing.solve(mechanism, budgets) for name, budgets in group.budget_cases.items()
    }
    return _Solved(pacing.samples[-1].ledger(mechanism), equilibria)


def _outcomes(
    group: _CaseGroup,
    budget_case: str,
    solved: Mapping[str, _Solved],
    today: str,
    precise: Mapping[str, Totals],
) -> list[BudgetOutcome]:
    """The rows of one budget case. Budgets set from logged spend move with its sampling error."""
    budgets, todays_ledger = group.budget_cases.get(budget_case), solved[today].unpaced
    scale = np.ones(len(Totals._fields))
    if group.logged in precise and (budgets is None or budgets.logged_spend is not None):
        in_sample = np.array(Totals.of(solved[group.logged].unpaced))
        scale = np.divide(precise[group.logged], in_sample, scale, where=in_sample > 0)
    totals = {
        name: _corrected(solved[name], budget_case, precise.get(name), scale) for name in solved
    }
    outcomes = []
    for name, result in totals.items():
        changes: list[float | None] = [None] * len(Totals._fields)
        if result and (baseline := totals[today]):
            changes = [
                new / old - 1 if old > 0 else None
                for new, old in zip(result, baseline, strict=True)
            ]
        uplift, value_change, clicks_change = changes
        revenue = result.revenue if result else None
        outcome = BudgetOutcome(
            budget_case, name, revenue, uplift, clicks_change, value_change, 0.0
        )
        if budgets is not None:
            equilibrium = solved[name].equilibria[budget_case]
            is_given = has_given_budgets(budget_case)
            outcome = outcome._replace(
                capped_share=_bound_share(equilibrium, todays_ledger)
                if is_given
                else budgets.coverage,
                converged=equilibrium.converged,
                rounds=equilibrium.rounds,
                missed_share=equilibrium.missed_share,
                start_gap=equilibrium.gap,
            )
        outcomes.append(outcome)
    return outcomes


def _corrected(
    solved: _Solved, budget_case: str, precise: Totals | None, scale: np.ndarray
) -> Totals | None:
    """Paced totals, with the unpaced ones as a control variate. None without an equilibrium.

        scale * paced + free share * (precise - scale * unpaced)

    The free share is that of spend which no limit binds. So limits that never bind give exactly the
    precise result, and limits that all bind give the sample's.
    """
    equilibrium = solved.equilibria.get(budget_case)
    if equilibrium and not equilibrium.converged:
        return None
    totals = scale * Totals.of(equilibrium.ledger if equilibrium else solved.unpaced)
    if precise:
        bound = _bound_share(equilibrium, solved.unpaced) if equilibrium else 0.0
        totals += (1 - bound) * (np.array(precise) - scale * Totals.of(solved.unpaced))
    return Totals(*np.maximum(totals, 0).tolist())


def _bound_share(equilibrium: Equilibrium, ledger: Ledger) -> float:
    """The share of the ledger's revenue that comes from bids held at a limit in the equilibrium."""
    bound = ledger.spend[:-1][equilibrium.is_bound[equilibrium.pools]].sum()
    return float(equilibrium.paced.coverage * bound / ledger.revenue) if ledger.revenue else 0.0
