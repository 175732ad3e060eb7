"""Each section's sentences follow from its tables."""

import pytest

from ibpa_assets.report.sections import (
    behaviour,
    certainty,
    comparison,
    data,
    operation,
    payers,
    stress,
    sweeps,
)
from ibpa_assets.report.sections.effort import small_print
from tests.report.tables import (
    MATCHED,
    TODAY,
    TUNED,
    advised,
    invent,
    rehearsed,
    results_of,
    row_of,
)


def said(findings):
    return " ".join(findings)


@pytest.mark.parametrize(
    ("revenue", "claim"), [(1.65, "10% more than"), (1.2, "20% less than"), (1.501, "the same as")]
)
def test_the_published_rule_is_compared_with_the_matched_one(revenue, claim):
    found = comparison.published_against_matched(results_of(invent({"IBPA": revenue})))
    assert f"{claim} IBPA-matched" in found
    assert "lying pays (+27%" in found


def test_the_published_rule_is_not_accused_of_what_the_audit_did_not_find():
    tables = invent()
    row_of(tables["incentive_audit"], mechanism="IBPA").update(
        truthful=True, mean_gain=0.001, worst_gain=0.01
    )
    assert "no way to game it here" in comparison.published_against_matched(results_of(tables))
    unaudited = results_of(tables | {"incentive_audit": []})
    assert "audit" not in comparison.published_against_matched(unaudited)


def test_the_back_test_is_passed_failed_or_inconclusive():
    tables = invent()
    tables["run_settings"] = [{"key": "backtest_tolerance", "value": "0.1", "chosen": False}]
    assert certainty.backtest_findings(results_of(tables)) == ["Passed.", "Revenue is off by 2%."]
    row_of(tables["backtest"], segment=None)["gap"] = -0.3
    assert "despite a gap of 30%" in certainty.backtest_findings(results_of(tables))[0]
    row_of(tables["check_results"], asset="backtest")["passed"] = False
    assert certainty.backtest_findings(results_of(tables))[0] == "Failed."


def test_an_assumption_that_changes_nothing_gets_no_range():
    tables = invent()
    row_of(tables["sensitivity"], setting="lowest", baseline=TODAY)["uplift"] = 0.5
    assert certainty.assumption_findings(results_of(tables)) == [
        "With IBPA-matched fitted anew to each assumption, its uplift over today runs from +40% to"
        " +50% with the correlation.",
        "Changing the valuation rule hardly moves it.",
    ]


def test_dependence_on_the_top_bids_is_flagged_only_when_heavy():
    tables = invent()
    light = certainty.top_bids(results_of(tables))
    assert light.endswith("would earn 2.0% less and today’s auction 1.0% less.")
    tables["top_bid_dependence"][0]["share"] = 0.4
    assert "check that they are real" in certainty.top_bids(results_of(tables))


def test_the_correlation_sweep_gives_both_effects():
    found = said(certainty.correlation_findings(results_of(invent())))
    assert "+50% at 0 and +40% at 0.5" in found
    assert "is +50% over today. With that plan held fixed, it is as low as +37%" in found
    assert "nothing for values" in said(
        certainty.correlation_findings(results_of(invent(segments=1)))
    )


def test_winners_and_losers_are_counted_and_weighed():
    overview, segments = payers.build(results_of(invent(advertisers=4))).blocks[:2]
    # Two of four double their spend and lose a quarter of their utility, and two do the reverse.
    assert "spend by +38%, clicks by +38% and utility by +38%" in overview.text
    assert "2 would pay more in total and 2 would be worse off" in overview.text
    assert "bring 50.0% of today’s spend" in overview.text
    assert "Of 3 segments, revenue would rise in 1 and fall in 2" in segments.text
    assert "largest fall is in “segment-1” (−25%)" in segments.text


def test_the_audit_tells_assumed_rivals_from_others():
    assumed, roster, limit = operation.audit_findings(results_of(invent()))
    assert "no: the best lies of 128 sampled bidders gain nothing" in assumed
    assert "+4.0% on average (the worst case by +20% ± 1.0%)" in roster
    assert "payments by −3.0%" in roster
    assert "only the assumed rivals" in limit


