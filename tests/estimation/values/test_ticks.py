"""Bids in whole cents, from values of a few cents."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ibpa_assets as ibpa
from ibpa_assets.auction import Gsp
from ibpa_assets.counterfactual import simulate
from ibpa_assets.estimation.values.ticks import tick_of
from ibpa_assets.market import Advertiser, Distribution, Market, Prior, Segments
from ibpa_assets.robust import Hedge, hedged_plan

VALUES = stats.lognorm(0.5, scale=0.04)
SEGMENTS, BIDDERS, AUCTIONS = 4, 5, 3000


@pytest.fixture(scope="module")
def estimated():
    auction = np.repeat(np.arange(AUCTIONS), BIDDERS)
    bids = VALUES.rvs(len(auction), random_state=np.random.default_rng(3)).round(2)
    who = np.tile(np.arange(BIDDERS), AUCTIONS)
    log = {"auction_id": auction, "segment": auction % SEGMENTS, "advertiser": who, "bid": bids}
    return ibpa.estimate(pd.DataFrame(log), segment_by="segment").market


def test_values_between_the_ticks_are_recovered(estimated):
    at = np.linspace(0.02, 0.1, 33)
    assert estimated.priors[0].marginals[0].cdf(at) == pytest.approx(VALUES.cdf(at), abs=0.03)


def test_a_hedge_keeps_most_of_the_gain_when_it_is_served_bids_in_cents(estimated):
    cents = np.arange(60) / 100
    prior = Prior(
        (Distribution.points(cents, np.diff(VALUES.cdf(cents + 0.005), prepend=0)),) * SEGMENTS
    )
    bidders = tuple(Advertiser(each.name, prior) for each in estimated.advertisers)
    served = Market(
        Segments(estimated.segments.names, np.ones(SEGMENTS) / SEGMENTS), [1.0], bidders
    )
    hedges = {"exact": Hedge(), "hedged": Hedge(0.84, 0.3)}
    plans = {name: hedged_plan(estimated, h).for_market(served) for name, h in hedges.items()}
    result = simulate(served, plans | {"today": Gsp.logged(served)}, 40_000, 0)
    exact, hedged = (result.uplift(name, "today")[0] for name in hedges)
    assert hedged > 0.7 * exact > 0.02


@pytest.mark.parametrize(
    "bids",
    [
        np.repeat([1.0, 2.0, 3.0], 50),
        np.repeat(np.arange(500, 900) / 100, 9),
        np.repeat(1.7 ** np.arange(9), 9),
    ],
    ids=["few points", "a fine grid", "no grid"],
)
def test_other_ties_are_left_alone(bids):
    assert tick_of(bids) is None
