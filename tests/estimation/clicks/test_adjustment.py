from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.estimation.clicks.model import fit_clicks
from ibpa_assets.market import Distribution
from ibpa_assets.synthetic import Traffic, draw_logs, random_market


@pytest.fixture(scope="module")
def drawn():
    market = replace(random_market(0), quality_spread=Distribution.uniform(0.3, 1.7))
    return market, *draw_logs(market, Traffic(20_000, impressions=5000), 0)


def test_scores_that_vary_bias_the_papers_model_but_not_the_adjusted_one(drawn):
    market, log, report = drawn
    adjusted = fit_click_model(report, log, 4)
    assert adjusted.adjusted
    np.testing.assert_allclose(adjusted.slot_effects, market.slot_effects, rtol=0.02)
    plain = fit_click_model(report, log, 4, adjust=False).slot_effects
    np.testing.assert_array_equal(plain, fit_clicks(report).slot_effects)
    assert plain[-1] < 0.85 * market.slot_effects[-1]


@pytest.mark.parametrize("traffic", ["same", "other"])
def test_scores_that_clicks_do_not_follow_are_not_used(drawn, traffic):
    market, log, report = drawn
    shown = report.impressions if traffic == "same" else np.full(len(report), 500)
    rate = market.qualities[report.advertiser] * market.slot_effects[report.slot - 1]
    clicks = np.random.default_rng(0).binomial(shown, rate)
    assert not fit_click_model(replace(report, impressions=shown, clicks=clicks), log, 4).adjusted


def test_bids_without_scores_leave_the_papers_model(drawn):
    _, log, report = drawn
    assert not fit_click_model(report, replace(log, quality=log.quality * np.nan), 4).adjusted
