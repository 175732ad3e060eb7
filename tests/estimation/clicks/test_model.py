import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import poisson

from ibpa_assets.errors import InputError
from ibpa_assets.estimation.clicks.model import fit_clicks
from ibpa_assets.estimation.clicks.quality import Qualities
from tests.estimation.logs import log_of, report_of


def drawn(effects, appeal=(1.0,), views=20_000, seed=0):
    """Better advertisers sit higher, so raw click rates overstate the top slots."""
    rng = np.random.default_rng(seed)
    advertiser, slot, audience = np.indices((12, len(effects), len(appeal))).reshape(3, -1)
    quality = np.geomspace(0.1, 0.02, 12)
    shown = 50 + (views * np.exp(-np.abs(slot - advertiser / 3))).astype(int)
    clicks = rng.binomial(
        shown, quality[advertiser] * np.take(effects, slot) * np.take(appeal, audience)
    )
    return report_of(advertiser, slot + 1, shown, clicks, audience), quality


def test_the_fit_is_poisson_regression_when_the_order_does_not_bind():
    from sklearn.linear_model import PoissonRegressor

    report, _ = drawn([1, 0.6, 0.4, 0.2])
    design = np.hstack([np.eye(4)[report.slot - 1, 1:], np.eye(12)[report.advertiser, 1:]])
    peer = PoissonRegressor(alpha=1e-12, tol=1e-10, solver="newton-cholesky")
    peer.fit(design, report.clicks / report.impressions, sample_weight=report.impressions)
    model = fit_clicks(report)
    np.testing.assert_allclose(model.slot_effects[1:], np.exp(peer.coef_[:3]), rtol=1e-5)
    fitted, null = (
        poisson.logpmf(report.clicks, report.impressions * rate).sum()
        for rate in (peer.predict(design), report.clicks.sum() / report.impressions.sum())
    )
    assert model.pseudo_r2 == pytest.approx(1 - fitted / null, abs=1e-6)


def test_a_binding_order_gives_the_constrained_maximum():
    report, _ = drawn([1, 0.5, 0.7, 0.3, 0.35], views=2000)

    def loss(drops):
        exposure = report.impressions * np.exp(-np.cumsum([0, *drops]))[report.slot - 1]
        quality = np.bincount(report.advertiser, report.clicks) / np.bincount(
            report.advertiser, exposure
        )
        return -report.clicks @ np.log(exposure * quality[report.advertiser])

    best = minimize(loss, np.full(4, 0.2), bounds=[(0, None)] * 4, tol=1e-14)
    effects = fit_clicks(report).slot_effects
    np.testing.assert_allclose(effects, np.exp(-np.cumsum([0, *best.x])), rtol=1e-3)
    assert effects[1] == effects[2]


def test_segment_effects_and_qualities_are_recovered():
    report, quality = drawn([1, 0.6, 0.4], appeal=[1.4, 0.6], views=400_000)
    model = fit_clicks(report)
    np.testing.assert_allclose(model.segment_effects, [1.4, 0.6], rtol=0.02)
    np.testing.assert_allclose(model.qualities, quality, rtol=0.05)


def test_slots_that_the_report_skips_follow_a_power_law():
    model = fit_clicks(report_of(0, [1, 2, 4], 10**6, [100_000, 50_000, 25_000]), slots=5)
    np.testing.assert_allclose(model.slot_effects, 1 / np.arange(1, 6))
    assert model.measured.tolist() == [True, True, False, True, False]


def test_slots_that_share_no_advertiser_keep_raw_rates_and_are_flagged():
    model = fit_clicks(report_of([0, 0, 1], [1, 2, 3], 1000, [100, 50, 20]))
    np.testing.assert_allclose(model.slot_effects, [1, 0.5, 0.2])
    assert model.confounded.tolist() == [False, False, True]


def test_an_advertiser_never_clicked_keeps_a_positive_quality():
    model = fit_clicks(report_of([0, 1, 2], 1, [1000, 1000, 10], [100, 30, 0]))
    assert 0.02 < model.qualities[2] < 0.07


def test_only_several_slots_need_clicks():
    report = report_of(0, [1, 2], 10, 0)
    assert fit_clicks(report).slot_effects.tolist() == [1]
    with pytest.raises(InputError, match="no clicks"):
        fit_clicks(report, slots=2)


@pytest.mark.parametrize(
    ("file", "slots", "tied"),
    [("yandex_clicks/clicks.csv", 10, (8, 9)), ("open_bandit/clicks_random.csv", 3, (1, 2))],
)
def test_real_reports_tie_the_slots_that_run_backwards(public_data, file, slots, tied):
    rows = pd.read_csv(public_data / file)
    codes = pd.factorize(rows.advertiser)[0]
    model = fit_clicks(report_of(codes, rows.slot, rows.impressions, rows.clicks))
    assert model.converged and len(model.slot_effects) == slots
    assert np.flatnonzero(np.diff(model.slot_effects) == 0).tolist() == [tied[0] - 1]


def test_logged_scores_come_first_and_are_never_mixed_with_click_rates():
    log = log_of([1, 1, 1, 1], advertiser=[0, 0, 0, 1], quality=[4, 8, np.nan, np.nan])
    qualities = Qualities.of(log, np.array([0.01, 0.02]))
    assert qualities.fill(log).quality.tolist() == [4, 8, 6, 6]
    assert qualities.sources.tolist() == ["bids", "average", "average"]


def test_unscored_bids_take_the_click_model_or_else_one():
    log = log_of([1, 1, 1], advertiser=[0, 1, -1], quality=np.nan)
    assert Qualities.of(log, np.array([0.1, 0.3])).fill(log).quality.tolist() == [0.1, 0.3, 0.2]
    assert Qualities.of(log, np.full(2, np.nan)).fill(log).quality.tolist() == [1, 1, 1]
