from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import Gsp
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.replay import replay
from ibpa_assets.synthetic import Traffic, draw_logs, random_market
from ibpa_assets.synthetic.auctions import draw_batches
from ibpa_assets.synthetic.bidders import logged_turnout
from ibpa_assets.synthetic.envy_free import envy_free_bids
from tests.estimation.logs import log_of


def test_the_lowest_equilibrium_pays_what_vcg_does():
    truthful = log_of([10, 4, 2], slots=2)
    bids, slots = envy_free_bids(truthful, [200, 100], "lowest")
    assert slots.tolist() == [1, 2, 0]
    assert (bids[1:] * [200, 100]).tolist() == [600, 200]


@pytest.mark.parametrize("played", ["lowest", "mixed", "highest"])
def test_no_bidder_envies_another_slot(played):
    market = replace(random_market(0), reserves=None)
    batch = next(draw_batches(market, Traffic(300, played), 0))
    log = batch.log
    for first, end, slots in zip(log.offsets, log.offsets[1:], log.slots, strict=False):
        worth = (batch.value * log.quality)[first:end, None]
        scores = np.append(np.sort((log.bid * log.quality)[first:end])[::-1], 0)
        filled = min(slots, end - first)
        gains = market.slot_effects[:filled] * (worth - scores[1 : filled + 1])
        gains = np.column_stack([np.zeros(len(worth)), gains])
        own = gains[np.arange(len(worth)), batch.slot[first:end]]
        assert (own >= gains.max(axis=1) - 1e-12).all()


@pytest.mark.parametrize("played", ["lowest", "highest"])
def test_logs_earn_what_the_simulator_says(played):
    market = replace(random_market(3, advertisers=200), distinct=True)
    # With so many auctions, the tolerance is five standard errors of the difference.
    log, _ = draw_logs(market, Traffic(250_000, played), 0)
    revenue = replay(log, market.slot_effects).spend.sum() / len(log) * logged_turnout(market).sum()
    (row,) = simulate(market, {"gsp": Gsp.logged(market, played)}, 400_000, 0).metrics()
    assert revenue == pytest.approx(row["revenue"], rel=0.02)


def test_distinct_logs_repeat_no_advertiser_in_an_auction():
    log, _ = draw_logs(random_market(0, advertisers=200), Traffic(2000, distinct=True), 0)
    pairs = log.per_bid(np.arange(len(log))) * 200 + log.advertiser
    assert len(np.unique(pairs)) == len(pairs)


def test_an_unknown_equilibrium_is_refused():
    with pytest.raises(InputError, match="Did you mean 'highest'"):
        draw_logs(random_market(0), Traffic(10, "higest"), 0)
