"""Learning from requests, against the known markets that they were drawn from."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.errors import InputError
from ibpa_assets.learning import Requests, draw_requests, learn_market
from ibpa_assets.learning.launch import launch_market_of
from ibpa_assets.learning.market import with_scales
from ibpa_assets.learning.participation import bids_follow_the_segment
from ibpa_assets.learning.value_levels import cross_fit
from ibpa_assets.market import read_market
from ibpa_assets.synthetic import random_market
from tests.learning.logs import DAY, fit, launch_market, launch_plan, revenue, times, with_factors
from tests.serving.plans import EXAMPLES

LAUNCH = launch_market()
REQUESTS = draw_requests(LAUNCH, 10_000)


def mean_values(market):
    """[advertisers, segments]"""
    return np.array([a.scale * a.prior.means for a in market.advertisers])


def only(advertiser, factor):
    return np.where(np.arange(len(LAUNCH.advertisers)) == advertiser, factor, 1.0)


def test_a_market_that_has_fallen_and_become_correlated_is_recovered():
    truth = times(LAUNCH, 0.6).with_correlation(0.5)
    launch = replace(LAUNCH, readings={"other": LAUNCH})
    learned = learn_market(launch, requests := draw_requests(truth, 20_000))
    market = learned.market
    assert learned.level == pytest.approx(0.6, rel=0.02)
    assert mean_values(market) == pytest.approx(mean_values(truth), rel=0.06)
    assert learned.correlation == pytest.approx(0.5, abs=0.03)
    assert market.segments.probabilities == pytest.approx(truth.segments.probabilities, abs=0.01)
    assert market.qualities == pytest.approx(truth.qualities, rel=0.02)
    assert market.slots.probabilities == pytest.approx(truth.slots.probabilities, abs=0.01)
    assert market.bidders.mean == pytest.approx(len(requests.advertisers) / 20_000)
    assert market.reserves is LAUNCH.reserves and not market.readings


def test_a_class_that_alone_has_fallen_takes_no_other_with_it():
    truth = times(LAUNCH, np.where(LAUNCH.prior_index == 1, 0.6, 1))
    market = learn_market(LAUNCH, draw_requests(truth, 10_000)).market
    assert mean_values(market) == pytest.approx(mean_values(truth), rel=0.07)


def test_launch_scales_that_have_gone_stale_fade_and_the_priors_widen():
    shuffled = with_scales(LAUNCH, np.random.default_rng(0).permutation(LAUNCH.scales))
    learned = learn_market(LAUNCH, draw_requests(shuffled, 10_000))
    assert np.log(learned.market.scales).std() < 0.7 * np.log(LAUNCH.scales).std()
    assert learned.spread > 0.2 and learned.correlation > 0.1 and learned.market.doubt > 0.5


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(0, 10**6), st.floats(-5, 5))
def test_no_predicted_level_depends_on_the_advertisers_own(size, seed, shift):
    rng = np.random.default_rng(seed)
    changes, bids = rng.normal(0, 0.3, size), rng.integers(1, 500, size)
    frozen = np.unique(rng.integers(0, 3, size), return_inverse=True)[1], rng.lognormal(size=size)
    advertiser = rng.integers(size)
    moved = changes + shift * (np.arange(size) == advertiser)
    before, after = (cross_fit(each, bids, *frozen).predicted for each in (changes, moved))
    assert after[advertiser] == before[advertiser]


@pytest.mark.parametrize("factor", [0.4, 0.9, 3.0])
def test_the_largest_advertiser_moves_nothing_that_prices_it(factor):
    largest = int(np.argmax(LAUNCH.shares))
    honest = learn_market(LAUNCH, REQUESTS).market
    shaded = learn_market(LAUNCH, REQUESTS.scaled(only(largest, factor))).market
    assert shaded.scales[largest] == honest.scales[largest]
    assert mean_values(shaded) == pytest.approx(mean_values(honest), rel=0.01)
    assert shaded.doubt == honest.doubt


def test_shading_one_segment_or_one_wild_bid_moves_the_priors_little():
    its_bids = REQUESTS.advertisers == np.argmax(LAUNCH.shares)
    honest = mean_values(learn_market(LAUNCH, REQUESTS).market)
    one_segment, wild = REQUESTS.values.copy(), REQUESTS.values.copy()
    one_segment[its_bids, 0] *= 0.4
    wild[np.flatnonzero(its_bids)[7]] = 1e12
    for values in (one_segment, wild):
        market = learn_market(LAUNCH, replace(REQUESTS, values=values)).market
        assert mean_values(market) == pytest.approx(honest, rel=0.02)


def test_a_small_class_keeps_its_launch_shape_whatever_it_bids():
    launch = read_market(EXAMPLES / "specialists.toml")
    requests = draw_requests(times(launch, 0.6), 5_000)
    values = requests.values.copy()
    values[requests.advertisers == 0] = 0.01
    learned = learn_market(launch, replace(requests, values=values))
    assert learned.frozen_priors == ("bank", "game", "retailer")
    assert mean_values(learned.market) == pytest.approx(0.6 * mean_values(launch), rel=0.05)


@pytest.mark.parametrize(("start", "factor"), [(5_000, 0.6), (9_500, 0.6), (2_000, 1.15)])
def test_recent_requests_overrule_those_that_they_contradict(start, factor):
    requests = with_factors(REQUESTS, np.where(np.arange(10_000) < start, 1, factor))
    learned = learn_market(LAUNCH, requests)
    assert start <= learned.requests.times[0] <= start + 300
    assert learned.level == pytest.approx(factor, rel=0.03)


def test_a_shift_in_one_segment_is_a_change_too():
    factors = np.ones((10_000, 8))
    factors[6_000:, np.argmin(LAUNCH.segments.probabilities)] = 0.6
    assert 6_000 <= learn_market(LAUNCH, with_factors(REQUESTS, factors)).requests.times[0] <= 6_300


def with_daily_cycle(requests):
    """Over eight days and a quarter, so that the logs end at the cycle's peak."""
    days = np.linspace(0, 8.25, len(requests))
    spread_out = replace(requests, times=days * DAY, traffic_times=days * DAY)
    return with_factors(spread_out, 1 + 0.15 * np.sin(2 * np.pi * days))


