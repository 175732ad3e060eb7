"""Pacing equilibria: each limited advertiser scales its bids until it just keeps to its limit.

The notion is from Conitzer, Kroer, Sodomka and Stier-Moses, "Multiplicative Pacing Equilibria in
Auction Markets". No advertiser overspends, and none is paced while it is under its limit.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.budgets.limits import LEAST_MULTIPLIER, Budgets, Limits, limits_of
from ibpa_assets.budgets.paced import Ledger, Paced, Sample, Sampler
from ibpa_assets.budgets.pools import pool_advertisers
from ibpa_assets.budgets.search import Gains, Search, search
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market

_SMALLEST_SAMPLE, _GROWTH = 1_000, 6  # auctions, and how many times larger each next sample is
_FIRST_ROUNDS, _MIDDLE_ROUNDS, _LAST_ROUNDS = 150, 3, 150
# Among a thousand pools, every round knocks a few small ones just out of tolerance. Where a round
# must draw its auctions again, chasing those last few would double the cost.
_STRAY_SHARE = 0.01
_START_BELOW, _START_ABOVE = 0.4, 2.0  # times the unpaced bid
_WIDE_BUDGET = 2.0  # one with this many times its unpaced spend starts both searches unpaced


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The end of a search. It is an answer only if `converged`.

    Attributes:
        paced: The mechanism with each advertiser's multiplier, ready to simulate.
        ledger: Spend, value and clicks of each pool in the largest sample.
        pools: Each advertiser's pool. Those with few wins share one. Shape [advertisers].
        is_bound: Whether each pool is held at a limit.
        rounds: Passes over the largest sample.
        missed_share: How far bound pools are from their limits, over or under, as a share of them.
        gap: How far revenue differs between the equilibria reached from high bids and from low
            bids, as a share of the larger. The one that earns less is followed. None if unpaced
            bids already keep to every limit, or if one of the two searches failed.
    """

    paced: Paced
    ledger: Ledger
    pools: np.ndarray
    is_bound: np.ndarray
    converged: bool
    rounds: int
    missed_share: float
    gap: float | None


