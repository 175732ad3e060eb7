import pytest

from tests.ingest.exports import advice, parquet
from tests.ingest.logs import CLICKS, table

HEADER = "auction_id,site,bid,time"
SPELLINGS = [
    "2025-05-17-13:05:01",
    "/Date(1747487101000)/",
    "/Date(1747487101000-0700)/",
    "2025051713",
    "202505171305",
    "20250517130501",
    "2025051713050100",
    "20250517130501008",
    "20250517130501008123",
    "20250517_130501",
    "2025-05-17-13",
    "2025/05/17/13",
    "2025-05-17-13.05.01.000000",
    "17/May/2025:13:05:01 +0000",
    "Sat May 17 13:05:01 UTC 2025",
    "1.747487101E9",
    "1747487101000000",
]


def test_platforms_spellings_give_the_same_day(load):
    loaded = load(table(HEADER, *(f"{n},s,1,{time}" for n, time in enumerate(SPELLINGS))))
    assert loaded.column("day") == ["2025-05-17"] * len(SPELLINGS)


@pytest.mark.parametrize("stamp", [2025051713, 202505171305, 20250517130501008])
def test_stamps_stored_as_integers_are_not_unix_times(load, stamp):
    data = parquet([{"auction_id": 1, "site": "s", "bid": 1, "time": stamp}])
    assert load(data).column("day") == ["2025-05-17"]


def test_a_number_that_could_be_two_moments_is_a_question(load):
    text = table(HEADER, "1,s,1,2099051713")
    refusal = load.refusal(text)
    assert refusal.line == 2
    on_calendar, as_unix = (load(text, **choice) for choice in advice(refusal))
    assert on_calendar.column("day") + as_unix.column("day") == ["2099-05-17", "2036-07-07"]
    assert "in the future" in on_calendar.warnings


def test_year_month_and_day_make_a_date_as_folders_or_as_columns(load, tmp_path):
    for day in (9, 10):
        folder = tmp_path / f"export/year=2025/month=5/day={day}/hour=03"
        folder.mkdir(parents=True)
        (folder / "part-0").write_bytes(parquet([{"auction_id": day, "site": "s", "bid": 1}]))
    assert load(tmp_path / "export", window_days=1).bids("auction_id, day") == [
        ("10", "2025-05-10")
    ]
    columns = table("auction_id,site,bid,day,month,year", "1,s,1,3,4,2025")
    assert load(columns).column("day") == ["2025-04-03"]


def test_a_window_that_cannot_apply_says_so_and_how_to_apply_it(load):
    text = table("auction_id,site,bid,x", "1,s,1,2025-05-17", "2,s,1,2025-05-19")
    warnings = load(text, CLICKS, window_days=1).summary.warnings
    assert any("undated click rows" in warning for warning in warnings)
    (choice,) = advice(next(w for w in warnings if "undated bids" in w), "x")
    assert load(text, window_days=1, **choice).column("auction_id") == ["2"]
