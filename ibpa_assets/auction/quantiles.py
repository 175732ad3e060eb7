"""The paper's quantile mapping: the first of a bidder's menus that serves it in a segment.

Testing a menu means adding up the bid's surplus over every segment. So most menus are ruled out
first, several at a time, by *screens*: tariffs that are at least as cheap as all of them.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Inventory
from ibpa_assets.auction.tariffs import Tariffs, best_option, listed_share
from ibpa_assets.core.compiled import inlined
from ibpa_assets.pricing.menus import NOT_FOR_SALE, Menus

_RUN = 8  # levels behind one screen
# A surplus added up in single precision is within this share of the true one, with room to spare.
_FLOAT32_TOLERANCE = np.float32(1e-4)
_ZERO, _ONE = np.float32(0), np.float32(1)


class Screens(NamedTuple):
    """A bid that a screen does not serve is served by none of its run of levels."""

    starts: np.ndarray  # [groups] the group's first screen
    fees: np.ndarray  # [screens]
    prices: np.ndarray  # [screens, segments]
    floors: np.ndarray  # [groups, segments] a value per impression below this is never served


def screens_for(tariffs: Tariffs) -> Screens:
    menus, groups = tariffs.menus, list(pairwise(tariffs.starts))
    runs = [np.arange(start, end, _RUN) for start, end in groups]
    first_rows = np.concatenate(runs)
    cheapest = np.minimum(menus.prices, menus.discount_prices)
    cheapest[menus.option_counts > 0] = 0  # a list of options is never ruled out
    floors = [cheapest[start:end].min(axis=0, initial=NOT_FOR_SALE) for start, end in groups]
    return Screens(
        starts=np.cumsum([0] + [len(run) for run in runs[:-1]]),
        fees=np.minimum.reduceat(menus.fees, first_rows) * (_ONE - _FLOAT32_TOLERANCE),
        prices=np.minimum.reduceat(cheapest, first_rows),
        floors=np.array(floors) * (_ONE - _FLOAT32_TOLERANCE),
    )


@inlined
def first_serving(
    tariffs: Tariffs,
    screens: Screens,
    group: int,
    values: np.ndarray,
    inventory: Inventory,
    segment: int,
    lottery: float,
) -> int:
    """The first of the group's rows that serves a bid's normalised `values`, or the end of them.

    One `lottery` draw settles the lotteries of every row.
    """
    run, end, screen = tariffs.starts[group], tariffs.starts[group + 1], screens.starts[group]
    while run < end:
        fee = screens.fees[screen]
        if values[segment] >= screens.prices[screen, segment] and (
            fee == 0 or _rough_surplus(screens.prices, screen, values, inventory) >= fee
        ):
            for row in range(run, min(run + _RUN, end)):
                if _share(tariffs.menus, row, values, inventory, segment) > lottery:
                    return row
        run, screen = run + _RUN, screen + 1
    return end


@inlined
def _share(menus: Menus, row: int, values: np.ndarray, inventory: Inventory, segment: int) -> float:
    """How much of one segment the bid buys from a menu."""
    if menus.option_counts[row]:
        option = best_option(menus, row, values, inventory.probabilities)
        return np.float64(menus.option_shares[row, option, segment]) if option >= 0 else 0.0
    fee = menus.fees[row]
    if fee == 0:
        return listed_share(menus, row, segment, values[segment])
    if values[segment] < menus.prices[row, segment]:
        return 0.0
    rough = _rough_surplus(menus.prices, row, values, inventory)
    if abs(rough - fee) > _FLOAT32_TOLERANCE * fee:
        return 1.0 if rough > fee else 0.0
    surplus = 0.0
    for t in range(len(values)):
        gap = np.float64(values[t]) - menus.prices[row, t]
        surplus += inventory.probabilities[t] * max(gap, 0.0)
    return 1.0 if surplus >= fee else 0.0


@inlined
def _rough_surplus(
    prices: np.ndarray, row: int, values: np.ndarray, inventory: Inventory
) -> np.float32:
    """The sum of p_t max(v_t - price_t, 0): the most that the bid would pay as an entry fee."""
    total = _ZERO
    for t in range(len(values)):
        gap = values[t] - prices[row, t]
        total += inventory.rough_probabilities[t] * (gap if gap > 0 else _ZERO)
    return total
