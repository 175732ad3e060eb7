"""Every advertiser's ladder of menus in one table, and what a bid does with a menu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.ranking import times
from ibpa_assets.compiled import inlined
from ibpa_assets.market import Market
from ibpa_assets.pricing.groups import Groups
from ibpa_assets.pricing.ladder import Ladder
from ibpa_assets.pricing.menus import NOT_FOR_SALE, TIE_MARGIN, Menus, concatenate, take

_LARGEST = NOT_FOR_SALE / 10
_SCREEN = 8  # levels that one test can rule out together


class Tariffs(NamedTuple):
    """Group g's menus are the rows `starts[g]` to `starts[g + 1]`, from tightest to loosest.

    A bid belongs to the first group from its advertiser's `first_groups` whose ceiling its scale
    times quality does not pass. Its score is a row's slope: as it stands if the groups are `pooled`
    into a population, and otherwise times its scale and quality.
    """

    menus: Menus
    slopes: np.ndarray  # [rows]
    caps: np.ndarray  # [rows]
    starts: np.ndarray  # [groups + 1]
    ceilings: np.ndarray  # [groups]
    mass_starts: np.ndarray  # [groups] where the group's levels start in `masses`
    masses: np.ndarray  # [levels, segments] `Ladder.served`
    first_groups: np.ndarray  # [advertisers]
    scales: np.ndarray  # [advertisers]
    pooled: bool


class Screens(NamedTuple):
    """For each run of levels, a tariff at least as cheap as all of them."""

    starts: np.ndarray  # [groups]
    fees: np.ndarray
    prices: np.ndarray


def own_tariffs(market: Market, ladders: Sequence[Ladder], utility_weight: float) -> Tariffs:
    """A ladder for each of the market's priors."""
    starts = np.cumsum([0] + [len(ladder.q) for ladder in ladders])
    return Tariffs(
        concatenate([ladder.menus for ladder in ladders]),
        np.concatenate([ladder.slopes(utility_weight) for ladder in ladders]),
        np.concatenate([ladder.q for ladder in ladders]),
        starts,
        np.full(len(ladders), np.inf),
        starts[:-1].copy(),
        np.concatenate([ladder.served for ladder in ladders]),
        market.prior_index,
        market.scales,
        False,
    )


def pooled_tariffs(
    market: Market, ladder: Ladder, groups: Groups, utility_weight: float
) -> Tariffs:
    """One ladder for the whole population, with a menu for each group at each level."""
    size, levels = len(groups.shares), len(ladder.q)
    return Tariffs(
        take(ladder.menus, np.arange(levels * size).reshape(levels, size).T.ravel()),
        np.tile(ladder.slopes(utility_weight), size),
        np.tile(ladder.q, size),
        np.arange(size + 1) * levels,
        groups.ceilings,
        np.zeros(size, np.int64),
        np.ascontiguousarray(ladder.served),
        np.searchsorted(groups.priors, market.prior_index),
        market.scales,
        True,
    )


def screens_for(tariffs: Tariffs) -> Screens:
    menus, starts = tariffs.menus, tariffs.starts
    runs = [np.arange(a, b, _SCREEN) for a, b in zip(starts, starts[1:], strict=False)]
    firsts = np.concatenate(runs)
    cheapest = np.minimum(menus.prices, menus.discount_prices)
    cheapest[menus.option_counts > 0] = 0
    return Screens(
        np.cumsum([0] + [len(run) for run in runs[:-1]]),
        np.minimum.reduceat(menus.fees, firsts).astype(float) * (1 - 1e-9),
        np.minimum.reduceat(cheapest, firsts),
    )


@inlined
def group_of(tariffs: Tariffs, advertiser: int, quality: float) -> int:
    group, weight = tariffs.first_groups[advertiser], times(tariffs.scales[advertiser], quality)
    while weight > tariffs.ceilings[group]:
        group += 1
    return group


@inlined
def score_weight(tariffs: Tariffs, advertiser: int, quality: float) -> float:
    return 1.0 if tariffs.pooled else times(tariffs.scales[advertiser], quality)


@inlined
def normalise(
    values: np.ndarray, bid: int, click_effects: np.ndarray, scale: float, out: np.ndarray
) -> None:
    """A bid in the menus' units: per impression and per unit of scale.

    It is rounded as the draws were that measured the menus, so that a bid on the edge of a price or
    fee falls on the same side.
    """
    shrink = 1 / scale
    for t in range(len(out)):
        out[t] = np.float32(min(values[bid, t] * click_effects[t] * shrink, _LARGEST))


