"""Synthetic Bayes-Nash bidders, against a closed form, regret and revenue equivalence."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.auction import Gsp
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.replay import replay
from ibpa_assets.market import Distribution
from ibpa_assets.synthetic import Traffic, draw_logs, random_market
from ibpa_assets.synthetic.auctions import draw_batches
from ibpa_assets.synthetic.bayes_nash import Competition, solve_equilibrium
from ibpa_assets.synthetic.bidders import logged_turnout

PRICINGS = ["gsp", "first-price"]


def one_segment(reserve):
    market = random_market(1, segments=1, kinds=1)
    return replace(market, reserves=(Distribution.points([reserve]),))


def utility(batch, effects, pricing, factor):
    """Mean true utility of each auction's first bidder, if it alone scales its bid."""
    log = batch.log
    first, bid = log.offsets[:-1], log.bid.copy()
    takes_part = bid[first] >= log.reserve
    bid[first] = np.where(takes_part, np.maximum(bid[first] * factor, log.reserve), 0)
    outcome = replay(replace(log, bid=bid), effects, pricing)
    gain = (outcome.clicks * batch.value - outcome.spend)[first]
    return np.average(gain, weights=log.bidders)


def regret(market, traffic):
    batch = next(draw_batches(market, traffic, 0))
    factors = (1, 0.7, 0.9, 0.96, 1.04, 1.1, 1.3)
    utilities = [utility(batch, market.slot_effects, traffic.pricing, x) for x in factors]
    return 1 - utilities[0] / max(utilities)


@pytest.mark.parametrize("reserve", [0.0, 0.4])
def test_first_price_bids_meet_the_closed_form_for_uniform_values(reserve):
    """Among n bidders, b(v) = v - (v^n - r^n) / (n v^(n - 1))."""
    sample, value = np.linspace(1e-3, 1, 50_000), np.array([0.45, 0.6, 0.8, 0.99])
    two_rivals = Competition.of(np.array([0, 0, 1.0]), np.ones(1))
    strategy = solve_equilibrium(sample, np.ones(len(sample)), reserve, two_rivals, "first-price")
    expected = value - (value**3 - reserve**3) / (3 * value**2)
    np.testing.assert_allclose(strategy.bids(value, np.ones(4), reserve), expected, rtol=0.003)


@pytest.mark.parametrize("pricing", PRICINGS)
@pytest.mark.parametrize("reserve", [0.0, 0.6])
def test_no_bidder_gains_by_another_bid(pricing, reserve):
    assert regret(one_segment(reserve), Traffic(60_000, "bayes-nash", pricing=pricing)) < 0.002


def test_the_regret_check_catches_bidders_who_bid_their_values():
    assert regret(one_segment(0.0), Traffic(20_000, "truthful")) > 0.03


@pytest.mark.parametrize("pricing", PRICINGS)
def test_both_pricings_earn_the_threshold_payments(pricing):
    market = replace(random_market(3, 2, advertisers=400), reserves=None, distinct=True)
    log, _ = draw_logs(market, Traffic(60_000, "bayes-nash", pricing=pricing), 0)
    logged = replay(log, market.slot_effects, pricing).spend.sum() / len(log)
    (row,) = simulate(market, {"gsp": Gsp.logged(market, "lowest")}, 200_000, 0).metrics()
    assert logged * logged_turnout(market).sum() == pytest.approx(row["revenue"], rel=0.012)


def test_standing_bidders_keep_one_bid_for_each_segment():
    log, _ = draw_logs(random_market(0), Traffic(2000, "bayes-nash", standing=1.0), 0)
    pairs = np.column_stack([log.advertiser, log.per_bid(log.segment)])
    with_bids = np.column_stack([pairs, log.bid])
    assert len(np.unique(with_bids, axis=0)) == len(np.unique(pairs, axis=0))


def test_first_price_has_no_envy_free_bidders():
    with pytest.raises(InputError, match="only GSP"):
        Traffic(10, pricing="first-price")
