"""The two menus that scalar bids can reach: separate prices, and one price for the bundle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.compiled import kernel
from ibpa_assets.market.information import block_distributions
from ibpa_assets.pricing.demand import Demand, clear, tabulate_demand
from ibpa_assets.pricing.menus import NOT_FOR_SALE, additive_menus
from ibpa_assets.pricing.problem import Candidate, Problem


class Posted(NamedTuple):
    """Prices [groups, segments] that meet a cap. Across an atom, no one price can: there the cap
    lies `mix` of the way from `prices` to `loose_prices`, and elsewhere `mix` is zero."""

    clearing_prices: np.ndarray  # [segments]
    prices: np.ndarray
    loose_prices: np.ndarray
    mix: np.ndarray
    kinks: np.ndarray  # [segments, 2] the caps that the tight and the loose prices meet


@kernel
def post_prices(
    demand: Demand,
    hulls: np.ndarray,
    rows: np.ndarray,
    masses: np.ndarray,
    weights: np.ndarray,
    cap: float,
) -> Posted:
    """Clear each column of the [buyers, goods] arrays `rows` and `masses` on its own."""
    buyers, goods = rows.shape
    prices, loose, mix = np.zeros((3, buyers, goods))
    clearing_prices, kinks = np.zeros(goods), np.zeros((goods, 2))
    for t in range(goods):
        found = clear(demand, hulls, rows[:, t].copy(), masses[:, t].copy(), weights, cap)
        clearing_prices[t] = found.price
        for i in range(buyers):
            row, a, b = rows[i, t], found.tight[i], found.loose[i]
            prices[i, t], loose[i, t] = demand.prices[row, a], demand.prices[row, b]
            kinks[t, 0] += masses[i, t] * demand.shares[row, a]
            kinks[t, 1] += masses[i, t] * demand.shares[row, b]
            if a > 0 and b == a + 1 and demand.smooth[row, b]:
                prices[i, t] += found.mix * (loose[i, t] - prices[i, t])
                loose[i, t] = prices[i, t]
            elif b != a and found.mix > 1 - 1e-6:
                prices[i, t] = loose[i, t]
            elif b != a and found.mix > 1e-6:
                mix[i, t] = found.mix
    return Posted(clearing_prices, prices, loose, mix, kinks)


def clear_segments(problem: Problem, hulls: np.ndarray, entry: np.ndarray, cap: float) -> Posted:
    """Segment prices when group g uses hull `hulls[g]` and `entry[g, t]` of its buyers enter."""
    rows, weights = problem.demand_rows, problem.groups.weights
    masses = problem.groups.shares[:, None] * entry
    if problem.matched:
        return post_prices(problem.demand, hulls, rows, masses, weights, cap)
    size = rows.shape[1]
    pooled = (masses * problem.probabilities).reshape(-1, 1)
    found = post_prices(
        problem.demand, hulls.repeat(size), rows.reshape(-1, 1), pooled, weights.repeat(size), cap
    )
    prices, loose, mix = (part.reshape(rows.shape) for part in found[1:4])
    return Posted(found.clearing_prices.repeat(size), prices, loose, mix, found.kinks)


def separate_prices(problem: Problem, caps: np.ndarray) -> list[Candidate]:
    """No entry fee: Myerson's prices in each segment. Caps at a few kinks are added."""
    hulls = np.zeros(len(problem.demand_rows), np.int64)
    entry = np.ones(problem.demand_rows.shape)
    posted = {cap: clear_segments(problem, hulls, entry, cap) for cap in caps}
    kinks = [p.kinks[p.mix.any(axis=0)] if problem.matched else p.kinks for p in posted.values()]
    rough = [k for k, p in zip(kinks, posted.values(), strict=True) if p.mix.any()]
    extra = np.unique(np.concatenate([np.zeros((1, 2)), *rough]).round(12))[1:]
    if len(extra) <= len(caps):
        posted |= {cap: clear_segments(problem, hulls, entry, cap) for cap in extra}
    return [
        Candidate(cap, additive_menus(np.zeros(len(hulls)), *p[1:4]), p.clearing_prices)
        for cap, p in sorted(posted.items())
    ]


class BundleDemand:
    """Demand for all segments together."""

    def __init__(self, problem: Problem) -> None:
        segments, settings = problem.segments, problem.settings
        averaging = segments.averaging(segments.null)
        size = settings.block_draws
        self._problem = problem
        self._demand = tabulate_demand(
            [block_distributions(p, averaging, size, 2 * problem.seed)[0] for p in problem.priors],
            np.full(len(problem.priors), segments.probabilities @ segments.click_effects),
            np.array([settings.utility_weight]),
        )

    def candidates(self, caps: np.ndarray) -> list[Candidate]:
        """The pure bundle at each cap, or on both sides of a cap that falls inside an atom."""
        groups, shape = self._problem.groups, self._problem.demand_rows.shape
        found: dict[bytes, Candidate] = {}
        for cap in caps:
            posted = post_prices(
                self._demand,
                np.zeros(shape[0], np.int64),
                groups.priors.reshape(-1, 1),
                groups.shares.reshape(-1, 1),
                groups.weights,
                cap,
            )
            for fees in (posted.prices, posted.loose_prices)[: 1 + int(posted.mix.any())]:
                closed = fees >= NOT_FOR_SALE
                prices = np.broadcast_to(np.where(closed, NOT_FOR_SALE, 0), shape)
                menus = additive_menus(np.where(closed, 0, fees)[:, 0], prices)
                candidate = Candidate(cap, menus, posted.clearing_prices.repeat(shape[1]))
                found.setdefault(fees.tobytes(), candidate)
        return list(found.values())