def test_a_better_scalar_plan_comes_with_the_way_to_get_it():
    assert "--rule scalar" not in said(operation.plan_findings(results_of(invent())))
    found = said(operation.plan_findings(results_of(invent({"OPT-SB-ND": 2.0}))))
    assert "25% less than OPT-SB-ND" in found
    assert "--rule scalar" in found


def test_tuned_reserves_are_recommended_only_on_evidence():
    assert "would earn 20% more" in operation.tuning(results_of(invent()))
    assert "do not show" in operation.tuning(results_of(invent({TUNED: 1.02})))


def test_scarcity_names_the_extremes_unless_there_are_none():
    prices = invent()["clearing_prices"][::-1]
    assert "scarcest in “segment-2”, at 1.50 times" in operation.scarcity(prices)
    assert "about the same" in operation.scarcity([row | {"relative_price": 1} for row in prices])


@pytest.mark.parametrize(
    ("revenues", "claim"),
    [
        ((1.0, 1.5, 1.2), "told only “device”: 25% more"),
        ((1.5, 1.0, 1.2), "told nothing: 25% more"),
        ((1.0, 1.1, 1.2), "earns most when bidders are told everything"),
        ((1.0, 1.201, 1.2), "hiding attributes is not clearly better"),
    ],
)
def test_the_best_disclosure(revenues, claim):
    rows = [row for row in invent()["disclosure_sweep"] if row["mechanism"] == "GSP"]
    rows = [row | {"revenue": revenue} for row, revenue in zip(rows, revenues, strict=True)]
    assert claim in said(sweeps.disclosure_findings(rows))


def test_information_can_help_one_mechanism_and_hurt_another():
    found = said(sweeps.information_findings(invent()["information_sweep"]))
    assert f"{MATCHED} earns 25% more and GSP earns 8.3% less" in found


@pytest.mark.parametrize(
    ("today", "claim"),
    [
        (0.8, "between 0 and 0.5. A mix of those two plans would earn about 40% more"),
        (
            1.5,
            "between 0.5 and 1. A mix of those two plans would earn about 5.0% less",
        ),
        (0.4, "Even with no weight"),
        (2.0, "tried, 1, leaves them 5.0% less than today and earns 40% less"),
    ],
)
def test_the_frontier_finds_the_price_of_leaving_advertisers_whole(today, claim):
    tables = invent()
    row_of(tables["counterfactual_metrics"], mechanism=TODAY)["advertiser_welfare"] = today
    assert claim in said(sweeps.frontier_findings(results_of(tables)))


def test_a_sweep_that_misses_the_main_result_at_its_own_base_says_by_how_much():
    tables = invent()
    tables["run_settings"] = [{"key": "utility_weight", "value": "0.0", "chosen": False}]
    assert sweeps.frontier_offset(results_of(tables)) is None
    assert "level" not in said(certainty.correlation_findings(results_of(tables)))
    tables["welfare_frontier"][0]["revenue"], tables["correlation_sweep"][0]["uplift"] = 1.47, 0.47
    assert "earns 2.0% less" in sweeps.frontier_offset(results_of(tables))
    assert "+50.0% and this sweep +47.0%" in said(
        certainty.correlation_findings(results_of(tables))
    )


def test_only_coarser_steps_are_called_coarser():
    effort = {"levels": 24, "draws": 1024, "auctions": 100_000}
    steps = [effort | {"asset": "a", "coarse": True}, effort | {"asset": "b", "coarse": False}]
    results = results_of({"step_effort": steps})
    assert "coarser settings than the main comparison: 24" in small_print(results, "a").text
    assert small_print(results, "b") is None


def test_the_slot_mix_reads_as_in_the_paper():
    mix = {1: 0.14, 2: 0.04, 3: 0.11, 5: 0.05, 8: 0.42, 20: 0.24}
    found = data.slot_mix([{"slots": slots, "probability": p} for slots, p in mix.items()])
    assert found == "1 slot (14%), 3 slots (11%), 8 slots (42%), 20 slots (24%), other (9.0%)"


