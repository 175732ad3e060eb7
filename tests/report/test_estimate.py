"""The words on the estimate, and the alerts, follow from the tables in every case."""

import pytest

from ibpa_assets.report.alerts import alerts_of, doubts_of
from ibpa_assets.report.sections import estimate
from tests.report.tables import MATCHED, TODAY, TUNED, invent, results_of, row_of


def words(tables):
    return " ".join(block.text for block in estimate.build(results_of(tables)).blocks)


def test_a_clear_win_gives_both_uplifts_their_intervals():
    found = words(invent())
    for claim in (
        "50,000 logged auctions",
        "50% more than today’s auction (90% interval +45% to +55%)",
        "25% more than GSP-tuned (90% interval +20% to +30%)",
        "advertisers would be 50% lower, and the estimate assumes that none of them leaves",
    ):
        assert claim in found
    assert "OPT-SB" not in found


@pytest.mark.parametrize(
    ("revenues", "claim"),
    [
        ({MATCHED: 0.8}, "20% less than today’s auction (90% interval −25% to −15%)"),
        ({MATCHED: 1.03}, "−2.0% to +8.0%, which includes zero"),
        ({MATCHED: 0.97}, "3.0% less than today"),
        ({MATCHED: 1.0}, "the same as today"),
        ({TUNED: 2.0}, "25% less than GSP-tuned"),
        ({TUNED: 1.48}, "which includes zero"),
        ({"OPT-SB-ND": 1.6}, "that plan wins"),
        ({"OPT-SB-ND": 1.501}, "told apart from OPT-SB-ND"),
        ({"GSP-ND": 1.8}, "found is GSP-ND"),
        ({TODAY: 0.0}, "no uplift can be given. IBPA-matched earns"),
    ],
)
def test_every_other_outcome_is_said_plainly(revenues, claim):
    assert claim in words(invent(revenues))


def test_a_narrow_interval_gets_more_digits():
    found = words(invent({MATCHED: 1.664}, width=0.003))
    assert "66.4% more than today’s auction (90% interval +66.1% to +66.7%)" in found


def test_a_winner_found_only_by_the_disclosure_sweep_is_not_hidden():
    tables = invent()
    row_of(tables["disclosure_sweep"], mechanism="OPT-SB", best=True)["revenue"] = 1.8
    found = words(tables)
    assert "OPT-SB disclosing “device”, which earns 20% more" in found


def test_rounding_error_between_identical_mechanisms_is_no_loss():
    tables = invent({"OPT-SB-ND": 1.5 + 1e-12}) | {"uplift_intervals": []}
    row_of(tables["uplifts"], mechanism=MATCHED, baseline="OPT-SB-ND")["uplift_se"] = 0.0
    assert "cannot be told apart from OPT-SB-ND" in words(tables)


def test_a_back_test_that_only_noise_let_pass_is_in_the_paragraph():
    tables = invent()
    tables["run_settings"] = [{"key": "backtest_tolerance", "value": "0.1", "chosen": False}]
    assert "back-test" not in words(tables)
    row_of(tables["backtest"], segment=None)["gap"] = 0.15
    assert "inconclusive: the model missed held-out logs by 15%" in words(tables)


def test_a_gain_within_simulation_error_is_no_gain_even_with_a_narrow_interval():
    found = words(invent({MATCHED: 1.0015}, width=0.0001))
    assert "within simulation error of zero" in found


@pytest.mark.parametrize(
    ("shape", "reason"),
    [
        ({"auctions": 69}, "only 69 auctions"),
        ({"auctions": 2000, "segments": 100}, "fewer than 30 auctions each hold 100%"),
    ],
)
def test_thin_logs_support_no_claim_however_good_the_figures_look(shape, reason):
    found = words(invent(**shape))
    assert reason in found.partition("IBPA")[0]


def test_a_long_tail_of_small_segments_is_not_thin():
    tables = invent(segments=100, auctions=1000)
    tables["segment_probabilities"][0]["auctions"] = 10_000
    assert "rough guess" not in words(tables)


def test_missing_evidence_is_owned_up_to():
    found = words(invent() | {"uplift_intervals": [], "sensitivity": []})
    assert "No interval was computed" in found


def test_an_interval_from_few_resamples_says_so():
    tables = invent()
    tables["uplift_intervals"] = [row | {"replicates": 2} for row in tables["uplift_intervals"]]
    assert "only 2 resamples" in words(tables)


def test_failed_checks_become_alerts():
    tables = invent()
    assert alerts_of(results_of(tables)) == doubts_of(results_of(tables)) == []
    for row in tables["check_results"]:
        row["passed"] = False
    backtest, audit = alerts_of(results_of(tables))
    assert backtest.title == "The back-test failed."
    assert backtest.text.endswith("Revenue is off by 2%.")
    assert audit.title == "The incentive audit failed."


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
