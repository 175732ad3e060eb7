"""The opening words follow from the tables, in every case."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.report.alerts import alerts_of, doubts_of
from ibpa_assets.report.answer import answer_of
from tests.report.tables import MATCHED, TODAY, TUNED, invent, results_of, row_of


def answer(tables):
    return answer_of(results_of(tables))


def test_a_clear_win_gives_both_uplifts_their_intervals_and_the_assumption_that_matters():
    found = answer(invent())
    assert found.tone == "gain"
    assert found.headline == (
        "IBPA would earn about 50% more than today, or 40% to 54% more on other assumptions"
    )
    for claim in (
        "50,000 logged auctions",
        "50% more than today’s auction (90% interval +45% to +55%)",
        "25% more than GSP-tuned (90% interval +20% to +30%)",
        "from +40% to +54% over today and from +15% to +29% over GSP-tuned",
        "most is the correlation of an advertiser’s values across segments (+40% to +50%).",
        "advertisers would be 50% lower, and the estimate assumes that none of them leaves",
    ):
        assert claim in found.paragraph
    assert "OPT-SB" not in found.paragraph


@pytest.mark.parametrize(
    ("revenues", "headline", "tone", "claim"),
    [
        ({MATCHED: 0.8}, "about 20% less than today", "loss", "(90% interval −25% to −15%)"),
        ({MATCHED: 1.03}, "cannot tell", "unsure", "−2.0% to +8.0%, which includes zero"),
        ({MATCHED: 0.97}, "cannot tell", "unsure", "3.0% less than today"),
        ({MATCHED: 1.0}, "cannot tell", "unsure", "the same as today"),
        ({TUNED: 2.0}, "reserves would earn more still", "unsure", "25% less than GSP-tuned"),
        ({TUNED: 1.48}, "reserves may do as well", "unsure", "which includes zero"),
        ({"OPT-SB-ND": 1.6}, "scalar-bid auction would earn more", "unsure", "that plan wins"),
        ({"OPT-SB-ND": 1.501}, "auction may do as well", "unsure", "told apart from OPT-SB-ND"),
        ({"GSP-ND": 1.8}, "scalar-bid auction would earn more", "unsure", "found is GSP-ND"),
        ({TODAY: 0.0}, "no revenue today", "unsure", "no uplift can be given. IBPA-matched earns"),
    ],
)
def test_every_other_outcome_is_said_plainly(revenues, headline, tone, claim):
    found = answer(invent(revenues))
    assert headline in found.headline
    assert found.tone == tone
    assert claim in found.paragraph


def test_a_narrow_range_stays_out_of_the_headline_and_a_narrow_interval_gets_more_digits():
    tables = invent({MATCHED: 1.664}, width=0.003)
    tables["sensitivity"] = [row for row in tables["sensitivity"] if row["setting"] != "0.5"]
    found = answer(tables)
    assert found.headline == "IBPA would earn about 66% more than today"
    assert "66.4% more than today’s auction (90% interval +66.1% to +66.7%)" in found.paragraph


def test_the_downside_is_named_when_the_widest_assumption_is_all_upside():
    tables = invent()
    row_of(tables["sensitivity"], setting="lowest", baseline=TODAY)["uplift"] = 1.5
    row_of(tables["sensitivity"], setting="0.5", baseline=TODAY)["uplift"] = 0.15
    row_of(tables["sensitivity"], setting="0.5", baseline=TUNED)["uplift"] = -0.06
    found = answer(tables).paragraph
    assert "winning bids (+50% to +150%); the low end comes from the correlation" in found
    assert "on some of them tuned reserves would do better" in found


def test_a_winner_found_only_by_the_disclosure_sweep_is_not_hidden():
    tables = invent()
    row_of(tables["disclosure_sweep"], mechanism="OPT-SB", best=True)["revenue"] = 1.8
    found = answer(tables)
    assert found.headline.endswith("a simpler scalar-bid auction would earn more still")
    assert "OPT-SB disclosing “device”, which earns 20% more" in found.paragraph


def test_rounding_error_between_identical_mechanisms_is_no_loss():
    tables = invent({"OPT-SB-ND": 1.5 + 1e-12}) | {"uplift_intervals": []}
    row_of(tables["uplifts"], mechanism=MATCHED, baseline="OPT-SB-ND")["uplift_se"] = 0.0
    assert answer(tables).headline.endswith("may do as well")


def test_a_range_narrower_than_the_interval_does_not_pass_for_the_whole_doubt():
    assert answer(invent(width=0.2)).headline == "IBPA would earn about 50% more than today"


def test_a_back_test_that_only_noise_let_pass_is_in_the_paragraph():
    tables = invent()
    tables["run_settings"] = [{"key": "backtest_tolerance", "value": "0.1", "chosen": False}]
    assert "back-test" not in answer(tables).paragraph
    row_of(tables["backtest"], segment=None)["gap"] = 0.15
    assert "inconclusive: the model missed held-out logs by 15%" in answer(tables).paragraph


def test_a_gain_within_simulation_error_is_no_gain_even_with_a_narrow_interval():
    found = answer(invent({MATCHED: 1.0015}, width=0.0001))
    assert "cannot tell" in found.headline
    assert "within simulation error of zero" in found.paragraph


def test_an_assumption_that_reverses_the_sign_is_in_the_headline():
    tables = invent()
    row_of(tables["sensitivity"], setting="lowest", baseline=TODAY)["uplift"] = -0.08
    found = answer(tables)
    assert found.headline.endswith("but could lose on other assumptions")
    assert "how values are read from winning bids (−8.0% to +50%)." in found.paragraph


@pytest.mark.parametrize(
    ("shape", "reason"),
    [
        ({"auctions": 69}, "only 69 auctions"),
        ({"auctions": 2000, "segments": 100}, "fewer than 30 auctions each hold 100%"),
    ],
)
def test_thin_logs_support_no_claim_however_good_the_figures_look(shape, reason):
    found = answer(invent(**shape))
    assert "too thin" in found.headline
    assert reason in found.paragraph.partition("IBPA")[0]


def test_a_long_tail_of_small_segments_is_not_thin():
    tables = invent(segments=100, auctions=1000)
    tables["segment_probabilities"][0]["auctions"] = 10_000
    assert answer(tables).tone == "gain"


def test_missing_evidence_is_owned_up_to():
    found = answer(invent() | {"uplift_intervals": [], "sensitivity": []})
    assert found.headline.endswith("with no measure of how sure that is")
    assert "No interval was computed" in found.paragraph
    assert "Other assumptions were not tried" in found.paragraph


def test_an_interval_from_few_resamples_says_so():
    tables = invent()
    tables["uplift_intervals"] = [row | {"replicates": 2} for row in tables["uplift_intervals"]]
    assert "only 2 resamples" in answer(tables).paragraph


def test_a_plan_of_the_published_rule_is_not_passed_off_as_the_truthful_one():
    tables = invent()
    tables["auction_plan"][0]["mechanism"] = "IBPA"
    found = answer(tables)
    assert "50% more" in found.headline
    assert "not guaranteed to be truthful: it earns 65% more than today" in found.paragraph


def test_failed_checks_become_alerts_and_qualify_the_headline():
    tables = invent()
    assert alerts_of(results_of(tables)) == doubts_of(results_of(tables)) == []
    for row in tables["check_results"]:
        row["passed"] = False
    backtest, audit = alerts_of(results_of(tables))
    assert backtest.title == "The back-test failed."
    assert backtest.text.endswith("Revenue is off by 2%.")
    assert audit.title == "The incentive audit failed."
    assert answer(tables).headline.endswith("in a model that failed its back-test")


def test_checks_not_made_and_other_warnings_are_listed_once():
    tables = invent()
    tables["check_results"][0] = {"asset": "drift", "passed": False, "message": "Values moved."}
    tables["run_notes"] = [
        {"asset": "backtest", "level": "note", "message": "Too few days."},
        {"asset": "drift", "level": "warning", "message": "Values moved."},
    ]
    tables["promotion"] = [{"promoted": False, "reason": "Version 1 stays."}]
    expected = ["Version 1 stays.", "The model was not back-tested. Too few days.", "Values moved."]
    assert doubts_of(results_of(tables)) == expected


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.floats(0.5, 2), st.floats(0.5, 2), st.floats(0.5, 2), st.floats(0.001, 0.3))
def test_an_unqualified_win_needs_every_rival_beaten_on_every_assumption(
    matched, tuned, scalar, width
):
    found = answer(invent({MATCHED: matched, TUNED: tuned, "OPT-SB-ND": scalar}, width=width))
    margin = max(width, 0.002)
    beaten = matched - 1 > margin and matched / tuned - 1 > margin and matched / scalar > 1.002
    assert (found.tone == "gain") == (beaten and matched >= 1.1)
    assert (found.tone == "loss") == (matched - 1 < -margin)
