"""Values read from best responses, against closed forms, brute force and known truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.estimation.bidders.standing import StandingBids
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.replay import replay
from ibpa_assets.estimation.values.best_response import fit_best_response
from ibpa_assets.market import Distribution
from ibpa_assets.synthetic import Traffic, random_market
from ibpa_assets.synthetic.auctions import draw_batches
from tests.estimation.logs import log_of


def read(log, effects=(1.0,), pricing="first-price", standing=(), segments=1):
    is_standing = np.isin(np.arange(log.advertiser.max() + 2), standing)
    curves = fit_best_response(
        log, effects, pricing == "first-price", StandingBids.of(log, is_standing), segments
    )
    return curves and curves.read(log)


def median_error(responses, truth, rows=slice(None)):
    exact = ~responses.at_least[rows]
    return np.median(np.abs(responses.value[rows] / truth[rows] - 1)[exact])


def test_first_price_bids_of_uniform_bidders_are_two_thirds_of_their_values():
    values = np.random.default_rng(0).random((20_000, 3))
    responses = read(log_of(*(values * 2 / 3)))
    assert responses.value.mean() == pytest.approx(0.5, rel=0.01)
    assert median_error(responses, values.ravel()) < 0.02
    assert 0 < responses.at_least.mean() < 0.005


def test_a_second_price_auction_gives_back_the_bids_ties_and_all():
    log = log_of(*np.random.default_rng(0).integers(1, 12, (500, 3)))
    np.testing.assert_allclose(read(log, pricing="gsp").value, log.bid)


@pytest.mark.parametrize("pricing", ["gsp", "first-price"])
@pytest.mark.parametrize("reserves", [[0.0], [0.1, 0.5]])
def test_bayes_nash_values_are_recovered(pricing, reserves):
    market = replace(random_market(1, segments=2), reserves=(Distribution.points(reserves),) * 2)
    traffic = Traffic(
        20_000, "bayes-nash", pricing=pricing, distinct=False
    )  # as the equilibrium is
    batch = next(draw_batches(market, traffic, 0))
    responses = read(batch.log, market.slot_effects, pricing, segments=2)
    above_reserve = batch.log.bid > batch.log.per_bid(batch.log.reserve)
    ratio = responses.value[above_reserve].sum() / batch.value[above_reserve].sum()
    assert ratio == pytest.approx(1, abs=0.015)
    assert median_error(responses, batch.value, above_reserve) < 0.05
    assert np.median(1 - batch.log.bid / batch.value) > 0.1  # so the bids themselves would fail
    spend = replay(batch.log, market.slot_effects, pricing).spend
    assert responses.regret.sum() < 0.01 * spend.sum()


def test_a_large_advertiser_answers_its_rivals_and_not_itself():
    """Against one rival's bids of U[0, 1], half the value is best, whatever one's own values."""
    rng = np.random.default_rng(0)
    values, rival = rng.uniform(0.4, 0.8, 20_000), rng.random(20_000)
    log = log_of(*np.column_stack([values / 2, rival]), advertiser=np.tile([0, -1], 20_000))
    assert np.mean(read(log).value[::2] / values) == pytest.approx(1, abs=0.03)


def test_a_standing_bid_is_read_over_all_its_quality_scores():
    """Its true value is the one for which brute force finds that bid best."""
    rng, size, value = np.random.default_rng(0), 60_000, 1.6
    rival, quality = rng.lognormal(0, 0.5, size), rng.uniform(0.4, 1.6, size)
    grid = np.linspace(0.5, 1.4, 46)
    utility = [np.mean(quality * (value - bid) * (quality * bid > rival)) for bid in grid]
    best = np.polynomial.Polynomial.fit(grid, utility, 4)
    bid = max(np.linspace(0.5, 1.4, 901), key=best)
    log = log_of(
        *np.column_stack([np.full(size, bid), rival]),
        advertiser=np.tile([0, -1], size),
        quality=np.column_stack([quality, np.ones(size)]).ravel(),
    )
    standing, fresh = read(log, standing=[0]).value[::2], read(log).value[::2]
    np.testing.assert_allclose(standing, value, rtol=0.03)
    assert fresh.std() > 0.1


def test_thin_segments_borrow_a_curve_in_their_own_units():
    values = np.random.default_rng(0).random((6000, 2))
    segment = np.append(np.zeros(5950, int), np.ones(50, int))
    values[segment == 1] *= 100
    responses = read(log_of(*(values / 2), segment=segment), segments=2)
    assert median_error(responses, values.ravel(), slice(-100, None)) < 0.1


def test_standing_bids_are_read_against_their_own_segments_number_of_rivals():
    """Sixty advertisers with even values bid half of them in pairs, and four fifths in fives."""
    rng, values = np.random.default_rng(0), (np.arange(60) + 0.5) / 60
    entrants = [rng.choice(60, size, replace=False) for size in [2, 5] * 2000]
    bids = [values[each] * (1 - 1 / len(each)) for each in entrants]
    advertiser = np.concatenate(entrants)
    log = log_of(*bids, segment=[0, 1] * 2000, advertiser=advertiser)
    responses = read(log, standing=range(60), segments=2)
    assert median_error(responses, values[advertiser], log.per_bid(log.segment) == 0) < 0.05


def test_a_rival_that_always_bids_the_same_leaves_a_curve():
    """Its score is a knot, and all that the cells on both sides hold."""
    bids = np.column_stack([np.linspace(0.5, 3, 600), np.full(600, 2.0)])
    log = log_of(*bids, advertiser=np.tile([0, -1], 600))
    assert (read(log).value >= log.bid).all()


def test_logs_with_hardly_any_rivals_have_no_curve():
    assert read(log_of(*[[1.0]] * 500, [1, 2])) is None


def test_bids_that_buy_clicks_dearly_show_regret():
    """Against rivals heaped at 1 and 3, a bid of 2 wins no more than one just over 1."""
    rng = np.random.default_rng(0)
    rival = rng.choice([1.0, 3.0], 4000) + rng.uniform(0, 0.05, 4000)
    bids = np.column_stack([rng.uniform(1.9, 2.1, 4000), rival])
    responses = read(log_of(*bids, advertiser=np.tile([0, -1], 4000)))
    exact = 0.5 * (2 - 1.05)  # a grid can only miss part of it
    assert exact / 2 < responses.regret[::2].mean() <= exact


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from(["gsp", "first-price"]), st.sampled_from([1, 4, 30]))
def test_values_cover_bids_scale_with_them_and_ignore_how_the_log_is_cut(seed, pricing, cents):
    rng = np.random.default_rng(seed)
    auctions = [np.ceil(cents * rng.lognormal(0, 1, n)) for n in rng.integers(1, 7, 150)]
    log = log_of(*auctions, slots=rng.integers(1, 4, 150), reserve=rng.choice([0, 2], 150))
    effects, nobody = np.array([1, 0.6, 0.6]), StandingBids.of(log, np.zeros(1, bool))
    curves = fit_best_response(log, effects, pricing == "first-price", nobody, 1)
    whole = curves.read(log).value
    assert np.isfinite(whole).all() and (whole >= log.bid).all()
    parts = [log.take(np.arange(60)), log.take(np.arange(60, 150))]
    assert AuctionLog.concatenate(parts).bid.tolist() == log.bid.tolist()
    np.testing.assert_array_equal(np.concatenate([curves.read(p).value for p in parts]), whole)
    in_micros = replace(log, bid=log.bid * 2**20, reserve=log.reserve * 2**20)
    np.testing.assert_allclose(read(in_micros, effects, pricing).value / 2**20, whole, rtol=1e-6)
