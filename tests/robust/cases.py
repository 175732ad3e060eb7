"""Small markets on which the exact plan is fragile, and quick settings for them."""

from dataclasses import replace
from functools import cache

import numpy as np

from ibpa_assets.market.contexts import Contexts
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.robust import stress_test
from ibpa_assets.synthetic.markets import random_market

SMALL = CurveSettings(levels=10, draws=512, scoring_draws=8192, bands=2, refinements=0)


@cache
def many_segments():
    """Generalists and specialists in 24 segments, whose bidders are in Bayes-Nash equilibrium."""
    return replace(random_market(2, segments=24, advertisers=12, kinds=2), equilibrium="lowest")


@cache
def stressed():
    return stress_test(many_segments(), auctions=8000, settings=SMALL)


def with_contexts(market, shares, levels):
    """Contexts that differ only in their known levels. The last entries are for unseen ones."""
    size, own = len(shares), np.full(len(shares), -1)
    names = tuple(f"keyword-{number}" for number in range(size - 1))
    amounts = np.array(shares, float), np.array(levels, float), np.zeros(size)
    return replace(market, contexts=Contexts(names, *amounts, own, own))
