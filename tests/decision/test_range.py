"""The range, the worst case, the assumptions and the sources of gain, on invented results."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.budgets import BudgetOutcomes
from ibpa_assets.decision import recommend
from ibpa_assets.decision.assumptions import assumptions_of
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.decision.gains import advertiser_loss, gain_sources
from ibpa_assets.decision.options import Span
from ibpa_assets.evidence.model_error import ModelError
from ibpa_assets.robust import Hedge
from tests.decision.cases import ROBUST, TODAY, TUNED, budgets, run


def interval(lower, upper, **errors):
    pair = {"mechanism": ROBUST, "baseline": TODAY}
    return [pair | {"lower": lower, "upper": upper, "level": 0.9} | errors]


def ends(evidence):
    advice = recommend(evidence)
    return advice.low_uplift, advice.high_uplift


def test_the_range_spans_the_open_markets_and_is_widened_by_sampling():
    assert ends(run(open_low=0.2)) == (0.2, 0.5)
    # Revenue may be 1.425 / 1.5 = 0.95 times its estimate, and 1.2 * 0.95 = 1.14.
    assert ends(run(open_low=0.2, intervals=interval(0.425, 0.575))) == (0.14, 0.58)


def test_the_range_takes_in_the_rehearsal_and_does_not_count_its_misfit_twice():
    short = {ROBUST: {"uplift": 0.4}}
    all_misfit = interval(0.33, 0.69, misfit_se=0.1, bootstrap_se=0.0)
    assert ends(run(rehearsed=short, intervals=all_misfit)) == (0.4, 0.5)


def test_after_launch_the_range_is_what_the_moves_leave_open():
    moves = {ROBUST: {"low_uplift": 0.41, "high_uplift": 0.55}}
    launched = run(coverage=Coverage("decisions", 6, 9000), rehearsed=moves, open_low=0.1)
    assert ends(launched) == (0.41, 0.55)
    assert assumptions_of(launched, launched.option(ROBUST))[0].assumption == "adjustment"


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.floats(-1, 5), st.floats(0, 1))
def test_whole_points_hold_the_ends_and_add_less_than_a_point(low, width):
    rounded = Span(low, low + width).in_whole_points()
    assert -1e-7 < low - rounded.low < 0.01 and -1e-7 < rounded.high - low - width < 0.01
    assert rounded.in_whole_points() == rounded


def test_the_worst_case_says_which_lower_figure_it_leaves_out():
    advice = recommend(run(pacing=budgets("60% on return targets", robust=-0.09)))
    assert (advice.worst_uplift, advice.left_out) == (0.1, "60% on return targets")
    assert advice.daily(advice.left_out_uplift) == pytest.approx(-180)
    assert recommend(run(pacing=budgets("60% capped", robust=0.2))).left_out is None


def test_with_budgets_the_worst_case_is_after_them():
    advice = recommend(run(robust=(0.5, -0.3), pacing=budgets(robust=0.2)))
    assert (advice.mechanism, advice.left_out) == (ROBUST, "before budgets")
    assert advice.worst_uplift == pytest.approx(0.2, abs=0.011) and advice.left_out_uplift == -0.3


def test_each_open_question_has_both_ends_and_the_widest_comes_first():
    capped = budgets("all capped").outcomes + budgets("60% on return targets", robust=-0.1).outcomes
    evidence = run(open_low=0.2, pacing=BudgetOutcomes(capped, TODAY))
    rows = assumptions_of(evidence, evidence.option(ROBUST), price_factor=0.9)
    assert [(r.assumption, round(r.low_uplift, 6), r.high_uplift, r.in_range) for r in rows] == [
        ("budgets", -0.1, 0.5, False),
        ("correlation", 0.2, 0.5, True),
        ("calibration", 0.35, 0.5, False),
        ("sampling", 0.5, 0.5, True),
    ]
    assert "none were given" in rows[0].assumed and "--budgets" in rows[0].settled_by
    assert "0.900" in rows[2].assumed


@pytest.mark.parametrize(
    ("hedge", "mechanism", "parts"),
    [
        (Hedge(0.8, 0.1), ROBUST, [0.1, 0.2, 0.2]),
        (Hedge(0.8, scalar="OPT-SB-FD"), ROBUST, [0.1, 0.4, 0]),
        (Hedge(0.8, 0.1), TUNED, [0.1, 0, 0]),
    ],
)
def test_the_sources_add_up_to_the_gain(hedge, mechanism, parts):
    evidence = run(hedge=hedge)
    evidence.earnings.uplifts["OPT-SB-FD", TODAY] = 0.3, 0.001
    rows = gain_sources(evidence, evidence.option(mechanism))
    assert [row.source for row in rows] == ["reserves", "scoring", "bundling"]
    assert [row.uplift for row in rows] == pytest.approx(parts)
    assert sum(row.daily_gain for row in rows) == pytest.approx(2000 * sum(parts))


def test_advertisers_lose_what_the_publisher_gains_where_welfare_stays():
    evidence = run()
    evidence.earnings.by_mechanism[TODAY] = evidence.earnings.by_mechanism[TUNED]._replace(
        revenue=1
    )
    assert advertiser_loss(evidence, evidence.option(ROBUST)) == pytest.approx((0, -0.25, -0.5))


def test_errors_in_reading_values_cancel_between_auctions_that_take_the_same_bids():
    model = ModelError({ROBUST: 0.03, TUNED: 0.01}, markup=0.5)
    assert model.of(ROBUST, TODAY) == pytest.approx((0.03, 0.005))
    assert model.of(TUNED, TODAY) == pytest.approx((0.01, 0))
    assert model.of("IBPA-matched", ROBUST) == (0, 0)
