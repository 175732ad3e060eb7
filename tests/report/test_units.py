"""Every amount has its unit, and says which traffic and which budgets it counts."""

import re

import pytest

from ibpa_assets.report.blocks import Group, Table, Text
from ibpa_assets.report.figures.canvas import Chart
from ibpa_assets.report.opening import opening_of
from ibpa_assets.report.sections import SECTIONS, operation
from tests.report.tables import (
    ROBUST,
    TUNED,
    advised,
    after_launch,
    rehearsed,
    results_of,
    row_of,
)

# The columns of plain numbers that are not money.
_NOT_MONEY = {
    *("Requests", "Auctions", "Bids", "Impressions", "Advertisers", "Rows", "Slot", "Clicks"),
    *("Clicks a day", "Effect", "Median scale", "Times the mean", "Weight", "True correlation"),
    "Return target",
}
_PLAIN_NUMBER = re.compile(r"[+−]?[\d,.]+( \(.*\))?")


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(Chart, "svg", lambda self, results: None)


def blocks_of(block, kind):
    if isinstance(block, Group):
        return [found for inner in block.blocks for found in blocks_of(inner, kind)]
    return [block] if isinstance(block, kind) else []


def words(tables, section):
    return " ".join(block.text for block in blocks_of(SECTIONS[section](results_of(tables)), Text))


def with_money(**case):
    outlook = rehearsed(["a"], ["b", "c"])["advertiser_outlook"]
    tables = advised(advertiser_outlook=outlook, **after_launch(), **case)
    budget = {"daily_budget": 9.0, "daily_spend": 8.0, "target_roas": 2.0, "state": "free"}
    spend = {"capped": False, "control_spend": 5.0, "treatment_spend": 6.0, "spend_change": 0.2}
    return tables | {
        "advertiser_budgets": [{"advertiser": "b"} | budget],
        "pilot_advertisers": [{"advertiser": "b"} | spend],
    }


@pytest.mark.parametrize(("currency", "unit"), [("CHF", "CHF"), (None, "bid units")])
def test_every_column_of_money_names_its_unit(currency, unit):
    tables = with_money(budgets=True)
    tables["log_summary"][0]["currency"] = currency
    results, bare, labelled = results_of(tables), set(), 0
    for build in SECTIONS.values():
        for table in blocks_of(build(results), Table):
            for row in table.cells:
                for column, cell in zip(table.columns, row, strict=True):
                    if column.style == "number" and _PLAIN_NUMBER.fullmatch(cell):
                        has_unit = unit in column.title or unit in " ".join(row)
                        labelled += has_unit
                        bare |= set() if has_unit else {column.title}
    assert bare <= _NOT_MONEY and labelled > 100
    assert f"cut to 40.0 {unit}" in words(tables, "certainty")
    assert f"2.00 {unit} per auction" in words(tables, "comparison")


@pytest.mark.parametrize("section", ["grounds", "budgets", "payers"])
def test_money_a_day_says_that_the_logs_are_a_sample_though_no_change_is_advised(section):
    tables = with_money(check_results=[])
    assert "If they are a sample, set sampled_share" in words(tables, section)
    tables["run_settings"] = [{"key": "sampled_share", "value": "0.025", "chosen": True}]
    assert "these logs are a 2.5% sample" in words(tables, section)


def test_a_sign_that_the_logs_are_a_sample_is_on_the_first_screen():
    sign = "Money a day is understated: set sampled_share = 0.01."
    notes = [{"asset": "advertiser_spend", "level": "note", "message": sign}]
    assert opening_of(results_of(advised(run_notes=notes))).money.endswith(sign)


@pytest.mark.parametrize("section", ["payers", "certainty", "estimate", "comparison", "sweeps"])
def test_a_section_that_leaves_out_the_given_budgets_begins_by_saying_so(section):
    assert words(advised(budgets=True), section).startswith(
        "Every figure in this section is before budgets"
    )
    assert "Every figure in this section" not in words(advised(), section)


def test_figures_that_count_the_given_budgets_say_so():
    tables = with_money(budgets=True)
    for section in "grounds", "stress", "rehearsal", "payers":
        assert "after your budgets" in words(tables, section), section
    on_budgets = words(tables, "budgets")
    assert "in place of your budgets" in on_budgets
    assert "16% more revenue" in on_budgets and "can only change" not in on_budgets


def test_tuned_reserves_are_given_the_range_of_the_first_screen_and_not_the_models_figure():
    results = results_of(advised({TUNED: 1.39}, budgets=True))
    assert "+7% to +16% in revenue" in opening_of(results).headline
    assert operation.tuning(results).endswith("+7% to +16%, after your budgets.")


@pytest.mark.parametrize(
    ("scenario", "joint", "is_before"),
    [
        ("day one, held out", True, True),
        ("fewer bidders", False, True),
        ("fewer bidders", True, False),
    ],
)
def test_a_worst_case_that_leaves_out_the_given_budgets_says_so(scenario, joint, is_before):
    tables = advised(budgets=True)
    row_of(tables["recommendation"], mechanism=ROBUST)["worst_scenario"] = scenario
    tables["joint_stress"] *= joint
    (card,) = (card for card in opening_of(results_of(tables)).cards if card.label == "At worst")
    assert card.details[1].endswith(", before budgets") == is_before
