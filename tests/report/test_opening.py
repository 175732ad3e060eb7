"""The first screen: the action, its range, day one, the worst case and what they rest on."""

import re
from pathlib import PurePosixPath

import pytest

from ibpa_assets.report import render_report
from ibpa_assets.report.opening import next_command, opening_of
from ibpa_assets.report.sections import budgets, grounds
from tests.report.tables import ROBUST, TUNED, Page, advised, database, invent, results_of


def cards(tables):
    return {
        card.label: [card.figure, *card.details] for card in opening_of(results_of(tables)).cards
    }


def test_the_range_leads_and_every_figure_has_its_money():
    tables = advised(day_one=0.25)
    opening = opening_of(results_of(tables))
    assert opening.headline == "Pilot IBPA, for +19% to +41% in revenue if no budgets limit spend"
    assert cards(tables) == {
        "Once bidders have adjusted": ["+380 to +820 USD a day", "on 2,000 USD a day today"],
        "On day one": ["+25%", "+500 USD a day", "before anyone changes a bid"],
        "At worst": [
            "+15%",
            "+300 USD a day",
            "when errors come together (5% of such scenarios are worse)",
            "this leaves out 0%, or 0 USD a day, if all spend is capped by budgets",
        ],
        "Advertisers lose": [
            "40%",
            "as a share of their clicks’ worth less cost",
            "−800 USD a day",
            "no fewer clicks",
        ],
    }
    assert [row["assumption"] for row in opening.assumptions] == [
        "budgets",
        "correlation",
        "calibration",
    ]


@pytest.mark.parametrize("day_one", [0.25, -0.13])
def test_each_number_stands_once_and_no_mechanism_is_named(day_one):
    html = render_report(database(advised(day_one=day_one)))
    text = Page(html[html.index('<p class="term">') : html.index('<p class="next">')]).text
    numbers = re.findall(r"[+−]\d[\d,.]*%?", text)
    assert len(numbers) == len(set(numbers)) >= 7
    assert text.startswith("IBPA is an auction") and not re.search("GSP|OPT-SB|IBPA-|VCG", text)


def test_every_section_is_about_the_advised_plan():
    tables = advised({TUNED: 1.39})
    results = results_of(tables)
    assert opening_of(results).headline.startswith("Tune today’s reserves, for +19% to +40%")
    assert results.lead == results.main_plans[0] == TUNED
    assert grounds.the_plan(results)[0] == "The advised plan is called GSP-tuned below."


def test_advice_to_stand_still_shows_no_gain():
    opening = opening_of(results_of(advised(check_results=[])))
    assert opening.headline.startswith("Get better data") and not opening.cards
    assert "not back-tested" in opening.paragraphs[0]


def test_given_budgets_change_every_figure_of_the_opening():
    tables = advised(budgets=True, day_one=0.1)
    assert opening_of(results_of(tables)).headline.endswith(
        "+7% to +17% in revenue with your budgets"
    )
    assert cards(tables)["At worst"][:2] == ["+6.0%", "+120 USD a day"]


def test_money_always_has_a_unit_and_says_whether_the_logs_are_a_sample():
    tables = advised()
    assert "If they are a sample" in opening_of(results_of(tables)).money
    tables["log_summary"][0]["currency"] = None
    tables["run_settings"] = [{"key": "sampled_share", "value": "0.01", "chosen": True}]
    assert cards(tables)["On day one"][1] == "+100 units a day"
    money = opening_of(results_of(tables)).money
    assert money.startswith("Units are those of the bids") and money.endswith("a 1% sample.")


def test_the_next_command_quotes_the_home():
    home = PurePosixPath("my home; ls")
    assert next_command(results_of(advised()), home)[1].endswith("json --home 'my home; ls'")
    assert next_command(results_of(advised({TUNED: 1.39})), home)[1].endswith(" 'my home; ls'")


def test_results_of_a_release_have_no_range_and_say_about():
    tables = advised()
    for column in "low_uplift", "high_uplift", "left_out", "left_out_uplift":
        del tables["recommendation"][0][column]
    opening = opening_of(results_of(tables | {"assumptions": [], "joint_stress": []}))
    assert opening.headline.startswith("Pilot IBPA, for about 40% more revenue")
    assert opening.paragraphs[0].startswith("Main doubt")


def test_a_plan_of_the_published_rule_is_not_passed_off_as_truthful_or_advised():
    tables = invent()
    tables["auction_plan"][0]["mechanism"] = "IBPA"
    results = results_of(tables)
    assert "Bidders can game it." in grounds.the_plan(results)
    assert results.advice.mechanism != "IBPA" and ROBUST not in results.main_plans


def test_the_budgets_section_gives_the_gain_by_capped_share_and_the_trade_for_clicks():
    results = results_of(advised())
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
