from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ibpa_assets.estimation.priors.carryover import carryover
from ibpa_assets.estimation.priors.observations import Observations, held_out_auctions
from ibpa_assets.estimation.priors.scales import fit_regression
from ibpa_assets.estimation.values.bounds import value_bounds
from ibpa_assets.synthetic import Traffic, draw_logs
from tests.estimation.logs import log_of, lognormal, market_of


def regression(log, advertisers, segments=1):
    seen = Observations.of(log, value_bounds(log, [1]), (advertisers + 1, segments), False)
    return seen, fit_regression(seen, np.zeros(advertisers + 1, int))


def drawn(scales, auctions, medians=(1,), seed=0):
    market = market_of(*[[lognormal(m) for m in medians]] * len(scales), scales=scales)
    return draw_logs(market, Traffic(auctions), seed)[0]


def test_well_seen_effects_are_those_of_lifelines():
    from lifelines import LogNormalAFTFitter

    rng = np.random.default_rng(0)
    advertiser, segment = rng.integers(3, size=(600, 4)), rng.integers(2, size=600)
    bids = rng.lognormal(0.4 * segment[:, None] + np.take([0, -0.7, 0.7], advertiser), 0.5)
    seen, fit = regression(log_of(*bids, segment=segment, advertiser=advertiser.ravel()), 3, 2)
    table = pd.DataFrame({"low": np.exp(seen.low), "high": np.exp(seen.high)})
    table = table.assign(a1=seen.advertiser == 1, a2=seen.advertiser == 2, s1=seen.segment) * 1.0
    peer = LogNormalAFTFitter().fit_interval_censoring(table, "low", "high").params_
    ours = [*(fit.effects[1:3] - fit.effects[0]), np.diff(fit.value_levels).item(), fit.spreads[0]]
    theirs = [*peer["mu_"][["a1", "a2", "s1"]], np.exp(peer["sigma_"].item())]
    np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_thin_advertisers_shrink_and_so_come_closer_to_the_truth():
    truth = np.random.default_rng(0).normal(0, 0.3, 600)
    fits = [regression(drawn(np.exp(truth), 900, seed=seed), 600)[1] for seed in range(4)]
    for fit in fits:
        assert np.sqrt(fit.variance) == pytest.approx(0.3, abs=0.04)
        assert fit.spreads[0] == pytest.approx(0.5, abs=0.03)
        assert np.std(fit.effects[:-1] - truth) < 0.5 / np.sqrt(6)
    slopes = [np.polyfit(fit.effects[:-1], truth, 1)[0] for fit in fits]
    assert np.mean(slopes) == pytest.approx(1, abs=0.12)


def test_an_advertiser_seen_once_is_not_priced_by_that_bid():
    log = drawn(np.geomspace(0.5, 2, 8), 300)
    seen, fit = regression(replace(log, advertiser=np.append(8, log.advertiser[1:])), 9)
    assert fit.effects[8] != 0
    assert fit.predictive_effects(seen)[8] == 0
    assert fit.without_own_bid(seen)[0] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(("lasting", "expected"), [(True, 1), (False, 0)])
def test_carryover_tells_lasting_scales_from_passing_ones(lasting, expected):
    rng = np.random.default_rng(0)
    log = drawn(rng.lognormal(0, 0.4, 100), 2000)
    held_out = log.per_bid(held_out_auctions(log, rng))
    if not lasting:
        renamed = np.where(held_out, rng.integers(100, size=len(held_out)), log.advertiser)
        log = replace(log, advertiser=renamed)
    slope, error = carryover(*regression(log, 100), held_out, rng)
    assert error < 0.06 and abs(slope - expected) < 3 * error


@pytest.mark.parametrize("common", [0, 0.5])
def test_a_shock_to_whole_auctions_is_detected(common):
    log = drawn([1], 3000)
    shock = log.per_bid(np.random.default_rng(1).lognormal(0, common, 3000))
    seen, fit = regression(replace(log, bid=log.bid * shock), 1)
    (shared,), (error,) = fit.auction_correlation(seen)
    assert shared > 0.3 if common else abs(shared) < 3 * error


def test_the_latest_days_are_held_out_when_there_are_enough():
    rng, auctions = np.random.default_rng(0), [[1]] * 80
    dated = log_of(*auctions, day=np.arange(80) % 8)
    assert set(dated.day[held_out_auctions(dated, rng)]) == {6, 7}
    assert held_out_auctions(log_of(*auctions), rng).sum() == 20
