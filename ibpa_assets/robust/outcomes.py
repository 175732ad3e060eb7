"""What fixed mechanisms earn in each stress, against today's auction on the same draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.auction.batch import Auctions, Inventory, Mechanism
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.auction.mechanisms import GSP_FD, today_name
from ibpa_assets.auction.random_numbers import new_key
from ibpa_assets.auction.tally import Tally, tally_auctions
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.robust.new_names import chosen_names
from ibpa_assets.robust.stressed_markets import NAMES, READING, Stress

_FORECAST_BIDS = 1_000_000  # the forecast's standard error is then about 0.3%
_NAMING_SHARE = 3  # advertisers choose their names on one auction for this many that are scored


class StressOutcomes(NamedTuple):
    """Arrays of shape [stresses, mechanisms]. Money is per auction.

    `uplift` is revenue over that of today's auction in the same stress, less 1. It and its
    standard error are NaN where today's auction earns nothing.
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
) -> StressOutcomes:
    """Run mechanisms that were made for `market` in each stress, on the same random numbers."""
    believed = replace(market, readings={})
    tasks = [
        partial(_run_stress, believed, stress, mechanisms, today, sampling) for stress in stresses
    ]
    by_stress = list(run_tasks(tasks, "Stressing plans"))
    return StressOutcomes(*map(np.array, zip(*by_stress, strict=True)))


def simulated_forecast(market: Market, mechanism: Mechanism, seed: int) -> Forecast:
    """Revenue and advertiser utility per auction in the market itself."""
    sampler, rng = AuctionSampler(market), generator(seed, Stream.HEDGING)
    size = round(_FORECAST_BIDS / max(market.bidder_counts.mean, 1))
    revenue, utility, inventory = 0.0, 0.0, Inventory.of(market)
    for auctions in sampler.series(size, rng):
        tally = tally_auctions(inventory, auctions, mechanism.run(auctions))
        revenue, utility = revenue + float(tally.spend.sum()), utility + float(tally.utility.sum())
    return Forecast(revenue / size, utility / size)


class _Moments(NamedTuple):
    """Sums or means over auctions, for each mechanism. `product` is its revenue times today's."""

    revenue: np.ndarray
    square: np.ndarray
    product: np.ndarray
    utility: np.ndarray


def _run_stress(
    market: Market,
    stress: Stress,
    mechanisms: Sequence[Mechanism],
    today: Gsp,
    sampling: Sampling,
) -> StressOutcomes:
    """One stress's row of outcomes.

    A reading explains the same logs as the believed market, so there today's auction earns what it
    does in the believed market. Another position auction earns that, plus what it gains over
    today's when the reading's bidders play both.
    """
    is_reading = stress.kind == READING
    sampler, places = AuctionSampler(stress.market), _places(stress.market, market)
    believed_sampler = AuctionSampler(market) if is_reading else sampler
    inventory, size = Inventory.of(market), sampling.auctions

    def run(mechanism: Mechanism, auctions: Auctions) -> Tally[np.ndarray]:
        return tally_auctions(inventory, auctions, mechanism.run(auctions))

    sums = _Moments(*np.zeros((len(_Moments._fields), len(mechanisms))))
    today_sum, today_squares = 0.0, 0.0
    key = new_key(generator(sampling.seed, sampling.stream))
    names = None
    if stress.kind == NAMES:
        trial = sampler.numbered(key, size, min(size // _NAMING_SHARE, sampler.batch_size))
        names = [chosen_names(market, mechanism, trial) for mechanism in mechanisms]
    for first in range(0, size, sampler.batch_size):
        count = min(sampler.batch_size, size - first)
        auctions = sampler.numbered(key, first, count)
        auctions = auctions._replace(advertisers=places[auctions.advertisers])
        if is_reading:
            baseline = run(today, believed_sampler.numbered(key, first, count)).spend
            gap = baseline - run(_as_played(today, stress.market), auctions).spend
        else:
            baseline = run(today, auctions).spend
        today_sum += baseline.sum()
        today_squares += _dot(baseline, baseline)
        for m, mechanism in enumerate(mechanisms):
            if is_reading and isinstance(mechanism, Gsp):
                tally = run(_as_played(mechanism, stress.market), auctions)
                revenue = tally.spend + gap
            else:
                bidding = auctions.advertisers if names is None else names[m][auctions.advertisers]
                tally = run(mechanism, auctions._replace(advertisers=bidding))
                revenue = tally.spend
            sums.revenue[m] += revenue.sum()
            sums.square[m] += _dot(revenue, revenue)
            sums.product[m] += _dot(revenue, baseline)
            sums.utility[m] += tally.utility.sum()
    means = _Moments(*(total / size for total in sums))
    return _summary(means, today_sum / size, today_squares / size, size)


def _summary(means: _Moments, today: float, today_square: float, auctions: int) -> StressOutcomes:
    """The ratio's variance is that of r - ratio * today, over today's mean squared."""
    revenue, utility = means.revenue, means.utility
    if today <= 0:
        undefined = np.full(len(revenue), np.nan)
        return StressOutcomes(revenue, utility, undefined, undefined)
    ratio = revenue / today
    variance = np.maximum(means.square - 2 * ratio * means.product + ratio**2 * today_square, 0)
    return StressOutcomes(revenue, utility, ratio - 1, np.sqrt(variance / auctions) / today)


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    """Not by BLAS, whose idle threads would spin through the simulation between calls."""
    return float(np.einsum("i,i", left, right))


def _as_played(auction: Gsp, reading: Market) -> Gsp:
    return replace(auction, equilibrium=reading.equilibrium or auction.equilibrium)


def _places(stressed: Market, market: Market) -> np.ndarray:
    """The index that `market` has for each stressed advertiser, or else its newcomer."""
    index = market.advertiser_index
    strangers = [a.name for a in stressed.advertisers if a.name not in index]
    if strangers and not market.newcomer:
        raise InputError(f"the market has neither the advertiser {strangers[0]!r} nor a newcomer")
    return np.array([index.get(a.name, len(index)) for a in stressed.advertisers])
