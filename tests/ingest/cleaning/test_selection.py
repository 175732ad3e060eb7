from datetime import date

import pytest

from tests.ingest.logs import BIDS, BIDS_AS_READ, table

HEADER = "auction_id,site,advertiser,bid,time"
DAYS = [table(HEADER, f"{day},s{day},x{day},1,2025-05-{day}") for day in (10, 11, 12, 15)]


@pytest.mark.parametrize(
    ("options", "days"),
    [
        ({"window_days": 4}, [12, 15]),
        ({"window_days": 2, "last_day": "2025-05-12"}, [11, 12]),
        ({"first_day": "2025-05-11", "last_day": "2025-05-11"}, [11]),
    ],
)
def test_the_window_keeps_its_days_and_only_their_names(load, options, days):
    loaded = load(DAYS, **options)
    assert loaded.bids("auction_id, segment, advertiser") == [
        (f"{d}", f"s{d}", f"x{d}") for d in days
    ]
    assert loaded.rules == {"outside_window": 4 - len(days)}
    assert loaded.summary.advertisers == loaded.summary.segments == len(days)


def test_an_auction_that_runs_past_midnight_is_in_or_out_as_a_whole(load):
    text = table(HEADER, "1,a,x,1,2025-05-10", "1,a,y,1,2025-05-11", "2,a,x,1,2025-05-11")
    assert load(text, first_day=date(2025, 5, 11)).column("auction_id") == ["2"]
    assert load(text, last_day=date(2025, 5, 10)).column("auction_id") == ["1", "1"]


def test_an_empty_window_says_what_days_there_are(load):
    assert "2025-05-10 to 2025-05-15" in load.refusal(DAYS, first_day="2026-01-01").cause


def test_a_copy_of_a_file_adds_nothing(load):
    loaded = load([BIDS, BIDS])
    assert loaded.bids() == BIDS_AS_READ
    assert loaded.rows("SELECT status FROM source_files") == [("used",), ("repeated",)]


def test_a_file_that_lacks_a_column_of_the_others_is_pointed_out(load):
    assert "has no reserve" in load([BIDS, table(HEADER, "9,a,x,1,2025-05-17")]).warnings


def test_the_share_of_rejected_rows_is_limited_in_all_and_in_each_file(load):
    good = table("auction_id,site,bid", *(f"{n},a,1" for n in range(198)))
    assert "2 of 200 rows" in load(good + "x,a,-1\ny,a,oops\n").warnings
    error = load.refusal(good + "x,a,-1\ny,a,oops\nz,a,-2\n")
    assert (error.line, error.cause.startswith("bid is negative ('-1')")) == (200, True)
    assert "1 of 1 rows" in load.refusal([good, table("auction_id,site,bid", "x,a,-1")]).cause
