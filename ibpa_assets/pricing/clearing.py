"""The posted prices at which several kinds of buyer together demand no more than a cap.

The *clearing price* of a good is the multiplier on its cap. Each buyer is sold to for as long as
its weight times its marginal gain exceeds that price, which is found by bisection.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.pricing.demand import Demand, last_vertex

_PRECISION = 1e-4  # relative, of a clearing price. The cap is met exactly in any case.
_MOST_HALVINGS = 80  # ends the search for a clearing price of zero
_NEGLIGIBLE_MIX = 1e-6


class Buyers(NamedTuple):
    """The kinds of buyer that compete for some goods."""

    surplus_weights: np.ndarray  # [buyers] which of the hulls in `Demand` each one is sold along
    rows: np.ndarray  # [buyers, goods] its row of `Demand`
    masses: np.ndarray  # [buyers, goods] how much its demand counts toward the cap
    weights: np.ndarray  # [buyers] money per unit of its values: scale times quality


class Posted(NamedTuple):
    """Prices that meet a cap.

    Across an atom of demand no one price can. There the cap lies `mix` of the way from `prices` to
    the lower `loose_prices`. Elsewhere `mix` is zero.
    """

    clearing_prices: np.ndarray  # [goods]
    prices: np.ndarray  # [buyers, goods]
    loose_prices: np.ndarray  # [buyers, goods]
    mix: np.ndarray  # [buyers, goods]
    kinks: np.ndarray  # [goods, 2] the caps that the tabulated prices on either side would meet


def post_prices(demand: Demand, buyers: Buyers, cap: float) -> Posted:
    """Clear each good on its own."""
    size, goods = buyers.rows.shape
    prices, loose_prices, mix = np.zeros((3, size, goods))
    posted = Posted(np.zeros(goods), prices, loose_prices, mix, np.zeros((goods, 2)))
    _post_prices(demand, buyers, float(cap), posted, np.empty((3, size), np.int64))
    return posted


@lean_kernel
def _post_prices(
    demand: Demand, buyers: Buyers, cap: float, posted: Posted, workspace: np.ndarray
) -> None:
    """Fill `posted`. Where demand is smooth, a price between two tabulated ones meets the cap."""
    tight, loose, trial = workspace[0], workspace[1], workspace[2]
    for t in range(len(posted.clearing_prices)):
        posted.clearing_prices[t], mix = _clear(demand, buyers, t, cap, tight, loose, trial)
        for i in range(len(tight)):
            hull, row = buyers.surplus_weights[i], buyers.rows[i, t]
            tight_point = demand.vertices[hull, row, tight[i]]
            loose_point = demand.vertices[hull, row, loose[i]]
            price, loose_price = demand.prices[row, tight_point], demand.prices[row, loose_point]
            posted.kinks[t, 0] += buyers.masses[i, t] * demand.shares[row, tight_point]
            posted.kinks[t, 1] += buyers.masses[i, t] * demand.shares[row, loose_point]
            adjacent = tight_point > 0 and loose_point == tight_point + 1
            if adjacent and demand.smooth[row, loose_point]:
                price = loose_price = price + mix * (loose_price - price)
            elif loose_point != tight_point and mix > 1 - _NEGLIGIBLE_MIX:
                price = loose_price
            elif loose_point != tight_point and mix > _NEGLIGIBLE_MIX:
                posted.mix[i, t] = mix
            posted.prices[i, t], posted.loose_prices[i, t] = price, loose_price


@inlined
def _clear(
    demand: Demand,
    buyers: Buyers,
    good: int,
    cap: float,
    tight: np.ndarray,
    loose: np.ndarray,
    trial: np.ndarray,
) -> tuple[float, float]:
    """The least clearing price at which the buyers demand at most `cap` of one good.

    It leaves each buyer's hull vertex just above that price in `tight`, and just below it in
    `loose`. The second result is how far from the one to the other the cap lies.
    """
    low, high, tight_sold, loose_sold = 0.0, 0.0, 0.0, 0.0
    for i in range(len(tight)):
        hull, row = buyers.surplus_weights[i], buyers.rows[i, good]
        tight[i], loose[i] = 0, demand.sizes[hull, row] - 1
        share = demand.shares[row, demand.vertices[hull, row, loose[i]]]
        loose_sold += buyers.masses[i, good] * share
        high = max(high, buyers.weights[i] * demand.slopes[hull, row, 1] * (1 + 1e-9))
    if loose_sold <= cap:
        _copy(loose, tight)
        return 0.0, 0.0
    for _ in range(_MOST_HALVINGS):
        if high - low <= _PRECISION * high:
            break
        price, sold = (low + high) / 2, tight_sold
        for i in range(len(tight)):
            trial[i] = tight[i]
            if tight[i] < loose[i]:  # most buyers are settled after a few halvings
                hull, row = buyers.surplus_weights[i], buyers.rows[i, good]
                cost, vertices = price / buyers.weights[i], demand.vertices[hull, row]
                trial[i] = last_vertex(demand.slopes[hull, row], cost, tight[i], loose[i])
                added = (
                    demand.shares[row, vertices[trial[i]]] - demand.shares[row, vertices[tight[i]]]
                )
                sold += buyers.masses[i, good] * added
        if sold > cap:
            low, loose_sold = price, sold
            _copy(trial, loose)
        else:
            high, tight_sold = price, sold
            _copy(trial, tight)
    return high, (cap - tight_sold) / (loose_sold - tight_sold)


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]
