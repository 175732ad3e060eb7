from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.market import Prior, Segments
from ibpa_assets.pricing import CurveSettings, RevenueCurve, curve_tasks, fit_curve
from ibpa_assets.pricing.additive import SmoothedTariff
from ibpa_assets.pricing.bundles import SmoothedOptions, all_bundles
from ibpa_assets.pricing.draws import draw_blocks
from ibpa_assets.synthetic.markets import demo_market
from tests.markets import NOTHING, QUICK, U, equal_segments, random_market

SEGMENTS = Segments(("a", "b", "c"), np.array([0.5, 0.3, 0.2]))


@pytest.mark.parametrize("utility_weight", [0.0, 0.4])
@pytest.mark.parametrize("listed", [False, True])
def test_gradients_match_finite_differences(listed, utility_weight):
    draws = draw_blocks(Prior((U(), U(0, 2), U(0.5, 1))), SEGMENTS, 8192, 0)
    chances, costs, rest = SEGMENTS.probabilities, np.array([0.1, 0.3, 0.2]), (utility_weight,)
    if listed:
        prices = 0.1 + all_bundles(3) @ (chances * 0.45)
        menu = SmoothedOptions(all_bundles(3), prices, draws, chances, *rest)
    else:
        menu = SmoothedTariff(0.2, np.array([0.3, 0.7, 0.6]), draws, chances, *rest)
    menu.blur(0)

    def objective(point):
        gain, served = menu.sell(point)
        return gain - served @ (chances * costs)

    steps = 1e-3 * np.eye(len(menu.point))
    numeric = [(objective(menu.point + h) - objective(menu.point - h)) / 2e-3 for h in steps]
    objective(menu.point)
    np.testing.assert_allclose(menu.slope(costs), numeric, atol=5e-4)


@pytest.mark.parametrize(
    ("menus", "size", "remedy"),
    [("bundles", 7, "additive"), ("lotteries", 5, "bundles"), ("lotteries", 8, "additive")],
)
def test_a_class_that_is_too_large_names_the_one_to_use(menus, size, remedy):
    with pytest.raises(InputError, match=f"Use {remedy} menus"):
        fit_curve(Prior([U()] * size), equal_segments(size), settings=CurveSettings(menus))


@pytest.mark.parametrize("menus", ["additive", "bundles", "lotteries"])
def test_a_bidder_who_wants_nothing_has_a_flat_curve(menus):
    curve = fit_curve(
        Prior([NOTHING] * 2), equal_segments(2), "matched", replace(QUICK, menus=menus)
    )
    assert (curve.q.tolist(), curve.revenue.tolist()) == ([0, 1], [0, 0])


def test_the_work_grows_with_priors_and_not_with_advertisers():
    few, many = (curve_tasks(demo_market(size, 0, ("behavior", "income"))) for size in (8, 400))
    assert [task.key for task in few] == [task.key for task in many]


def test_a_saved_fit_reloads_and_a_refit_from_it_loses_nothing(tmp_path):
    for task in curve_tasks(random_market(4), QUICK)[:2]:
        first = task.fit()
        first.save(tmp_path / "curve")
        loaded = RevenueCurve.load(tmp_path / "curve")
        assert loaded.menu_rows(task.problem.segments.names) == first.menu_rows(
            task.problem.segments.names
        )
        assert loaded.convergence == first.convergence
        assert (task.fit(loaded).at(first.q) >= first.revenue * (1 - 1e-5)).all()