def test_the_gain_from_a_new_name_is_told_apart_from_lying():
    tables = invent()
    planned = tables["auction_plan"][0]["mechanism"]
    row = row_of(tables["incentive_audit"], mechanism=planned, scenario="assumed")
    for each in tables["incentive_audit"]:
        each["lying_share"] = 0.0
    gains = {"mean_gain": 0.23, "lying_share": 0.25, "revenue_lost": 0.08, "truthful": False}
    before = operation.audit_findings(results_of(tables))
    tables["incentive_audit"].append(row | gains | {"scenario": "new name"})
    *same, added = operation.audit_findings(results_of(tables))
    assert same == before
    assert added.startswith("Bidding under a new name pays for 25%") and "+23%" in added


@pytest.mark.parametrize(
    ("gain", "figure"),
    [
        ({"mean_gain": 0.023, "mean_gain_sampling_se": 0.007}, "+2.3% ± 0.7%"),
        ({"worst_gain": 0.15, "worst_gain_se": 0.05}, "+15.0% ± 5.0%"),
    ],
)
def test_a_gain_that_the_audit_passes_as_noise_is_nowhere_called_none(gain, figure):
    tables = invent()
    passed = tables["incentive_audit"][0] | gain
    tables["incentive_audit"] = [passed, passed | {"mechanism": "IBPA"}]
    results = results_of(tables)
    (finding,) = operation.audit_findings(results)
    assert "perhaps" in finding and figure in finding
    (audit,) = (part for part in operation.build(results).blocks if "lying" in part.title)
    row = audit.blocks[-1].blocks[0].cells[0]
    assert "perhaps" in row and figure in row
    assert "cannot rule out that lying pays" in comparison.published_against_matched(results)


def test_tuned_reserves_are_said_to_be_unaudited_and_not_to_be_safe_from_lies():
    results = results_of(advised({TUNED: 1.39}))
    assert "not audited" in said(operation.audit_findings(results))
    assert "Lying" not in stress.build(results).blocks[1].blocks[0].text


def test_an_audit_of_another_plan_than_the_advised_one_names_it():
    tables = advised({TUNED: 1.39})
    tables["auction_plan"][0]["mechanism"] = MATCHED
    assert operation.audit_findings(results_of(tables))[0] == "This is about IBPA-matched."


def test_a_failed_segment_qualifies_a_passed_back_test():
    tables = invent()
    row_of(tables["backtest"], segment="segment-1")["passed"] = False
    verdict = certainty.backtest_findings(results_of(tables))[0]
    assert verdict == "Passed overall, though not in every segment."


@pytest.mark.parametrize(
    ("measured", "decisions", "reason"),
    [(True, "null", "over all bidders"), (False, '"shadow"', "the server’s own logs")],
)
def test_a_second_correlation_comes_with_its_reason(measured, decisions, reason):
    def on_bidders(used):
        tables = advised()
        tables["run_settings"] = [{"key": "decisions", "value": decisions, "chosen": True}]
        tables["bidding_behaviour"][0] |= {"correlation": 0.45, "correlation_measured": measured}
        for row in tables["joint_stress"]:
            row["correlation"] = used
        return behaviour.build(results_of(tables)).blocks[1].text

    assert "forecast uses" not in on_bidders(0.451)
    found = on_bidders(0.37)
    assert "is 0.45" in found and "The forecast uses 0.37" in found and reason in found


def test_no_advertiser_is_left_out_of_who_would_pay_more():
    names = [f"advertiser-{number}" for number in range(560)]
    tables = invent() | rehearsed(["a"], names)
    table = payers.build(results_of(tables)).blocks[0].blocks[1]
    assert [row[0] for row in table.cells[:500]] == names[:500]
    assert table.cells[-1][:5] == ["The other 60", "6,000.0", "2,400", "−1,200.0 (−20%)", "−55%"]


def test_who_would_pay_more_is_answered_in_money_and_counts_those_without_clicks():
    tables = invent(advertisers=5) | rehearsed(["a"], ["b", "c", "d"])
    rise = {"daily_spend": 130.0, "spend_change": 0.3}
    row_of(tables["advertiser_outlook"], advertiser="c", bids="as logged").update(rise)
    finding, table, small_print = payers.build(results_of(tables)).blocks[0].blocks
    assert "1 of these 3 would pay more" in finding.text
    assert "The largest rise is 30.0 USD a day, for “c”" in finding.text
    assert [row[3] for row in table.cells] == ["−20.0 (−20%)", "+30.0 (+30%)", "−20.0 (−20%)"]
    assert "2 advertisers with no clicks" in small_print.text