@inlined
def _surplus(prices: np.ndarray, row: int, values: np.ndarray, probabilities: np.ndarray) -> float:
    total = 0.0
    for t in range(len(values)):
        gap = values[t] - prices[row, t]
        total += probabilities[t] * (gap if gap > 0 else 0.0)
    return total


@inlined
def _best_option(menus: Menus, row: int, values: np.ndarray, probabilities: np.ndarray) -> int:
    """The option that leaves the most, or -1 if none leaves anything."""
    chosen, best = -1, 0.0
    for option in range(menus.option_counts[row]):
        gain = -np.float64(menus.option_prices[row, option])
        for t in range(len(values)):
            gain += probabilities[t] * menus.option_shares[row, option, t] * values[t]
        if gain > best + TIE_MARGIN * menus.option_prices[row, option]:
            chosen, best = option, gain
    return chosen


@inlined
def _listed_share(menus: Menus, row: int, segment: int, value: float) -> float:
    if value >= menus.prices[row, segment]:
        return 1.0
    return menus.discount_shares[row, segment] * (value >= menus.discount_prices[row, segment])


@inlined
def share_of(
    menus: Menus, row: int, values: np.ndarray, probabilities: np.ndarray, segment: int
) -> float:
    """How much of one segment the bid buys from a menu."""
    if menus.option_counts[row]:
        option = _best_option(menus, row, values, probabilities)
        return np.float64(menus.option_shares[row, option, segment]) if option >= 0 else 0.0
    fee = menus.fees[row]
    if fee == 0:
        return _listed_share(menus, row, segment, values[segment])
    if values[segment] < menus.prices[row, segment]:
        return 0.0
    return 1.0 if _surplus(menus.prices, row, values, probabilities) >= fee else 0.0


@inlined
def purchase(
    menus: Menus, row: int, values: np.ndarray, probabilities: np.ndarray, segment: int
) -> tuple[float, float, float, float]:
    """The bid's share of one segment; and over all segments its payment, volume and value."""
    paid, volume, worth = 0.0, 0.0, 0.0
    if menus.option_counts[row]:
        option = _best_option(menus, row, values, probabilities)
        if option < 0:
            return 0.0, 0.0, 0.0, 0.0
        for t in range(len(values)):
            volume += probabilities[t] * menus.option_shares[row, option, t]
            worth += probabilities[t] * menus.option_shares[row, option, t] * values[t]
        share = np.float64(menus.option_shares[row, option, segment])
        return share, np.float64(menus.option_prices[row, option]), volume, worth
    fee = np.float64(menus.fees[row])
    for t in range(len(values)):
        price, chance = np.float64(menus.prices[row, t]), probabilities[t]
        bought = chance if values[t] >= price else 0.0
        paid, volume, worth = paid + bought * price, volume + bought, worth + bought * values[t]
    if fee > 0:
        if worth - paid < fee:
            return 0.0, 0.0, 0.0, 0.0
        return (
            1.0 if values[segment] >= menus.prices[row, segment] else 0.0,
            paid + fee,
            volume,
            worth,
        )
    for t in range(len(values)):
        price, low = np.float64(menus.prices[row, t]), np.float64(menus.discount_prices[row, t])
        part = probabilities[t] * menus.discount_shares[row, t]
        cheap, full = part if values[t] >= low else 0.0, part if values[t] >= price else 0.0
        paid += cheap * low - full * price
        volume, worth = volume + cheap - full, worth + (cheap - full) * values[t]
    return _listed_share(menus, row, segment, values[segment]), paid, volume, worth


@inlined
def unit_price(proportional: bool, value: float, paid: float, volume: float, worth: float) -> float:
    """The price of one impression that collects `paid` in expectation over segments."""
    return value * min(paid / worth, 1.0) if proportional else paid / volume


@inlined
def first_serving(
    tariffs: Tariffs,
    screens: Screens,
    group: int,
    values: np.ndarray,
    probabilities: np.ndarray,
    segment: int,
    lottery: float,
) -> int:
    """The first of the group's rows that serves the bid in this segment, or the end of them."""
    row, end, screen = tariffs.starts[group], tariffs.starts[group + 1], screens.starts[group]
    while row < end:
        fee = screens.fees[screen]
        if values[segment] >= screens.prices[screen, segment] and (
            fee == 0 or _surplus(screens.prices, screen, values, probabilities) >= fee
        ):
            for near in range(row, min(row + _SCREEN, end)):
                if share_of(tariffs.menus, near, values, probabilities, segment) > lottery:
                    return near
        row, screen = row + _SCREEN, screen + 1
    return end
