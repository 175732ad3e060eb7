"""The first screen: the action, the gain, its worst case and the main doubt."""

from ibpa_assets.report.opening import opening_of
from ibpa_assets.report.sections import budgets, estimate
from tests.report.tables import MATCHED, TUNED, invent, results_of

ROBUST = "IBPA-robust"


def robust_run(revenues=None):
    """The robust plan gains 40%, and 15% at worst. The exact one gains 50%, and loses 40%."""
    tables = invent({ROBUST: 1.4, "OPT-SB-ND": 1.1} | (revenues or {}))
    tables["auction_plan"][0]["mechanism"] = ROBUST
    tables["incentive_audit"].append(tables["incentive_audit"][0] | {"mechanism": ROBUST})
    exact = [row for row in tables["stress_test"] if row["mechanism"] == MATCHED]
    hedged = [
        row | {"mechanism": ROBUST, "uplift": max(row["uplift"] - 0.1, 0.15)} for row in exact
    ]
    return tables | {"stress_test": tables["stress_test"] + hedged}


def test_the_action_comes_with_its_gain_and_worst_case_in_shares_and_money():
    opening = opening_of(results_of(robust_run()))
    assert opening.headline == "Pilot IBPA, for about 40% more revenue"
    gain, worst = opening.cards
    assert (gain.figure, gain.details[:2]) == ("+40%", ["+800 USD a day", "on 2,000 USD today"])
    assert (worst.figure, worst.details) == (
        "+15%",
        ["+300 USD a day", "if values are 30% lower than estimated"],
    )
    assert "If 60% of today’s spend is capped, the gain is +16%" in opening.advice.doubt


def test_the_plans_gain_and_worst_case_come_before_the_exact_plans():
    results = results_of(robust_run())
    assert opening_of(results).plans == (
        "This run’s plan is IBPA-robust. In the model it earns 40% more than today, and 15% more in"
        " its worst case. IBPA-matched, which takes the estimates as exact, earns 50% more than"
        " today, and 40% less in its worst case."
    )
    assert (
        "IBPA-robust (the truthful form of IBPA that allows"
        in estimate.build(results).blocks[0].text
    )


def test_a_gain_that_reserves_mostly_give_is_not_credited_to_ibpa():
    opening = opening_of(results_of(robust_run({TUNED: 1.38})))
    assert opening.headline == "Tune today’s reserves, for about 38% more revenue"


def test_advice_to_stand_still_shows_no_gain():
    opening = opening_of(results_of(robust_run() | {"check_results": []}))
    assert opening.headline.startswith("Get better data") and not opening.cards


def test_given_budgets_change_every_figure_of_the_opening():
    tables = robust_run()
    capped = [row for row in tables["budget_outcomes"] if row["scenario"] == "60% capped"]
    tables["budget_outcomes"] += [row | {"scenario": "given"} for row in capped]
    opening = opening_of(results_of(tables))
    assert opening.cards[0].figure == "+16%" and "+40% before budgets" in opening.cards[0].details
    assert (
        "With your budgets it earns 16% more" in opening.plans and "earns 20% more" in opening.plans
    )


def test_a_plan_of_the_published_rule_is_not_passed_off_as_truthful_or_advised():
    tables = invent()
    tables["auction_plan"][0]["mechanism"] = "IBPA"
    opening = opening_of(results_of(tables))
    assert "IBPA, which bidders can game" in opening.plans
    assert opening.advice.mechanism != "IBPA"


def test_the_budgets_section_gives_the_gain_by_capped_share_and_the_trade_for_clicks():
    results = results_of(robust_run())
    assert budgets.by_capped_share(results).endswith(
        "IBPA-robust is +40% with none capped, +16% with 60% capped and 0% with all capped."
    )
    assert "the same revenue, and give advertisers 10% fewer clicks" in " ".join(
        budgets.trade_findings(results)
    )


def test_money_from_cpm_bids_is_labelled_per_thousand_unless_it_is_a_total():
    tables = invent()
    tables["log_summary"][0]["per_thousand"] = True
    money = results_of(tables).money
    assert money("Revenue per auction") == "Revenue per 1,000 auctions (USD)"
    assert money("Reserve per click") == "Reserve per click (USD per 1,000)"
    assert money("Daily spend", is_total=True) == "Daily spend (USD)"
