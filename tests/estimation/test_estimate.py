"""Known markets, recovered from the logs that they leave."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.estimate import estimate_market
from ibpa_assets.estimation.logs import Labels
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.values.bounds import ENVY_FREE_RULES
from ibpa_assets.market import Distribution
from ibpa_assets.synthetic import Traffic, draw_logs, labels_of, random_market
from tests.estimation.logs import (
    bidders_above,
    hiding_low_bids,
    log_of,
    lognormal,
    market_of,
    true_clicks,
    value_cdf,
)

GRID = np.geomspace(0.1, 10, 120)
NOTHING = Distribution.points([0.0])


def estimated(market, auctions, change=lambda log: log, **settings):
    """A few advertisers stand for kinds of bidder, so one may be drawn twice."""
    log = change(draw_logs(market, Traffic(auctions, distinct=False), 0)[0])
    settings = EstimationOptions(**{"valuation_rule": "highest"} | settings)
    return estimate_market(log, true_clicks(market), labels_of(market), settings)


def worst_gap(market, found):
    return max(
        np.abs(value_cdf(market, t, GRID) - value_cdf(found, t, GRID)).max()
        for t in range(len(market.segments))
    )


@pytest.fixture(scope="module", params=["highest", "lowest"])
def recovered(request):
    market = random_market(7, kinds=3)
    log, report = draw_logs(market, Traffic(100_000, request.param), 0)
    settings = EstimationOptions(valuation_rule=request.param)
    return market, estimate_market(
        log, fit_click_model(report, log, 4), labels_of(market), settings
    )


def test_slot_effects_and_each_segments_values_are_recovered(recovered):
    market, estimate = recovered
    np.testing.assert_allclose(estimate.market.slot_effects, market.slot_effects, rtol=0.03)
    assert worst_gap(market, estimate.market) < 0.02


def test_classes_scales_and_untargeted_segments_are_recovered(recovered):
    market, estimate = recovered
    assert adjusted_rand_score(market.prior_index, estimate.market.prior_index[:-1]) == 1
    true, found = (
        np.array([a.scale * a.prior.means for a in m.advertisers])
        for m in (market, estimate.market)
    )
    np.testing.assert_array_equal(found == 0, true == 0)
    np.testing.assert_allclose(found, true, rtol=0.06)
    assert estimate.untargeted.tolist() == (true == 0).sum(axis=1).tolist()


def test_the_population_is_recovered(recovered):
    market, estimate = recovered
    found = estimate.market
    assert found.bidders.mean == pytest.approx(market.bidders.mean, rel=0.02)
    np.testing.assert_allclose(found.shares, market.shares, rtol=0.05)
    np.testing.assert_allclose(
        found.segments.probabilities, market.segments.probabilities, rtol=0.04
    )
    np.testing.assert_allclose(found.qualities[:-1], market.qualities, rtol=0.01)
    np.testing.assert_allclose(found.slots.probabilities, market.slots.probabilities, atol=0.01)


def test_the_newcomer_is_a_draw_from_the_population(recovered):
    market, estimate = recovered
    for t, values in enumerate(estimate.market.newcomer.prior.marginals):
        expected = bidders_above(market, t, GRID) / market.bidders.mean
        np.testing.assert_allclose(1 - values.cdf(GRID), expected, atol=0.025)


def test_the_wrong_rule_does_not_recover_the_values():
    market = random_market(7)
    assert worst_gap(market, estimated(market, 3000, valuation_rule="lowest").market) > 0.08


def test_alike_advertisers_make_one_class_and_no_scales():
    estimate = estimated(market_of(*[[lognormal(1), lognormal(2)]] * 30), 4000)
    assert len(estimate.priors) == 1 and (estimate.targeting_rates == 1).all()
    assert np.std(np.log(estimate.market.scales)) < 0.01


def test_classes_that_bid_everywhere_are_told_apart_by_their_values():
    up, down = [lognormal(1), lognormal(2)], [lognormal(2), lognormal(1)]
    estimate = estimated(market_of(*[up, down] * 8), 3000)
    assert adjusted_rand_score([0, 1] * 8, estimate.market.prior_index[:-1]) == 1


def test_large_advertisers_beyond_the_classes_get_their_own_fits():
    tastes = np.random.default_rng(0).lognormal(0, 0.6, (5, 4))
    market = market_of(*[[lognormal(m) for m in row] for row in tastes])
    estimate = estimated(market, 4000, max_priors=4)
    assert len(estimate.priors) <= 4
    (own,) = [a for a in estimate.market.advertisers if a.prior.name == f"own fit of {a.name}"]
    np.testing.assert_allclose(own.prior.means, market.priors[int(own.name[1:])].means, rtol=0.08)


def test_segments_of_unlike_shapes_are_not_pooled():
    market = market_of([Distribution.uniform(1, 2), lognormal(1, 0.8), lognormal(1, 0.3)])
    estimate = estimated(
        market, 40_000, lambda log: replace(log, advertiser=0 * log.advertiser - 1)
    )
    assert estimate.values.pooling.strength < 100
    assert worst_gap(market, estimate.market) < 0.02
    assert [a.name for a in estimate.market.advertisers][-1] == "(anonymous)"


def test_thin_segments_do_better_than_on_their_own():
    market = market_of([lognormal(m) for m in np.geomspace(0.8, 1.25, 40)])
    shrunk, alone = (estimated(market, 400, priors=p).market for p in ("advertiser", "pooled"))
    assert worst_gap(market, shrunk) < 0.6 * worst_gap(market, alone)


def test_advertisers_with_their_own_audiences_are_not_taken_to_want_everything():
    wanted = np.random.default_rng(0).permuted(np.tile(np.arange(12) < 4, (60, 1)), axis=1)
    values = lognormal(1)
    market = market_of(*[[values if w else NOTHING for w in row] for row in wanted], bidders=12)
    estimate = estimated(market, 5000, max_priors=1)
    assert estimate.targeting_rates.mean() == pytest.approx(1 / 3, abs=0.04)
    assert set(estimate.untargeted) == {8}


@pytest.mark.parametrize("priors", ["advertiser", "pooled"])
def test_bidders_hidden_by_reserves_are_counted_back(priors):
    reserves = (Distribution.points([0, 0.9, 1.5]),)
    scales = np.geomspace(0.7, 1.4, 8)
    market = market_of(*[[lognormal(1)]] * 8, scales=scales, reserves=reserves, effects=(1, 0.5))
    found = estimated(market, 12_000, hiding_low_bids, priors=priors).market
    np.testing.assert_allclose(
        bidders_above(found, 0, GRID), bidders_above(market, 0, GRID), atol=0.12
    )
    np.testing.assert_allclose(found.reserves[0].mass, 1 / 3, atol=0.02)


def test_one_high_reserve_leaves_demand_above_it_right():
    reserves, scales = (Distribution.points([1.2]),), np.geomspace(0.6, 1.7, 8)
    market = market_of(*[[lognormal(1)]] * 8, scales=scales, reserves=reserves, effects=(1, 0.5))
    estimate, above = estimated(market, 12_000, hiding_low_bids), np.geomspace(1.2, 6, 30)
    logged = 1 - (1 - bidders_above(market, 0, 1.2) / 4) ** 4
    np.testing.assert_allclose(
        bidders_above(estimate.market, 0, above) / estimate.logged[0],
        bidders_above(market, 0, above) / logged,
        atol=0.05,
    )


def test_a_few_wild_bids_hardly_move_the_estimate():
    market = market_of(*[[lognormal(1)]] * 20, effects=(1, 0.5))
    tame = estimated(market, 3000).market
    wild = estimated(market, 3000, lambda x: replace(x, bid=np.append([3e8, 2e8, 1e8], x.bid[3:])))
    means = [
        m.shares @ [a.scale * a.prior.means[0] for a in m.advertisers] for m in (tame, wild.market)
    ]
    assert means[1] == pytest.approx(means[0], rel=0.01)


def test_the_unit_of_money_changes_nothing_else():
    market = replace(random_market(1), reserves=None)
    units, micros = (
        estimated(market, 1500, lambda x, k=k: replace(x, bid=k * x.bid)) for k in (1, 1e6)
    )
    for ours, theirs in zip(units.market.advertisers, micros.market.advertisers, strict=True):
        assert theirs.scale == pytest.approx(ours.scale, rel=1e-3)
        np.testing.assert_allclose(theirs.prior.means, 1e6 * ours.prior.means, rtol=1e-3)


def test_discrete_values_stay_where_they_are():
    market = market_of([Distribution.points([1, 2])])
    values = estimated(market, 3000, top_bids="values").priors[0].marginals[0]
    np.testing.assert_allclose(values.cdf([0.99, 1.01, 1.99, 2.01]), [0, 0.5, 0.5, 1], atol=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(120))
def test_any_small_log_gives_a_market_in_the_range_of_its_bids(seed):
    rng = np.random.default_rng(seed)
    size, most, segments, advertisers = (
        rng.choice(c) for c in ([1, 2, 5, 40], [1, 2, 9], [1, 3, 30], [1, 4, 200])
    )
    prices = rng.lognormal(0, rng.choice([0.01, 1, 3]), rng.choice([1, 3, 500]))
    auctions = [rng.choice(prices, rng.integers(1, most + 1)) for _ in range(size)]
    log = log_of(
        *auctions,
        slots=rng.integers(1, rng.choice([2, 5]), size),
        reserve=rng.choice(prices, size) * rng.choice([0, 0.3, 1, 50]),
        segment=rng.integers(segments, size=size),
        advertiser=rng.integers(-1, advertisers, sum(map(len, auctions))),
    )
    if seed % 2 and (log.bid >= log.per_bid(log.reserve)).any():
        log = hiding_low_bids(log)
    effects = np.array([[1, 0.6, 0.3, 0.1], [1, 1, 1, 1], [1, 0.5, 0, 0]][seed % 3], float)
    clicks = ClickModel(effects, np.ones(segments), np.full(advertisers, np.nan))
    labels = Labels(*(tuple(map(str, range(n))) for n in (segments, advertisers)))
    for priors in ("advertiser", "pooled"):
        settings = EstimationOptions(priors=priors, valuation_rule=rng.choice(ENVY_FREE_RULES))
        estimate = estimate_market(log, clicks, labels, settings)
        again = estimate_market(log, clicks, labels, settings, pooling=estimate.values.pooling)
        for market in (estimate.market, again.market):
            mean = market.shares @ [a.scale * a.prior.means.max() for a in market.advertisers]
            assert log.bid.min() / 30 < mean < 30 * log.bid.max()


def test_advertisers_that_never_change_their_bids_show_almost_no_spread():
    rng = np.random.default_rng(0)
    standing, advertiser = rng.lognormal(0, 0.5, 30).round(2), rng.integers(30, size=(1500, 4))
    log = log_of(*standing[advertiser], advertiser=advertiser.ravel())
    clicks = ClickModel(np.ones(1), np.ones(1), np.full(30, np.nan))
    labels = Labels(("all",), tuple(map(str, range(30))))
    assert set(estimate_market(log, clicks, labels, EstimationOptions()).market.scales) == {1}
    # A rule that the user names keeps personal scales.
    estimate = estimate_market(log, clicks, labels, EstimationOptions(valuation_rule="intervals"))
    assert estimate.values.spreads.max() < 0.05
    means = np.array([a.scale * a.prior.means[0] for a in estimate.market.advertisers])
    np.testing.assert_allclose(means, standing, rtol=0.05)