class Pacing:
    """Finds equilibria in one market, all on the same auctions.

    A search does most of its rounds on a small sample, and then moves to ever larger ones, up to
    `auctions`. `logged` is the mechanism that the logs came from, by default today's auction. The
    auctions are drawn from the market, unless a `sampler` has them.
    """

    def __init__(
        self,
        market: Market,
        auctions: int,
        seed: int = 0,
        logged: Mechanism | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        sizes = [auctions]
        while sizes[-1] // _GROWTH >= _SMALLEST_SAMPLE:
            sizes.append(sizes[-1] // _GROWTH)
        sampler = sampler or AuctionSampler(market)
        self.market = market
        self.samples = [Sample(market, sampler, size, seed) for size in reversed(sizes)]
        self._logged = logged or Gsp.logged(market)
        self._logged_ledgers: dict[tuple[int, float], Ledger] = {}

    def stated_budgets(self) -> Budgets:
        """The market's own. If it came from logs, they are set against its simulated spend."""
        budgets = Budgets.stated_in(self.market)
        if not self.market.is_estimated:
            return budgets
        today = self.logged_ledger(self.samples[-1], 1.0)
        return budgets.against_logs(today.spend[:-1], np.sqrt(today.variance[:-1]))

    def solve(self, mechanism: Mechanism, budgets: Budgets) -> Equilibrium:
        stage, *larger = (_Stage(self, mechanism, budgets, sample) for sample in self.samples)
        result, gap = stage.search_from_both_ends()
        for next_stage in larger:
            most_rounds = _LAST_ROUNDS if next_stage is larger[-1] else _MIDDLE_ROUNDS
            stage, result = next_stage, next_stage.search_on_from(stage, result, most_rounds)
        attempt = result.attempt
        return Equilibrium(
            paced=stage.paced(attempt.multipliers),
            ledger=attempt.ledger,
            pools=stage.pools,
            is_bound=attempt.is_bound | (stage.limits.budgets == 0),
            converged=result.converged,
            rounds=result.rounds,
            missed_share=attempt.missed_share,
            gap=gap,
        )

    def logged_ledger(self, sample: Sample, coverage: float) -> Ledger:
        """What the logged mechanism makes of unscaled bids."""
        key = sample.auctions, coverage
        if key not in self._logged_ledgers:
            self._logged_ledgers[key] = sample.ledger(self._logged, coverage)
        return self._logged_ledgers[key]

    def beside_logged(self, sample: Sample, paced: Paced) -> Ledger:
        """The ledger of `paced`. The logged one is taken in the same pass, if it is not known."""
        key = sample.auctions, paced.coverage
        if key in self._logged_ledgers:
            return sample.ledger(paced, paced.coverage)
        ledger, self._logged_ledgers[key] = sample.ledgers([paced, self._logged], paced.coverage)
        return ledger


class _Stage:
    """One mechanism and one set of budgets in one sample, with the pools that its size allows."""

    def __init__(
        self, pacing: Pacing, mechanism: Mechanism, budgets: Budgets, sample: Sample
    ) -> None:
        self._pacing, self._mechanism, self._sample = pacing, mechanism, sample
        self._budgets, self._coverage = budgets, budgets.coverage
        self.pools = pool_advertisers(pacing.market, budgets, sample.auctions)

    @cached_property
    def limits(self) -> Limits:
        against_logs = self._budgets.logged_spend is not None
        today = self._pacing.logged_ledger(self._sample, self._coverage) if against_logs else None
        return limits_of(self._budgets, self.pools, today)

    def paced(self, multipliers: np.ndarray) -> Paced:
        multipliers = np.where(multipliers > LEAST_MULTIPLIER, multipliers, 0.0)
        return Paced(self._mechanism, multipliers[self.pools], self._coverage)

    def search_from_both_ends(self) -> tuple[Search, float | None]:
        """The search that ends with less revenue, and the gap in revenue between the two."""
        pools = len(self.limits.budgets)
        unpaced = self._search(np.ones(pools), Gains.first(pools), most_rounds=1)
        if unpaced.converged:
            return unpaced, None
        is_near_budget = self.limits.budgets < _WIDE_BUDGET * unpaced.attempt.spend
        may_bind = unpaced.attempt.is_bound | is_near_budget
        starts = (
            np.minimum(np.where(may_bind, multiplier, 1.0), self.limits.ceilings)
            for multiplier in (_START_ABOVE, _START_BELOW)
        )
        ends = [self._search(start, unpaced.gains, _FIRST_ROUNDS) for start in starts]
        ends.sort(key=lambda end: (not end.converged, end.attempt.ledger.revenue))
        if not all(end.converged for end in ends):
            return ends[0], None
        lower, upper = (end.attempt.ledger.revenue for end in ends)
        return ends[0], 1 - lower / upper if upper else 0.0

    def search_on_from(self, smaller: _Stage, result: Search, most_rounds: int) -> Search:
        """Start where a smaller sample's search ended, averaging over this sample's pools."""

        def averaged(by_pool: np.ndarray) -> np.ndarray:
            totals = np.bincount(self.pools, np.log2(by_pool)[smaller.pools])
            return np.exp2(totals / np.bincount(self.pools))

        gains = Gains(averaged(result.gains.relative), result.gains.common)
        return self._search(averaged(result.attempt.multipliers), gains, most_rounds)

    def _search(self, start: np.ndarray, gains: Gains, most_rounds: int) -> Search:
        first = self._pacing.beside_logged(self._sample, self.paced(start))

        def ledger_at(multipliers: np.ndarray) -> Ledger:
            if np.array_equal(multipliers, start):
                return first.pooled(self.pools)
            return self._sample.ledger(self.paced(multipliers), self._coverage).pooled(self.pools)

        stray_share = 0.0 if self._sample.fits_in_memory else _STRAY_SHARE
        return search(ledger_at, self.limits, start, gains, most_rounds, stray_share)


def pace(
    market: Market,
    mechanisms: Mapping[str, Mechanism],
    auctions: int,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    budgets: Budgets | None = None,
) -> dict[str, Mechanism]:
    """Each mechanism at its equilibrium under `budgets`, or else the market's own if it has any.

    Raises:
        InputError: If an equilibrium is not found, since the mechanism then has no revenue to give.
    """
    if budgets is None and not market.has_budgets:
        return dict(mechanisms)
    tasks = [partial(_solve, market, m, budgets, auctions, seed) for m in mechanisms.values()]
    equilibria = dict(zip(mechanisms, run_tasks(tasks, "Pacing budgets"), strict=True))
    if failed := [name for name, equilibrium in equilibria.items() if not equilibrium.converged]:
        raise InputError(
            f"no pacing equilibrium was found under {', '.join(failed)}",
            "Simulate more auctions, or give values a spread: fixed values make spend jump.",
        )
    return {name: equilibrium.paced for name, equilibrium in equilibria.items()}


def _solve(
    market: Market, mechanism: Mechanism, budgets: Budgets | None, auctions: int, seed: int
) -> Equilibrium:
    pacing = Pacing(market, auctions, seed)
    return pacing.solve(mechanism, budgets or pacing.stated_budgets())
