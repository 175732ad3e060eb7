from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from ibpa_assets.auction import Gsp, build_plan
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.market import Advertiser, Distribution, Segments
from ibpa_assets.robust import stress_test, stresses_for
from ibpa_assets.robust.changes import with_values_times
from tests.markets import NOTHING, U, random_market, roster
from tests.robust.cases import SMALL, stressed


def lone_bidder(reserve):
    return replace(roster(U()), reserves=(Distribution.points([reserve]),))


def test_a_posted_price_earns_its_closed_form_at_every_factor():
    """With values U[0, f], the price p earns p * (1 - p / f). The plan posts 0.5, today 0.25."""
    market = lone_bidder(0.25)
    frame = stress_test(market, build_plan(market, "scalar"), auctions=40_000).to_frame()
    plan = frame[frame.mechanism == "plan"]
    revenue, today = (price * (1 - price / plan.value_factor) for price in (0.5, 0.25))
    assert plan.revenue.to_numpy() == pytest.approx(revenue, abs=0.005)
    assert (np.abs(plan.uplift - (revenue / today - 1)) < 4 * plan.uplift_se).all()
    assert plan.uplift_se.between(0.002, 0.01).all()


def test_every_scenario_agrees_with_the_simulator():
    market = random_market(1)
    market = replace(market, newcomer=Advertiser("new", market.priors[0]), equilibrium="lowest")
    plan = build_plan(market, settings=SMALL)
    results = stress_test(market, {"exact": plan}, auctions=10_000).results
    tested = {r.scenario: r for r in results if r.mechanism == "exact"}
    for scenario in stresses_for(market):
        both = {"exact": plan.for_market(scenario.market), "today": Gsp.logged(scenario.market)}
        uplift, error = simulate(scenario.market, both, 10_000).uplift("exact", "today")
        result = tested[scenario.name]
        assert abs(result.uplift - uplift) < 4 * np.hypot(error, result.uplift_se), scenario.name
        assert result.uplift_se == pytest.approx(error, rel=0.3)


def test_in_a_reading_todays_revenue_is_the_believed_markets():
    market = lone_bidder(0.25)
    market = replace(market, readings={"bids": with_values_times(market, 0.6)})
    test = stress_test(market, build_plan(market, "scalar"), auctions=20_000)
    revenue = {r.mechanism: r.revenue for r in test.results if r.kind == "reading"}
    expected = {"plan": 0.5 * (1 - 0.5 / 0.6), "GSP-logged": 0.25 * 0.75}
    assert revenue == pytest.approx(expected, abs=0.003)
    assert test.worst("plan").scenario == "valuation rule bids"
    assert test.worst("plan").loses


def test_scenarios_outside_the_doubt_are_shown_but_are_no_worst_case():
    market = lone_bidder(0.25)
    test = stress_test(market, build_plan(market, "scalar"), doubt=0.2, auctions=5000)
    assert test.worst("plan").value_factor == pytest.approx(0.7**0.2, abs=1e-3)
    assert "values times 0.7 *" in str(test)


def test_there_is_no_uplift_over_an_auction_that_earns_nothing():
    market = replace(roster(U()), reserves=(NOTHING,))
    test = stress_test(market, auctions=1000, settings=SMALL)
    assert test.to_frame().uplift.isna().all()
    assert test.choice.safe and not test.worst("IBPA-robust").loses


def test_the_default_test_prints_and_plots_every_plan():
    names = ["IBPA-robust", "IBPA-matched", "OPT-SB-FD", "OPT-SB-ND", "GSP-tuned"]
    assert stressed().mechanisms == (*names, "GSP-logged")
    worst = f"{stressed().worst('IBPA-matched').uplift:+.1%}"
    assert worst in str(stressed()).splitlines()[-1]
    lines = stressed().plot(Figure().subplots()).get_lines()
    assert [line.get_label() for line in lines] == [*names, "GSP-logged (today)"]
    assert list(lines[0].get_xdata()) == [0.7, 0.8, 0.9, 1, 1.1, 1.25]


def test_a_plans_name_stays_text_in_the_plot():
    market, figure = lone_bidder(0.25), Figure()
    test = stress_test(market, {"_$x^{$": build_plan(market, "scalar")}, auctions=100)
    legend = test.plot(figure.subplots()).get_legend()
    figure.draw_without_rendering()
    assert legend.get_texts()[0].get_text() == "_$x^{$"


def test_a_plan_for_other_segments_is_refused():
    market = roster(U())
    other = replace(market, segments=Segments(("elsewhere",), np.ones(1)))
    with pytest.raises(InputError, match="no segment in common"):
        stress_test(market, build_plan(other, "scalar"))
