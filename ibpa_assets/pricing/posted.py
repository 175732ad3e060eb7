"""The two menus that scalar bids can reach: separate prices, and one price for the bundle.

They are what full and null disclosure allow (the paper's section "Single Advertiser: Price
Bundling"). Both are always candidates, so a curve never falls below either.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.streams import training_seed
from ibpa_assets.market.information import block_distributions
from ibpa_assets.pricing.clearing import Buyers, Posted, post_prices
from ibpa_assets.pricing.demand import tabulate_demand
from ibpa_assets.pricing.menus import NOT_FOR_SALE, additive_menus
from ibpa_assets.pricing.problem import Candidate, Problem


def clear_segments(
    problem: Problem, surplus_weights: np.ndarray, entry: np.ndarray, cap: float
) -> Posted:
    """The prices [groups, segments] that meet a cap.

    Args:
        surplus_weights: For each group, which hull of `problem.demand` it is sold along.
        entry: The share of each group's buyers who pay its fee. Shape [groups, segments].
    """
    rows, weights = problem.demand_rows, problem.groups.weights
    masses = problem.groups.shares[:, None] * entry
    if problem.matched:
        return post_prices(problem.demand, Buyers(surplus_weights, rows, masses, weights), cap)
    # Under one average cap, each pair of a group and a segment is a buyer of the same good.
    segments = rows.shape[1]
    pairs = Buyers(
        surplus_weights.repeat(segments),
        rows.reshape(-1, 1),
        (masses * problem.probabilities).reshape(-1, 1),
        weights.repeat(segments),
    )
    pooled = post_prices(problem.demand, pairs, cap)
    return pooled._replace(
        clearing_prices=pooled.clearing_prices.repeat(segments),
        prices=pooled.prices.reshape(rows.shape),
        loose_prices=pooled.loose_prices.reshape(rows.shape),
        mix=pooled.mix.reshape(rows.shape),
    )


def separate_prices(problem: Problem, caps: np.ndarray) -> list[Candidate]:
    """No entry fee: Myerson's prices in each segment, at each cap.

    Where a cap falls inside an atom the curve has a kink on either side. Those caps are added,
    unless they would more than double the work.
    """
    groups = len(problem.demand_rows)
    myerson, everyone_enters = np.zeros(groups, np.int64), np.ones(problem.demand_rows.shape)
    by_cap = {cap: clear_segments(problem, myerson, everyone_enters, cap) for cap in caps}
    kinks = [
        posted.kinks[posted.mix.any(axis=0)] if problem.matched else posted.kinks
        for posted in by_cap.values()
        if posted.mix.any()
    ]
    kink_caps = np.unique(np.concatenate([np.zeros((1, 2)), *kinks]).round(12))[1:]
    if len(kink_caps) <= len(caps):
        by_cap |= {cap: clear_segments(problem, myerson, everyone_enters, cap) for cap in kink_caps}
    candidates = []
    for cap, posted in sorted(by_cap.items()):
        menus = additive_menus(np.zeros(groups), posted.prices, posted.loose_prices, posted.mix)
        candidates.append(Candidate(cap, menus, posted.clearing_prices))
    return candidates


class BundleDemand:
    """Demand for all segments together, whose value is the sum of p_t v_t."""

    def __init__(self, problem: Problem) -> None:
        segments, settings, groups = problem.segments, problem.settings, problem.groups
        averaging, seed = segments.averaging(segments.null), training_seed(problem.seed)
        mean_values = [
            block_distributions(prior, averaging, settings.block_draws, seed)[0]
            for prior in problem.priors
        ]
        mean_click_effect = segments.probabilities @ segments.click_effects
        self._demand = tabulate_demand(
            mean_values,
            np.full(len(mean_values), mean_click_effect),
            np.array([settings.utility_weight]),
        )
        self._buyers = Buyers(
            np.zeros(len(groups.shares), np.int64),
            groups.priors.reshape(-1, 1),
            groups.shares.reshape(-1, 1),
            groups.weights,
        )
        self._shape = problem.demand_rows.shape

    def candidates(self, caps: np.ndarray) -> list[Candidate]:
        """The pure bundle at each cap, or on both sides of a cap that falls inside an atom.

        As an additive menu, it is an entry fee with every segment free.
        """
        by_fees: dict[bytes, Candidate] = {}
        for cap in caps:
            posted = post_prices(self._demand, self._buyers, cap)
            clearing_prices = posted.clearing_prices.repeat(self._shape[1])
            sides = [posted.prices, posted.loose_prices] if posted.mix.any() else [posted.prices]
            for fees in sides:
                closed = fees >= NOT_FOR_SALE
                prices = np.broadcast_to(np.where(closed, NOT_FOR_SALE, 0), self._shape)
                menus = additive_menus(np.where(closed, 0, fees)[:, 0], prices)
                by_fees.setdefault(fees.tobytes(), Candidate(cap, menus, clearing_prices))
        return list(by_fees.values())
