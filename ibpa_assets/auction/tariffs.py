"""Every advertiser's ladder of menus in one table, and what a bid does with a menu."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import value_row
from ibpa_assets.auction.ranking import times
from ibpa_assets.core.compiled import inlined
from ibpa_assets.market import Market
from ibpa_assets.pricing.groups import Groups
from ibpa_assets.pricing.ladder import Ladder
from ibpa_assets.pricing.menus import NOT_FOR_SALE, TIE_MARGIN, Menus, concatenate, take

_LARGEST_VALUE = NOT_FOR_SALE / 10  # so that no bid can buy what is not for sale


class Tariffs(NamedTuple):
    """Group g's menus are the rows `starts[g]` to `starts[g + 1]`, from tightest to loosest.

    A bid belongs to the first group from its advertiser's `first_groups` whose ceiling its scale
    times quality does not pass. Its score is a row's slope: as it stands if the groups are `pooled`
    into a population, and otherwise times its scale and quality.
    """

    menus: Menus
    slopes: np.ndarray  # [rows] marginal revenue
    caps: np.ndarray  # [rows] the quantile at which the row's level ends
    starts: np.ndarray  # [groups + 1]
    ceilings: np.ndarray  # [groups]
    mass_starts: np.ndarray  # [groups] where the group's levels start in `masses`
    masses: np.ndarray  # [levels, segments] `Ladder.served`
    first_groups: np.ndarray  # [advertisers]
    scales: np.ndarray  # [advertisers]
    pooled: bool


class Purchase(NamedTuple):
    """The shares x_t that a bid takes from a menu."""

    share: float  # x_t of the segment on sale
    payment: float  # mu: expected, per impression of any segment
    volume: float  # lambda: the sum of p_t x_t
    value: float  # the sum of p_t x_t v_t


def tariffs_by_prior(market: Market, ladders: Sequence[Ladder], utility_weight: float) -> Tariffs:
    """A ladder for each of the market's priors."""
    starts = np.cumsum([0] + [len(ladder.q) for ladder in ladders])
    return Tariffs(
        menus=concatenate([ladder.menus for ladder in ladders]),
        slopes=np.concatenate([ladder.slopes(utility_weight) for ladder in ladders]),
        caps=np.concatenate([ladder.q for ladder in ladders]),
        starts=starts,
        ceilings=np.full(len(ladders), np.inf),
        mass_starts=starts[:-1].copy(),
        masses=np.concatenate([ladder.served for ladder in ladders]),
        first_groups=market.prior_index,
        scales=market.scales,
        pooled=False,
    )


def pooled_tariffs(
    market: Market, ladder: Ladder, groups: Groups, utility_weight: float
) -> Tariffs:
    """One ladder for the whole population, with a menu for each group at each level."""
    size, levels = len(groups.shares), len(ladder.q)
    rows_by_group = np.arange(levels * size).reshape(levels, size).T.ravel()
    return Tariffs(
        menus=take(ladder.menus, rows_by_group),
        slopes=np.tile(ladder.slopes(utility_weight), size),
        caps=np.tile(ladder.q, size),
        starts=np.arange(size + 1) * levels,
        ceilings=groups.ceilings,
        mass_starts=np.zeros(size, np.int64),
        masses=np.ascontiguousarray(ladder.served),
        first_groups=np.searchsorted(groups.priors, market.prior_index),
        scales=market.scales,
        pooled=True,
    )


@inlined
def group_of(tariffs: Tariffs, advertiser: int, quality: float) -> int:
    """The group whose menus a bid with this quality score is offered."""
    group, weight = tariffs.first_groups[advertiser], times(tariffs.scales[advertiser], quality)
    while weight > tariffs.ceilings[group]:
        group += 1
    return group


@inlined
def rows_of(tariffs: Tariffs, advertiser: int, quality: float) -> tuple[int, int]:
    """The range of rows that holds the menus for a bid with this quality score."""
    group = group_of(tariffs, advertiser, quality)
    return tariffs.starts[group], tariffs.starts[group + 1]


