import json

import pytest

from ibpa_assets.ingest.reading.files import LARGE_ROWS
from tests.ingest.exports import advice, parquet
from tests.ingest.logs import CLICKS, table

COMPETED = ["", "Won", "LOST", "outbid", "not_blocked", "rejected: outbid", "translated", "\\N"]
NEVER = ["Publisher blocked", "bidRejected", "TIMED_OUT", "too late", "noBid", "No consent"]


def test_bids_that_never_competed_are_left_out_and_counted(load):
    rows = [f"{n},s,2,{status}" for n, status in enumerate(COMPETED)]
    rows += [f"0,s,,{status}" for status in NEVER]
    loaded = load(table("auction_id,site,bid,status", *rows))
    assert (loaded.summary.bids, loaded.rejected) == (len(COMPETED), [])
    assert loaded.rules["never_competed"] == len(NEVER)
    assert "'status' is 'translated' were taken to have competed" in loaded.warnings


def test_the_flags_in_the_warnings_about_statuses_work(load):
    text = table("auction_id,site,bid,result", "1,s,1,won", "1,s,2,blocked", "1,s,3,code 7")
    keep_all, drop_unknown = advice(load(text).warnings)
    assert sorted(load(text, **keep_all).column("bid")) == [1, 2, 3]
    assert load(text, **drop_unknown).column("bid") == [1]


def test_a_bid_that_lost_to_a_floor_stays_only_if_the_reserve_shows_it(load):
    rows = [
        "1,s,0.4,0.5,rejected,below floor",
        "1,s,0.6,0.5,rejected,below floor",
        "1,s,2,0.5,won,",
    ]
    loaded = load(table("auction_id,site,bid,floor,status,rejection reason", *rows))
    assert sorted(loaded.column("bid")) == [0.4, 2]


ROWS = ["1,s,a,1,US,100", "2,s,b,2,ca,900", '3,s,a,3,"Korea, South",', "4,s,house,?,,50"]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        (["country=us, CA"], [1, 2]),
        (["country=Korea, South"], [3]),
        (["advertiser!=house", "Latency<=500"], [1]),
        (["country!=", "bids.country!=x'); --"], [1, 2, 3]),
    ],
)
def test_filters_apply_to_any_column_before_rows_are_judged(load, where, kept):
    loaded = load(table("auction_id,site,bidder,bid,country,latency", *ROWS), where=where)
    assert (loaded.column("bid"), loaded.rules["filtered_out"]) == (kept, 4 - len(kept))


def test_filters_reach_click_reports_that_have_the_column(load):
    assert {row[0] for row in load(clicks=CLICKS, where="advertiser=acme").clicks} == {"acme"}
    only_clicks = load(clicks=CLICKS, where="clicks.slot=1")
    assert (len(only_clicks.clicks), only_clicks.summary.bids) == (2, 4)


def test_a_filter_that_cannot_be_right_is_not_silent(load):
    assert "Did you mean 'site'" in load.refusal(where="sites=a").remedy
    assert "filters leave no bids" in load.refusal(where="site=nowhere").cause
    assert "left out no row" in load(where="site!=nowhere").warnings
    assert "not a plain number" in load.refusal(where="site>1").cause


@pytest.mark.parametrize("as_parquet", [False, True])
def test_large_files_keep_their_fast_paths_with_many_rows_left_out(load, as_parquet):
    rows = [
        {"auction_id": n, "site": "s", "bid": 1.5, "test": n % 4 == 0, "status": status}
        for n, status in enumerate(["won", "late", "lost", "won"] * LARGE_ROWS)
    ]
    lines = (",".join(map(str, row.values())) for row in rows)
    content = parquet(rows) if as_parquet else table(",".join(rows[0]), *lines)
    loaded = load(content, where="test=false")
    assert loaded.summary.bids == 2 * LARGE_ROWS
    assert loaded.rules["never_competed"] == loaded.rules["filtered_out"] == LARGE_ROWS
    (entry,) = (load.folder / "home").glob("staged/*/entry.json")
    assert json.loads(entry.read_text())["profile"]["shape"] is not None


def test_rows_with_no_bid_can_be_left_out_as_the_error_says(load):
    text = table("auction_id,site,offer", "1,s,2", "1,s,")
    (choice,) = advice(load.refusal(text, columns={"bid": "offer"}))
    assert load(text, columns={"bid": "offer"}, **choice).column("bid") == [2]
