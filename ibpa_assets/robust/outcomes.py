"""What fixed mechanisms earn in each stress, against today's auction on the same draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Auctions, Inventory, Mechanism, Outcomes
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.auction.mechanisms import GSP_FD, today_name
from ibpa_assets.auction.plan_parts import played_as
from ibpa_assets.auction.random_numbers import new_key
from ibpa_assets.auction.tally import tally_auctions
from ibpa_assets.budgets.equilibrium import Pacing
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.robust.changes import new_name
from ibpa_assets.robust.new_names import chosen_names
from ibpa_assets.robust.stressed_markets import Stress

_FORECAST_BIDS = 1_000_000  # the forecast's standard error is then about 0.3%
_NAMING_SHARE = 3  # advertisers choose their names on one auction for this many that are scored


class StressOutcomes(NamedTuple):
    """Arrays of shape [stresses, mechanisms]. Money is per auction.

    `uplift` is revenue over that of today's auction in the same stress, less 1. It is NaN where
    today's auction earns nothing. Its standard error is NaN there too, and after pacing.
    """

    revenue: np.ndarray
    utility: np.ndarray
    uplift: np.ndarray
    uplift_se: np.ndarray


class Sampling(NamedTuple):
    """How many auctions to draw in each stress, and from which random numbers."""

    auctions: int
    seed: int
    stream: Stream

    @property
    def key(self) -> int:
        return new_key(generator(self.seed, self.stream))


def todays_auction(market: Market, equilibrium: str | None, seed: int) -> Gsp:
    """The logged auction, or GSP with the best single reserve where a market describes none."""
    if today_name(market) == GSP_FD:
        return Gsp.optimised(market, market.segments.full, equilibrium, seed=seed)
    return Gsp.logged(market, equilibrium)


def stress_outcomes(
    market: Market,
    stresses: Sequence[Stress],
    mechanisms: Sequence[Mechanism],
    today: Gsp,
    sampling: Sampling,
    run_tasks: RunTasks = run_serially,
    budgets: Budgets | None = None,
    wanted: np.ndarray | None = None,
) -> StressOutcomes:
    """Run mechanisms that were made for `market` in each stress, on the same random numbers.

    With `budgets`, each runs in its own pacing equilibrium there, as today's auction does. Outside
    any mask `wanted` [stresses, mechanisms], nothing is run and the outcomes are NaN.
    """
    believed = replace(market, readings={})
    readings = dict.fromkeys(stress.reading for stress in stresses if stress.reading)
    played = {
        each: _in_reading(believed, each, [today, *mechanisms], sampling) for each in readings
    }
    run = _unpaced if budgets is None else partial(_paced, budgets=budgets)
    wanted = np.ones((len(stresses), len(mechanisms)), bool) if wanted is None else wanted
    tasks = []
    for stress, chosen in zip(stresses, wanted, strict=True):
        everyone = played[stress.reading] if stress.reading else [today, *mechanisms]
        tasks.append(
            partial(run, believed, stress, [*compress(everyone, [True, *chosen])], sampling)
        )
    outcomes = np.full((len(StressOutcomes._fields), *wanted.shape), np.nan)
    for row, result in enumerate(run_tasks(tasks, "Stressing plans")):
        outcomes[:, row, wanted[row]] = result
    return StressOutcomes(*outcomes)


def simulated_forecast(market: Market, mechanism: Mechanism, seed: int) -> Forecast:
    """Revenue and advertiser utility per auction in the market itself."""
    size = round(_FORECAST_BIDS / max(market.bidder_counts.mean, 1))
    means = _moments(market, [mechanism], Sampling(size, seed, Stream.HEDGING))
    return Forecast(float(means.revenue[0]), float(means.utility[0]))


def _in_reading(
    market: Market, reading: Market, mechanisms: list[Mechanism], sampling: Sampling
) -> list[Mechanism]:
    """The mechanisms, of which the first is today's auction, as the reading's bidders play them.

    A reading explains the same logs as the believed market. So the prices of every position auction
    are scaled by the factor at which today's earns there what it does in the believed market.
    """

    def played(mechanism: Mechanism, factor: float) -> Mechanism:
        if isinstance(mechanism, Gsp):
            equilibrium = reading.equilibrium or mechanism.equilibrium
            return replace(
                mechanism, equilibrium=equilibrium, price_factor=factor * mechanism.price_factor
            )
        if isinstance(mechanism, Plan) and (routing := mechanism.contexts):
            equilibrium = reading.equilibrium or routing.equilibrium
            return played_as(mechanism, equilibrium, factor * routing.price_factor)
        return mechanism

    logged = _moments(market, mechanisms[:1], sampling).revenue[0]
    as_read = _moments(reading, [played(mechanisms[0], 1.0)], sampling).revenue[0]
    return [played(each, logged / as_read if as_read else 1.0) for each in mechanisms]


class _Moments(NamedTuple):
    """Means over auctions, for each mechanism. `product` is its revenue times the first one's."""

    revenue: np.ndarray
    square: np.ndarray
    product: np.ndarray
    utility: np.ndarray


