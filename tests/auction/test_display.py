"""Plans, curves and audits in a terminal and in a notebook."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from ibpa_assets.auction import RULES, build_plan
from ibpa_assets.counterfactual import audit
from tests.markets import fitted


@pytest.mark.parametrize("rule", RULES)
def test_a_plan_lists_each_advertisers_loosest_menu(rule):
    market, curves = fitted("paper")
    plan = build_plan(market, rule, curves=curves)
    frame, menus = plan.to_frame(), plan.tariffs(1)
    assert frame.advertiser.tolist() == ["a0", "a1"]
    assert (frame.menus[1], frame.entry_fee[1]) == (len(menus), menus[-1]["entry_fee"])
    assert frame.lowest_price[1] == min(menus[-1]["prices"].values())
    assert f"Plan {plan.hash} ({plan.mechanism}): the {rule} rule" in repr(plan)


def test_an_advertisers_name_stays_text_in_a_notebook():
    market, curves = fitted("paper")
    html = replace(build_plan(market, curves=curves), names=("<b>", "a1"))._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html


def test_a_curve_shows_its_vertices_and_its_peak():
    curve = fitted("paper")[1]["average/prior"]
    frame = curve.to_frame()
    rebuilt = np.cumsum(frame.marginal_revenue[1:] * np.diff(frame.q))
    np.testing.assert_allclose(rebuilt, curve.revenue[1:])
    assert "It peaks at 0.2746" in repr(curve)
    revenue, _ = curve.plot(Figure().subplots()).lines
    np.testing.assert_array_equal(revenue.get_xydata(), frame[["q", "revenue"]])


def test_an_audit_states_its_verdict():
    market, curves = fitted("unequal")
    result = audit(build_plan(market, "published", curves=curves), market, types=16, draws=4000)
    assert "lying pays" in repr(result)
    assert result.to_frame().set_index("measure").value["mean_gain"] == result.mean_gain