@inlined
def score_weight(tariffs: Tariffs, advertiser: int, quality: float) -> float:
    """What turns a row's slope into the bid's score."""
    return 1.0 if tariffs.pooled else times(tariffs.scales[advertiser], quality)


@inlined
def normalised(value: float, click_effect: float, shrink: float) -> float:
    """One value of `normalise`, where `shrink` is 1 over the scale."""
    return np.float64(np.float32(min(value * click_effect * shrink, _LARGEST_VALUE)))


@inlined
def normalise(
    values: np.ndarray, bid: int, click_effects: np.ndarray, scale: float, result: np.ndarray
) -> None:
    """A bid in the menus' units: per impression and per unit of scale.

    It is rounded as the draws were that measured the menus, so that a bid on the edge of a price or
    fee falls on the same side.
    """
    row, shrink = value_row(values, bid), 1 / scale
    for t in range(len(result)):
        result[t] = normalised(values[row, t], click_effects[t], shrink)


@inlined
def best_option(menus: Menus, row: int, values: np.ndarray, probabilities: np.ndarray) -> int:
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
def listed_share(menus: Menus, row: int, segment: int, value: float) -> float:
    """What a row without a fee sells: all at its price, or a share at its discount."""
    if value >= menus.prices[row, segment]:
        return 1.0
    return menus.discount_shares[row, segment] * (value >= menus.discount_prices[row, segment])


@inlined
def purchase(
    menus: Menus, row: int, values: np.ndarray, probabilities: np.ndarray, segment: int
) -> Purchase:
    """What a bid with these normalised `values` [segments] chooses from a menu."""
    if menus.option_counts[row]:
        return _purchase_of_option(menus, row, values, probabilities, segment)
    paid, volume, worth = 0.0, 0.0, 0.0
    for t in range(len(values)):
        price, chance = np.float64(menus.prices[row, t]), probabilities[t]
        bought = chance if values[t] >= price else 0.0
        paid += bought * price
        volume += bought
        worth += bought * values[t]
    fee = np.float64(menus.fees[row])
    if fee > 0:
        if worth - paid < fee:
            return Purchase(0.0, 0.0, 0.0, 0.0)
        share = 1.0 if values[segment] >= menus.prices[row, segment] else 0.0
        return Purchase(share, paid + fee, volume, worth)
    # A discounted share is bought at the discount, also by those who pay in full for the rest.
    for t in range(len(values)):
        price, low = np.float64(menus.prices[row, t]), np.float64(menus.discount_prices[row, t])
        part = probabilities[t] * menus.discount_shares[row, t]
        at_discount = part if values[t] >= low else 0.0
        counted_in_full = part if values[t] >= price else 0.0
        paid += at_discount * low - counted_in_full * price
        volume = volume + at_discount - counted_in_full
        worth += (at_discount - counted_in_full) * values[t]
    return Purchase(listed_share(menus, row, segment, values[segment]), paid, volume, worth)


@inlined
def _purchase_of_option(
    menus: Menus, row: int, values: np.ndarray, probabilities: np.ndarray, segment: int
) -> Purchase:
    option, volume, worth = best_option(menus, row, values, probabilities), 0.0, 0.0
    if option < 0:
        return Purchase(0.0, 0.0, 0.0, 0.0)
    for t in range(len(values)):
        volume += probabilities[t] * menus.option_shares[row, option, t]
        worth += probabilities[t] * menus.option_shares[row, option, t] * values[t]
    share = np.float64(menus.option_shares[row, option, segment])
    return Purchase(share, np.float64(menus.option_prices[row, option]), volume, worth)


@inlined
def unit_price(proportional: bool, value: float, bought: Purchase) -> float:
    """The price of one impression, such that the purchase's payment is collected on average.

    Flat billing is the paper's mu / lambda. Proportional billing charges the same share of the
    bid's `value` in every segment, so it never exceeds the bid.
    """
    if proportional:
        return value * min(bought.payment / bought.value, 1.0)
    return bought.payment / bought.volume