def _moments(market: Market, mechanisms: Sequence[Mechanism], sampling: Sampling) -> _Moments:
    sampler, inventory, size = AuctionSampler(market), Inventory.of(market), sampling.auctions
    sums = _Moments(*np.zeros((len(_Moments._fields), len(mechanisms))))
    for auctions in sampler.series(size, generator(sampling.seed, sampling.stream)):
        tallies = [tally_auctions(inventory, auctions, each.run(auctions)) for each in mechanisms]
        for m, tally in enumerate(tallies):
            sums.revenue[m] += tally.spend.sum()
            sums.square[m] += _dot(tally.spend, tally.spend)
            sums.product[m] += _dot(tally.spend, tallies[0].spend)
            sums.utility[m] += tally.utility.sum()
    return _Moments(*(total / size for total in sums))


def _unpaced(
    market: Market, stress: Stress, mechanisms: Sequence[Mechanism], sampling: Sampling
) -> StressOutcomes:
    """One stress's row of outcomes. The first mechanism is today's auction, and has no column.

    The ratio's variance is that of r - ratio * today, over today's mean squared.
    """
    means = _moments(stress.market, _as_bid_in(market, stress, mechanisms, sampling), sampling)
    today = means.revenue[0] or np.nan
    ratio = means.revenue / today
    variance = np.maximum(means.square - 2 * ratio * means.product + ratio**2 * means.square[0], 0)
    error = np.sqrt(variance / sampling.auctions) / today
    return StressOutcomes(means.revenue[1:], means.utility[1:], ratio[1:] - 1, error[1:])


def _paced(
    market: Market,
    stress: Stress,
    mechanisms: Sequence[Mechanism],
    sampling: Sampling,
    budgets: Budgets,
) -> StressOutcomes:
    """The same in pacing equilibria. Where none is found, what the search still missed is lost."""
    mechanisms = _as_bid_in(market, stress, mechanisms, sampling)
    index = market.advertiser_index | {new_name(n): a for n, a in market.advertiser_index.items()}
    own = budgets.of_advertisers([index[each.name] for each in stress.market.advertisers])
    pacing = Pacing(stress.market, sampling.auctions, sampling.key, mechanisms[0])
    found = [pacing.solve(mechanism, own) for mechanism in mechanisms]
    kept = [1.0 if each.converged else max(1 - each.missed_share, 0.0) for each in found]
    revenue = np.array([each.ledger.revenue for each in found]) * kept
    utility = np.array([each.ledger.value.sum() for each in found]) - revenue
    uplift = revenue[1:] / (revenue[0] or np.nan) - 1
    return StressOutcomes(revenue[1:], utility[1:], uplift, np.full(len(uplift), np.nan))


@dataclass(frozen=True, eq=False)
class _Relabelled:
    """`mechanism`, to which advertiser a is known as `places[a]`."""

    mechanism: Mechanism
    places: np.ndarray

    def run(self, auctions: Auctions) -> Outcomes:
        return self.mechanism.run(auctions._replace(advertisers=self.places[auctions.advertisers]))


def _as_bid_in(
    market: Market, stress: Stress, mechanisms: Sequence[Mechanism], sampling: Sampling
) -> list[Mechanism]:
    """Mechanisms that know the advertisers of `market`, on those of the stress."""
    places = _places(stress.market, market)
    if not stress.renames:
        return [_Relabelled(mechanism, places) for mechanism in mechanisms]
    sampler = AuctionSampler(stress.market)
    size = min(sampling.auctions // _NAMING_SHARE, sampler.batch_size)
    trial = sampler.numbered(sampling.key, sampling.auctions, size)
    trial = trial._replace(advertisers=places[trial.advertisers])
    return [_Relabelled(each, chosen_names(market, each, trial)[places]) for each in mechanisms]


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    """Not by BLAS, whose idle threads would spin through the simulation between calls."""
    return float(np.einsum("i,i", left, right))


def _places(stressed: Market, market: Market) -> np.ndarray:
    """The index that `market` has for each stressed advertiser, or else its newcomer."""
    index = market.advertiser_index
    strangers = [a.name for a in stressed.advertisers if a.name not in index]
    if strangers and not market.newcomer:
        raise InputError(f"the market has neither the advertiser {strangers[0]!r} nor a newcomer")
    return np.array([index.get(a.name, len(index)) for a in stressed.advertisers])
