"""The exact optimal BIC revenue of a small discrete market, by linear programming.

It shares nothing with the product's solvers. The variables are each type's interim allocation in
each segment and its payment. Border's theorem says which allocations an auction can deliver: no
set of types gets more than the slots that its members could fill.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.stats import binom

from tests.markets import support


def optimal_revenue(market):
    """For a population with one bidder count, or a roster of identical advertisers."""
    (bidders,), segments = market.bidder_counts.values, market.segments
    advertisers = market.advertisers if market.bidders else market.advertisers[:1]
    worth, mass, kind = [], [], []
    for i, advertiser in enumerate(advertisers):
        values, chances = support(advertiser.prior)
        unit = advertiser.scale * advertiser.quality * segments.click_effects
        worth += list(values * unit * segments.probabilities)
        mass += list(chances * (market.shares[i] if market.bidders else 1))
        kind += [i] * len(chances)
    worth, mass = np.array(worth), np.array(mass)
    types, size = worth.shape

    def utility(own, report):
        row = np.zeros((types, size + 1))
        row[report] = np.append(worth[own], -1)
        return row.ravel()

    rows = [-utility(i, i) for i in range(types)]
    pairs = [(i, j) for i in range(types) for j in range(types) if i != j and kind[i] == kind[j]]
    rows += [utility(i, j) - utility(i, i) for i, j in pairs]
    limits = [0.0] * len(rows)
    objective = np.column_stack([0 * worth, -bidders * mass]).ravel()
    ranks, bounds = np.arange(len(market.slot_effects)), [*[(0, 1)] * size, (None, None)] * types
    while True:
        result, before = linprog(objective, rows, limits, bounds=bounds), len(rows)
        allocation = result.x.reshape(types, -1)
        for t in range(size):
            order = np.argsort(-allocation[:, t])
            inside = np.minimum(np.cumsum(mass[order]), 1)
            room = binom.sf(ranks, bidders, inside[:, None]) @ market.slot_effects
            excess = bidders * np.cumsum((mass * allocation[:, t])[order]) - room
            for end in np.flatnonzero(excess > 1e-6):
                row = np.zeros((types, size + 1))
                row[order[: end + 1], t] = bidders * mass[order[: end + 1]]
                rows.append(row.ravel())
                limits.append(room[end])
        if len(rows) == before:
            return -result.fun
