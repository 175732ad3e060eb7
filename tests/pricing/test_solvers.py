from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from ibpa_assets.errors import InputError
from ibpa_assets.market import Distribution, Prior, Segments
from ibpa_assets.pricing import CurveSettings, RevenueCurve, curve_tasks, fit_curve, solving
from ibpa_assets.pricing.additive import SmoothedTariff
from ibpa_assets.pricing.bundles import SmoothedOptions, all_bundles
from ibpa_assets.pricing.draws import draw_blocks
from ibpa_assets.pricing.ladder import score_candidates
from ibpa_assets.pricing.problem import Problem
from ibpa_assets.pricing.scoring import score_menus
from ibpa_assets.pricing.two_part import two_part_tariffs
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
    menu.smooth(0)

    def objective(point):
        gain, served = menu.sell(point)
        return gain - served @ (chances * costs)

    steps = 1e-3 * np.eye(len(menu.point))
    numeric = [(objective(menu.point + h) - objective(menu.point - h)) / 2e-3 for h in steps]
    objective(menu.point)
    np.testing.assert_allclose(menu.gradient(costs), numeric, atol=5e-4)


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


def test_a_level_has_converged_only_if_lbfgs_says_that_it_succeeded(monkeypatch):
    minimize, results = optimize.minimize, []

    def recorded(*arguments, **options):
        results.append(minimize(*arguments, **options))
        return results[-1]

    monkeypatch.setattr(optimize, "minimize", recorded)
    prior = Prior([Distribution.points([1, 2])] * 2)
    curve = fit_curve(prior, equal_segments(2), settings=CurveSettings(levels=30))
    last_stages = results[curve.settings.refinements - 1 :: curve.settings.refinements]
    failed = [row for row, r in zip(curve.convergence, last_stages, strict=True) if not r.success]
    assert failed and not any(row["converged"] for row in failed)
    assert {row["stopped"] for row in failed} <= {"line search failed", "step limit reached"}


def test_a_curve_names_the_solver_that_found_its_menus():
    genetic = replace(QUICK, solver="genetic", levels=2, generations=1)
    population, one_prior = (task.fit() for task in curve_tasks(random_market(4), genetic)[:2])
    assert (population.solver, one_prior.solver) == ("two-part search", "genetic")
    assert fit_curve(Prior([U()]), equal_segments(1), settings=genetic).solver == "posted prices"


def test_interpolated_menus_earn_what_solved_ones_do(monkeypatch):
    prior, settings = Prior((U(), U(0, 2), U(0.5, 1))), replace(QUICK, levels=60, refinements=2)
    quick = fit_curve(prior, SEGMENTS, settings=settings)
    monkeypatch.setattr(solving, "levels_to_solve", np.arange)
    thorough = fit_curve(prior, SEGMENTS, settings=settings)
    assert len(quick.convergence) < 30 and len(thorough.convergence) == 60
    q = np.linspace(0.02, 1, 50)
    np.testing.assert_allclose(quick.at(q), thorough.at(q), rtol=1.5e-3)


def test_fees_chosen_on_lower_values_earn_more_there_and_the_cap_still_holds():
    prior, caps = Prior([U()] * 8), np.array([0.3, 1.0])
    problem = Problem((prior,), equal_segments(8), True, replace(QUICK, draws=4096), 0)
    lower = [draws._replace(values=draws.values * np.float32(0.8)) for draws in problem.training]
    exact, cautious = two_part_tariffs(problem, caps), two_part_tariffs(problem, caps, lower)
    exact_sales, cautious_sales = (
        score_menus(family[-1].menus, problem.groups, lower, problem.probabilities)
        for family in (exact, cautious)
    )
    assert cautious_sales.revenue[0] > exact_sales.revenue[0]
    assert score_candidates(problem, cautious).q[0] == pytest.approx(0.3, rel=0.03)


def test_stopping_at_the_noise_of_the_draws_takes_fewer_steps_and_earns_as_much(monkeypatch):
    market = demo_market(20, 0)
    settings = CurveSettings(levels=8, scoring_draws=2**14)

    def steps_and_revenue():
        curve = fit_curve(market.priors[0], market.segments, settings=settings)
        steps = sum(row["iterations"] for row in curve.convergence)
        return steps, curve.at(np.linspace(0.05, 1, 20))

    steps, revenue = steps_and_revenue()
    monkeypatch.setattr(solving, "_NOISE", 0.0)
    all_steps, all_revenue = steps_and_revenue()
    assert steps < all_steps
    np.testing.assert_allclose(revenue, all_revenue, rtol=2e-3)
