"""Small markets with limits, and a pacing equilibrium found by brute force."""

from dataclasses import replace

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.budgets.equilibrium import Pacing
from ibpa_assets.market import Advertiser, Distribution, Market, Prior
from tests.markets import equal_segments


def fixed_values(*values):
    """One slot, and an advertiser for each list of values by segment."""
    priors = [Prior([Distribution.points([value]) for value in row]) for row in values]
    advertisers = [Advertiser(f"a{i}", prior) for i, prior in enumerate(priors)]
    return Market(equal_segments(len(values[0])), np.ones(1), advertisers)


def limited(market, budgets=(), targets=()):
    """Budgets per auction and return targets for the first advertisers. None is no limit."""
    padding = [None] * len(market.advertisers)
    limits = zip(market.advertisers, [*budgets, *padding], [*targets, *padding], strict=False)
    return replace(market, advertisers=[replace(a, budget=b, target_roas=t) for a, b, t in limits])


def solved(market, mechanism=None, auctions=40_000):
    pacing = Pacing(market, auctions)
    return pacing.solve(mechanism or Gsp.logged(market, "lowest"), pacing.stated_budgets())


def vcg(values, multipliers, slot_effects):
    """Mean spend and value won of each bidder in VCG auctions. `values` is [auctions, bidders]."""
    bids = values * multipliers
    places = np.argsort(np.argsort(-bids, axis=1), axis=1)
    effects = np.append(slot_effects, np.zeros(values.shape[1]))[: values.shape[1]]
    falling = -np.sort(-bids, axis=1)
    layer_prices = (effects[:-1] - effects[1:]) * falling[:, 1:]
    payments = np.column_stack([layer_prices[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros(len(bids))])
    spend = np.take_along_axis(payments, places, axis=1)
    return spend.mean(axis=0), (effects[places] * values).mean(axis=0)


def brute_force(values, slot_effects, budgets, targets):
    """Each bidder in turn bisects for the highest multiplier that keeps to its limits."""
    multipliers = np.ones(values.shape[1])
    for _ in range(12):
        for bidder, (budget, target) in enumerate(zip(budgets, targets, strict=True)):
            low, high = 0.0, 8.0 if target else 1.0
            for _ in range(12):
                multipliers[bidder] = (low + high) / 2
                spend, value = (each[bidder] for each in vcg(values, multipliers, slot_effects))
                is_over = spend > (budget or np.inf) or spend * (target or 0) > value
                low, high = (low, multipliers[bidder]) if is_over else (multipliers[bidder], high)
    return multipliers, vcg(values, multipliers, slot_effects)[0]
