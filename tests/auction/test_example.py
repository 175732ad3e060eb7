"""The paper's two bidders, (0.7, 0.2) and (0.58, 0.82)."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from ibpa_assets.auction import build_plan
from ibpa_assets.pricing.ladder import Ladder
from ibpa_assets.pricing.menus import additive_menus
from tests.markets import fitted

EXACT = [[0.397, 0.311], [0.599, 0.202]]
AUCTION = np.arange(2), np.array([[0.7, 0.2], [0.58, 0.82]]), np.full((2, 4), 0.5)


def exact_menu(q):
    """The best prices for one good and for both at q, and their revenue, from areas of a square."""

    def total_for(single):
        middle = 1 + single  # the smaller root of the quadratic that sets the area served to q
        return middle - np.sqrt(middle**2 - 2 * (middle - q))

    def loss(single):
        total = total_for(single)
        alone = (1 - single) * (total - single)
        both = (1 - total + single) ** 2 - (2 * single - total) ** 2 / 2
        return -(2 * alone * single + both * total)

    best = minimize_scalar(loss, bounds=(max(2 / 3, 1 - q), 1), options={"xatol": 1e-9})
    return best.x, total_for(best.x), -best.fun / 2


def quantiles(plan):
    return [[step["quantile"] for step in plan.explain(t, *AUCTION)] for t in range(2)]


def test_the_four_quantiles_from_exact_menus():
    (market, curves), q = fitted("paper"), np.linspace(0.15, 0.6015, 3000)
    single, total, revenue = np.transpose([exact_menu(cap) for cap in q])
    menus = additive_menus(single - total / 2, np.column_stack([total - single] * 2))
    ladder = Ladder(menus, q, revenue, 0 * q, *np.zeros((2, len(q), 2)))
    exact = {"average/prior": replace(curves["average/prior"], ladder=ladder)}
    np.testing.assert_allclose(
        quantiles(build_plan(market, "published", curves=exact)), EXACT, 3e-3
    )


def test_the_four_quantiles_from_fitted_menus_are_right_to_one_level():
    market, curves = fitted("paper")
    step = np.diff(curves["average/prior"].ladder.q).max()
    assert step < 0.02
    found = quantiles(build_plan(market, "published", curves=curves))
    np.testing.assert_allclose(found, EXACT, atol=step)


@pytest.mark.parametrize(("segment", "critical"), [(0, 0.397), (1, 0.599)])
def test_the_second_bidder_wins_and_pays_for_the_bundle_at_the_firsts_quantile(segment, critical):
    market, curves = fitted("paper")
    (winner,) = build_plan(market, "published", curves=curves).run_one(segment, *AUCTION)
    assert (winner.bidder, winner.slot) == (1, 1)
    assert winner.price_per_click == pytest.approx(exact_menu(critical)[1] / 2, abs=0.007)
    assert winner.price_per_impression == winner.price_per_click
