import pandas as pd
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.ingest import read_budgets
from ibpa_assets.settings import Settings
from tests.ingest.exports import advice, json_lines
from tests.ingest.logs import table


def budgets(load, content, currency=None, bidders=None, **options):
    settings = Settings(segment_by="site", **options)
    rows = read_budgets(load.file(content), settings, currency, bidders)
    return [(row.advertiser, row.daily_budget, row.target_roas, row.line) for row in rows]


def test_a_spreadsheet_export_is_read_like_a_log(load):
    text = table(
        "Budgets for May",
        "Bidder;Daily budget;Target ROAS",
        " Café\u200b ;1.250,50 €;400%",
        "zeta;$20;",
        "Total;1.270,50;",
    )
    read = budgets(load, text.encode("utf-16"), "USD", rates={"EUR": 2})
    assert read == [("Café", 2501.0, 4.0, 3), ("zeta", 20.0, None, 4)]


def test_typed_files_and_units_in_headers(load, tmp_path):
    frame = pd.DataFrame({"advertiser": [7, 8], "cap_micros": [2_500_000, 0], "tROAS": [None, 2.5]})
    frame.to_parquet(tmp_path / "budgets")
    read = budgets(load, tmp_path / "budgets", columns={"daily_budget": "cap_micros"})
    assert read == [("7", 2.5, None, 1), ("8", 0.0, 2.5, 2)]


@pytest.mark.parametrize(
    ("row", "options", "cause"),
    [
        ("b,-1,", {}, "daily_budget is negative"),
        ("b,lots,", {}, r"daily_budget is not a number \('lots'\)"),
        ("b,inf,", {}, "daily_budget is too large"),
        ("b,#REF!,", {}, "daily_budget is not a number"),
        ("b,,", {}, "daily_budget is empty"),
        ("b,5,0", {}, "target_roas is not a positive number"),
        ("a ,5,", {}, "'a' already has a budget on line 2"),
        ("b,5 EUR,", {"currency": "USD"}, "EUR has no rate"),
        ("b,5000000,", {"micros": True}, "micros or in whole units"),
    ],
)
def test_any_unusable_row_is_an_error_with_its_line(load, row, options, cause):
    with pytest.raises(InputError, match=cause) as refused:
        budgets(load, table("advertiser,daily_budget,target_roas", "a,10,", row), **options)
    assert refused.value.line == 3


def a_day(load, content, **options):
    return {name: amount for name, amount, *_ in budgets(load, content, **options)}


A_MONTH = 365.25 / 12
SAME_BUDGETS = {
    "a period in words": table(
        "Account;Budget;Budget type;Start date;End date",
        "a;10,00;Daily;;",
        "b;200,00;Campaign total;09.06.2025;18.06.2025",
        "c;;Unlimited;;",
    ),
    "a period in code": json_lines(
        {"advertiser_id": name, "budget": amount, "budget_mode": f"BUDGET_MODE_{mode}"}
        | {"start_time": 1749427200, "end_time": 1750291199}
        for name, amount, mode in [("a", 10, "DAY"), ("b", 200, "TOTAL"), ("c", 0, "INFINITE")]
    ),
    "weeks and months": table(
        "advertiser,budget,period",
        "a,70,per week",
        f"b,{20 * A_MONTH},MonthlyBudgetSpendUntilDepleted",
    ),
    "a period in the header": table(
        "advertiser,Weekly budget (USD)", "a,70", "b,140", "c,No limit"
    ),
    "a column for each period": table(
        "advertiser,daily_budget,lifetime_budget,start_time,stop_time",
        "a,10,0,2025-01-01T00:00:00+0100,",
        "b,0,40,2025-06-09T00:00:00+0100,2025-06-10T23:59:00+0100",
    ),
    "the tighter of two": table("advertiser,daily cap,weekly cap", "a,10,700", "b,50,140"),
    "a switch": table(
        "advertiser,hasBudget,dailyBudget", "a,Y,10", "b,Y,20", "c,N,0", "d,N,75", "e,N,"
    ),
    "money as a record": json_lines(
        {"advertiser": name, "dailyBudget": {"amount": amount, "currencyCode": "USD"}}
        for name, amount in [("a", "10"), ("b", "20")]
    ),
    "columns that change nothing": table(
        "advertiser,budget,status,type,budget name,is_agency",
        "a,10,Enabled,Daily,Spring,true",
        "b,20,Enabled,Daily,Summer,false",
    ),
    "an unnamed total": table("advertiser,budget", "a,10", "b,20", ",30"),
}


