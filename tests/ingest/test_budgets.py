import pandas as pd
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.ingest import read_budgets
from ibpa_assets.settings import Settings
from tests.ingest.logs import table


def budgets(load, content, currency=None, **options):
    rows = read_budgets(load.file(content), Settings(segment_by="site", **options), currency)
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
