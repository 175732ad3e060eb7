"""How a comparison shows itself, and the judgements that are made on its figures."""

import pytest
from matplotlib.figure import Figure

from ibpa_assets.auction import Gsp
from ibpa_assets.counterfactual import simulate
from ibpa_assets.counterfactual.checks import earning_above_welfare, without_usable_figures
from ibpa_assets.counterfactual.earnings import Earned, Earnings
from ibpa_assets.counterfactual.uplift import change_at_welfare, falls_short
from ibpa_assets.market import Advertiser, Distribution, Market, Prior, Segments

HOSTILE = "<b>$new$</b>"


def compared(first_name):
    """Values are 3 and 2 for sure, so second price earns 2 and truthful first price 3."""
    roster = tuple(Advertiser(f"a{v}", Prior((Distribution.points([v]),))) for v in (3, 2))
    market = Market(Segments.of({"all": 1}), [1.0], roster)
    first_price = Market(market.segments, [1.0], roster, pricing="first-price")
    mechanisms = {first_name: Gsp.logged(market), HOSTILE: Gsp.logged(first_price, "truthful")}
    return simulate(market, mechanisms, 100)


def test_the_frame_has_a_row_for_each_mechanism_with_its_uplift_over_today():
    frame = compared("GSP-logged").to_frame()
    assert frame.mechanism.tolist() == ["GSP-logged", HOSTILE]
    assert frame.revenue.tolist() == pytest.approx([2, 3])
    assert frame.uplift.tolist() == pytest.approx([0, 0.5])
    assert set(frame.baseline) == {"GSP-logged"}


def test_without_todays_auction_there_is_no_uplift():
    comparison = compared("old")
    assert "uplift" not in comparison.to_frame() and "uplift" not in repr(comparison)


def test_names_stay_text_in_the_summary_the_notebook_and_the_plot():
    comparison = compared("GSP-logged")
    assert HOSTILE in repr(comparison) and "+50.00%" in repr(comparison)
    assert "<b>" not in comparison._repr_html_() and "&lt;b&gt;" in comparison._repr_html_()
    axes = comparison.plot(Figure().subplots())
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([2, 3])
    assert [text.get_text() for text in axes.texts] == ["", "+50.0%"]
    assert not any(label.get_parse_math() for label in axes.get_yticklabels())


def test_the_checks_name_the_mechanisms_that_fail_them():
    sound = {"revenue": 1.0, "revenue_se": 0.01, "total_welfare": 2.0, "allocation_rate": 0.5}
    faults = {
        "sound": {},
        "nan": {"revenue": float("nan")},
        "overfilled": {"allocation_rate": 1.1},
        "noisy": {"revenue": 2.02},
        "greedy": {"revenue": 2.04},
    }
    rows = [sound | fault | {"mechanism": name} for name, fault in faults.items()]
    assert without_usable_figures(rows) == ["nan", "overfilled"]
    assert earning_above_welfare(rows) == ["greedy"]


def test_a_rule_deploys_its_best_earning_mechanism():
    revenues = {"GSP-FD": 9, "OPT-SB-FD": 1, "OPT-SB-ND": 2, "IBPA": 4, "IBPA-matched": 3}
    earnings = Earnings("GSP-FD", {name: Earned(r, 0, r, 1) for name, r in revenues.items()}, {})
    assert earnings.best_under("scalar") == "OPT-SB-ND"
    assert earnings.best_under("matched") == "IBPA-matched"
    assert earnings.best_under("robust") is None


def test_a_shortfall_counts_only_beyond_noise_and_tolerance():
    assert falls_short(-0.03, 0.01)
    assert not falls_short(-0.03, 0.02) and not falls_short(-0.03, 0.01, tolerance=0.02)


def test_a_mix_of_two_plans_lies_on_the_line_between_them():
    below, above, today = (
        {"advertiser_welfare": welfare, "revenue": revenue, "revenue_se": 0.0}
        for welfare, revenue in ((1, 10), (5, 6), (2, 6))
    )
    assert change_at_welfare(below, above, today) == pytest.approx(9 / 6 - 1)