@pytest.mark.parametrize("case", SAME_BUDGETS)
def test_periods_and_switches_give_money_a_day(load, case):
    assert a_day(load, SAME_BUDGETS[case]) == pytest.approx({"a": 10, "b": 20})


def test_a_target_outlives_a_budget_that_is_off(load):
    text = table("advertiser,budget,budget_on,target_roas", "a,0,yes,", "b,5,no,4", "c,5,no,")
    assert budgets(load, text) == [("a", 0, None, 2), ("b", None, 4, 3)]


@pytest.mark.parametrize(
    ("header", "cells", "meant"),
    [
        ("Resets", ("daily", "weekly"), {"a": 70, "b": 20}),
        ("enabled", ("true", "false"), {"a": 70}),
        ("is_unlimited", ("0", "1"), {"a": 70}),
        ("Week limit", ("700", "70"), {"a": 70, "b": 10}),
    ],
)
def test_a_column_that_may_matter_is_named_with_flags_that_work(load, header, cells, meant):
    text = table(f"advertiser,budget,{header}", f"a,70,{cells[0]}", f"b,140,{cells[1]}")
    with pytest.raises(InputError, match=header) as refused:
        a_day(load, text)
    reading, ignoring = advice(refused.value)
    assert a_day(load, text, **reading) == meant
    assert a_day(load, text, **ignoring) == {"a": 70, "b": 140}


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("budget,Budget type", "5,Biweekly", "'Budget type' does not name a period"),
        ("budget,Budget type", "5,", "'Budget type' does not name a period"),
        ("budget,Budgettyp", "5,Gesamt", "'Budgettyp'"),
        ("budget,Status", "5,Paused", "'Status'"),
        ("budget,use_budget", "5,maybe", "neither yes nor no"),
        ("daily_budget,period", "5,monthly", "but 'period' is 'monthly'"),
        ("total budget", "5", "needs a start date"),
        ("total budget,start,end", "5,2025-06-02,2025-06-01", "not before it"),
    ],
)
def test_terms_that_are_not_understood_are_refused(load, header, row, cause):
    with pytest.raises(InputError, match=cause):
        a_day(load, table(f"advertiser,{header}", f"a,{row}"))


def test_a_longer_budget_cannot_be_named_as_a_daily_one(load):
    text = table("advertiser,Money a week", "a,70")
    with pytest.raises(InputError, match="is for longer") as refused:
        a_day(load, text, columns={"daily_budget": "Money a week"})
    assert a_day(load, text, **next(advice(refused.value))) == {"a": 10}


def test_a_bidder_with_no_budget_is_not_taken_for_a_footnote(load):
    with pytest.raises(InputError, match="line 3: daily_budget is empty"):
        a_day(load, table("advertiser,budget", "a,1", "Oak Tools,"), bidders=["a", "Oak Tools"])


def test_the_column_that_matches_the_bidders_is_the_advertiser(load):
    text = table("Account ID,Account name,budget", "17,oak,5")
    assert a_day(load, text, bidders=["oak", "elm"]) == {"oak": 5}
    assert a_day(load, text, bidders=["17", "18"]) == {"17": 5}


def test_a_name_that_the_logs_lack_is_refused_with_the_nearest(load):
    with pytest.raises(InputError, match="line 3: .* no advertiser 'acmee'.*mean 'acme'"):
        a_day(load, table("advertiser,budget", "zeta,1", "acmee,5"), bidders=["acme", "zeta"])


def test_no_limit_for_one_period_does_not_lift_that_of_another(load):
    text = table(
        "advertiser,daily_budget,lifetime_budget", "a,Unlimited,Unlimited", "b,10,Unlimited"
    )
    with pytest.raises(InputError, match="line 3: lifetime_budget is not a number"):
        a_day(load, text)
