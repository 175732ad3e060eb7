"""Published and closed-form values for one bidder."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import qmc

from ibpa_assets.market import Distribution, Prior
from ibpa_assets.pricing import CurveSettings, fit_curve
from ibpa_assets.pricing.ladder import score_candidates
from ibpa_assets.pricing.posted import BundleDemand, separate_prices
from ibpa_assets.pricing.problem import Problem
from tests.markets import NOTHING, U, equal_segments, fitted

Q = [0.1, 0.2, 0.3, 0.4, 0.5]
EXACT_CURVE = [0.09011, 0.16096, 0.21346, 0.24881, 0.26852]


def curve_of(*marginals, caps="average", **settings):
    segments = equal_segments(len(marginals))
    return fit_curve(Prior(marginals), segments, caps, CurveSettings(**settings))


def test_separate_prices_and_the_pure_bundle():
    problem = Problem((Prior((U(), U())),), equal_segments(2), False, CurveSettings(), 0)
    candidates = [
        separate_prices(problem, np.ones(1))[-1],
        *BundleDemand(problem).candidates([1.0]),
    ]
    np.testing.assert_allclose(score_candidates(problem, candidates).revenue, [0.25, 0.27217], 1e-3)
    np.testing.assert_allclose(candidates[0].menus.prices, 0.5, 1e-3)
    assert candidates[1].menus.fees[0] == pytest.approx(0.40825, rel=3e-3)


@pytest.mark.parametrize("caps", ["average", "matched"])
def test_the_papers_curve_and_its_best_menu(caps):
    curve = fitted("paper")[1][f"{caps}/prior"]
    np.testing.assert_allclose(curve.at([*Q, 1]), [*EXACT_CURVE, 0.27460], 1e-3)
    best = curve.menu_rows("AB")[-1]
    fee, prices = best["entry_fee"], np.array(list(best["prices"].values()))
    assert best["q"] == pytest.approx(0.6016, rel=3e-3)
    assert fee + prices.mean() == pytest.approx(0.43096, rel=3e-3)
    np.testing.assert_allclose(2 * fee + prices, 2 / 3, 3e-3)


@pytest.mark.parametrize("menus", ["additive", "bundles"])
def test_the_genetic_solver_finds_the_papers_peak(menus):
    curve = curve_of(U(), U(), menus=menus, solver="genetic", levels=2, draws=2048, generations=60)
    assert curve.revenue[-1] == pytest.approx(0.27460, rel=3e-3)
    assert curve.revenue[-1] > 0.27217 * 1.003  # so it beat the bundle that it started from


def test_three_uniform_goods_in_bundles():
    assert curve_of(U(), U(), U(), menus="bundles", levels=3).revenue[-1] == pytest.approx(
        0.8755 / 3, rel=3e-3
    )


def test_a_lottery_beats_every_price_list():
    marginals = U(4, 16), U(4, 7)
    curve = curve_of(*marginals, menus="lotteries", levels=6)
    assert curve.revenue[-1] == pytest.approx(88 / 9 / 2, rel=3e-4)
    assert curve.revenue[-1] > curve_of(*marginals, menus="bundles", levels=2).revenue[-1] * 1.001
    shares = [option["shares"] for option in curve.menu_rows("AB")[-1]["options"]]
    assert any(abs(s.get("A", 0) - 0.5) < 0.1 and s.get("B") == 1 for s in shares)


def test_average_caps_crowd_the_rich_segment_and_matched_caps_do_not():
    q = np.array([0.05, 0.1, 0.2])
    np.testing.assert_allclose(curve_of(U(), NOTHING, levels=40).at(q), q * (1 - 2 * q), 3e-3)
    matched = curve_of(U(), NOTHING, caps="matched", levels=40)
    np.testing.assert_allclose(matched.at(q), q * (1 - q) / 2, 3e-3)


def test_an_irregular_prior_is_ironed():
    curve = curve_of(Distribution.points([1, 2, 10], [0.6, 0.35, 0.05]))
    # The price 2 earns 0.8 at q = 0.4, above the chord from (0.05, 0.5) to (1, 1).
    np.testing.assert_allclose(curve.at([0.025, 0.05, 0.4, 0.7, 1]), [0.25, 0.5, 0.8, 0.9, 1], 1e-4)
    ironed = curve_of(Distribution.points([1, 1.2, 10], [0.6, 0.35, 0.05]))
    assert ironed.at(0.4) == pytest.approx(0.5 + 0.5 * 0.35 / 0.95, rel=1e-4)


def test_four_uniform_goods_reach_the_best_prices_by_bundle_size_from_any_seed():
    """At seeds 0 and 1 the solver starts from a menu under which nobody buys a single good."""
    values = qmc.Sobol(4, rng=np.random.default_rng(9)).random_base2(15)
    best_of_size = np.sort(values)[:, ::-1].cumsum(axis=1)

    def loss(prices):
        gains = best_of_size - prices
        return -np.mean(prices[gains.argmax(axis=1)] * (gains.max(axis=1) >= 0)) / 4

    optimum = -minimize(loss, [0.8, 1.3, 1.6, 1.6], method="Nelder-Mead").fun
    settings = CurveSettings("bundles", levels=2)
    for seed in range(2):
        curve = fit_curve(Prior([U()] * 4), equal_segments(4), settings=settings, seed=seed)
        assert curve.revenue[-1] == pytest.approx(optimum, rel=2e-3)