def test_a_dip_that_has_ended_and_a_fall_under_a_daily_cycle_are_changes():
    request = np.arange(10_000)
    dip = with_factors(REQUESTS, np.where((request > 3_000) & (request < 7_000), 0.6, 1))
    fall = with_daily_cycle(with_factors(REQUESTS, np.where(request < 7_000, 1, 0.85)))
    for requests in (dip, fall):
        assert 2_700 <= len(learn_market(LAUNCH, requests).requests) <= 3_000


def test_noise_a_daily_cycle_and_one_advertisers_shading_are_no_change():
    cycle = with_daily_cycle(REQUESTS)
    late = (REQUESTS.advertisers == np.argmax(LAUNCH.shares)) & (REQUESTS.request_of > 5_000)
    shaded = replace(REQUESTS, values=REQUESTS.values * np.where(late, 0.4, 1)[:, None])
    steady = [draw_requests(LAUNCH, 3_000, seed) for seed in range(1, 6)]
    for requests in (cycle, shaded, *steady):
        assert len(learn_market(LAUNCH, requests).requests) == len(requests)


def standing(market, size):
    """Each advertiser keeps its first bid."""
    requests = draw_requests(market, size)
    _, first, advertiser = np.unique(requests.advertisers, return_index=True, return_inverse=True)
    return replace(requests, values=requests.values[first][advertiser])


def test_doubt_falls_with_requests_but_standing_bids_need_advertisers():
    doubts = [
        learn_market(LAUNCH, REQUESTS.between(0, n)).market.doubt for n in (200, 2000, 10_000)
    ]
    assert 1 == doubts[0] > doubts[1] > doubts[2] and doubts[2] <= 0.3
    few, many = (random_market(0, 8, advertisers) for advertisers in (24, 600))
    few, many = (learn_market(market, standing(market, 10_000)) for market in (few, many))
    assert few.bidders.distinct_bids.sum() == 24
    assert few.market.doubt == 1 and many.market.doubt < 0.6


def test_new_advertisers_share_the_newcomers_prior_and_absent_ones_stay_listed():
    launch = replace(LAUNCH, newcomer=replace(LAUNCH.advertisers[2], name="(newcomer)"))
    renamed = replace(REQUESTS, advertiser_names=("new", *REQUESTS.advertiser_names[1:]))
    market = learn_market(launch, renamed.scaled(only(0, 0.1))).market
    absent, *_, new = market.advertisers
    assert (absent.name, new.name) == (LAUNCH.advertisers[0].name, "new")
    assert absent.share < 1e-5 and new.share > 0.1
    assert new.prior is market.newcomer.prior
    assert new.scale == pytest.approx(launch.newcomer.scale, rel=0.03)


def test_advertisers_that_always_bid_are_a_roster():
    launch = read_market(EXAMPLES / "two-segments.toml")
    market = learn_market(launch, draw_requests(times(launch, 0.5), 4_000)).market
    assert market.bidders is None
    assert mean_values(market) == pytest.approx(0.5 * mean_values(launch), rel=0.03)


def test_the_first_plan_can_stand_in_for_the_launch_market():
    truth = times(LAUNCH, 0.6)
    requests = draw_requests(truth, 10_000)
    launch = launch_market_of(launch_plan(), requests)
    assert mean_values(launch) == pytest.approx(mean_values(LAUNCH), rel=0.15)
    assert revenue(fit(learn_market(launch, requests).market), truth) > 0.95 * revenue(
        fit(truth), truth
    )


def test_the_order_of_segments_does_not_matter_and_requests_survive_a_file(tmp_path):
    REQUESTS.in_order_of(REQUESTS.segment_names[3:] + REQUESTS.segment_names[:3]).save(
        tmp_path / "r"
    )
    again = learn_market(LAUNCH, Requests.load(tmp_path / "r")).market
    assert again.fingerprint == learn_market(LAUNCH, REQUESTS).market.fingerprint


def test_bidders_chosen_by_the_segment_are_noticed():
    bids = np.arange(len(REQUESTS.advertisers))
    wanting = REQUESTS.values[bids, REQUESTS.segments[REQUESTS.request_of]] > 0
    assert bids_follow_the_segment(REQUESTS.with_bids(wanting))
    assert not bids_follow_the_segment(REQUESTS)


def test_too_little_to_learn_from_is_refused():
    for requests in (REQUESTS.between(0, 99), REQUESTS.scaled(np.zeros(24))):
        with pytest.raises(InputError, match="at least 100 requests"):
            learn_market(LAUNCH, requests)
