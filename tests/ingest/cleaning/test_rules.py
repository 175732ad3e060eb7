import random
from collections import defaultdict

import pytest

from ibpa_assets.ingest.cleaning import bids as cleaning
from ibpa_assets.ingest.limits import MAX_BIDDERS, MAX_SEGMENTS, MAX_SLOTS
from tests.ingest.logs import CLICKS, table

HEADER = "auction_id,site,advertiser,bid"


def test_duplicates_repeats_and_zero_bids_are_dropped_and_counted(load):
    loaded = load(table(HEADER, "1,a,x,2", "1,a,x,2", "1,a,y,1", "1,a,y,3", "1,a,z,0", "2,b,x,0"))
    assert loaded.bids("advertiser, bid") == [("x", 2), ("y", 3)]
    assert loaded.rows("SELECT rule, rows, line FROM input_rules") == [
        ("zero_bid", 2, 6),
        ("duplicate_row", 1, 3),
        ("repeated_bidder", 1, 4),
    ]
    assert loaded.rows("SELECT name FROM segments UNION ALL SELECT name FROM advertisers") == [
        ("a",),
        ("x",),
        ("y",),
    ]


def test_a_repeated_bidder_keeps_the_bid_that_ranks_best_not_the_highest(load):
    assert load(table(f"{HEADER},quality", "1,a,x,5,0.1", "1,a,x,2,0.5")).column("bid") == [2]


def test_equal_anonymous_bids_are_ties_not_duplicates(load):
    loaded = load(table("auction_id,site,bid", "1,a,10", "1,a,10", "1,a,5"))
    assert loaded.column("bid") == [10, 10, 5]


def test_overlapping_exports_of_anonymous_bids_are_not_doubled(load):
    shared = ["2,a,10", "2,a,10", "2,a,5"]
    files = [table("auction_id,site,bid", *shared, own) for own in ("1,a,1", "3,a,3")]
    assert load(files).column("bid") == [1, 10, 10, 5, 3]


def test_what_varies_within_an_auction_is_settled(load):
    rows = ["1,a,x,2,2025-05-18 00:00:01,0.5,1", "1,a,y,1,2025-05-17 23:59:59,0.2,2"]
    loaded = load(table(f"{HEADER},time,reserve,slots", *rows), CLICKS)
    assert loaded.bids("day, reserve, slots") == [("2025-05-17", 0.2, 2)] * 2
    assert loaded.rules == {"day_varies": 2, "reserve_varies": 2, "slots_vary": 2}


def test_an_auction_in_two_segments_is_rejected_whole(load):
    text = table(HEADER, "1,a,x,2", "2,b,x,1", "1,b,y,1", "3,b,x,1")
    assert "describe the auction" in load.refusal(text).remedy
    loaded = load(text, max_rejected_share=0.5)
    assert loaded.column("auction_id") == ["2", "3"]
    assert [line for line, _ in loaded.rejected] == [2, 4]


def test_ids_that_start_again_each_day_need_the_setting(load):
    rows = [f"{n},a,{day},1,2025-05-{day}" for day in (17, 18) for n in range(20)]
    text = table(f"{HEADER},time", *rows)
    assert "auction_ids" in load.refusal(text).remedy
    assert load(text, auction_ids="daily").summary.auctions == 40
    assert load(text, auction_ids="unique").summary.auctions == 20


def test_ids_that_start_again_in_each_file(load):
    files = [table(HEADER, *(f"{n},a,{name},1" for n in range(20))) for name in "xy"]
    assert "per-file" in load(files).warnings
    assert load(files, auction_ids="per-file").summary.auctions == 40


def test_a_placeholder_name_that_swallows_bids_is_pointed_out(load):
    assert "'NULL' was taken as one" in load(table(HEADER, "1,a,NULL,2", "1,a,NULL,1")).warnings


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (table(HEADER, *(f"7,a,x{n},1" for n in range(MAX_BIDDERS + 1))), "auction '7' has 1,001"),
        (table(HEADER, *(f"{n},u{n},x,1" for n in range(MAX_SEGMENTS + 1))), "Leave out 'site'"),
        (table(f"{HEADER},slots", f"1,a,x,1,{MAX_SLOTS + 1}"), "over the limit of 100"),
    ],
    ids=["bidders", "segments", "slots"],
)
def test_limits_are_refused(load, text, said):
    assert said in str(load.refusal(text))


def cleaned_one_by_one(rows):
    auctions = defaultdict(list)
    for row in rows:
        if row[3] > 0:
            auctions[row[0]].append(row)
    kept = []
    for bids in auctions.values():
        if len({site for _, site, *_ in bids}) == 1:
            reserve, best = min(row[5] for row in bids), {}
            for n, row in enumerate(sorted(bids, key=lambda row: (row[3] * row[4], row[3]))):
                best[row[2] or n] = (str(row[0]), row[1], row[2] or None, *row[3:5], reserve)
            kept += best.values()
    return sorted(kept, key=repr)


@pytest.mark.parametrize("seed", range(4))
def test_random_logs_match_a_row_by_row_twin_and_every_row_is_accounted_for(
    load, monkeypatch, seed
):
    monkeypatch.setattr(cleaning, "BATCH_ROWS", 61)
    draw = random.Random(seed)
    rows = []
    for _ in range(400):
        auction = draw.randrange(90)
        site = "abc"[auction % 3] if draw.random() > 0.02 else "0 only in torn auctions"
        name = draw.choice(["", "p", "q", "r", "s"])
        bid = draw.choice([0.0, 1.0, 2.0, 4.0])
        values = (bid, draw.choice([0.25, 0.5]), draw.choice([0.1, 0.2]))
        rows.append(
            (auction if seed % 2 else f"id{auction}", site, name or "" if bid else "a", *values)
        )
    lines = [",".join(map(str, row)) for row in rows]
    loaded = load(table(f"{HEADER},quality,reserve", *lines), max_rejected_share=0.5)
    found = loaded.bids("auction_id, segment, advertiser, bid, quality, reserve")
    assert sorted(found, key=repr) == cleaned_one_by_one(rows)
    [(dropped,)] = loaded.rows("SELECT sum(rows) FROM input_rules WHERE dropped")
    assert len(found) + dropped + len(loaded.rejected) == len(rows)
    draw.shuffle(lines)
    again = load(table(f"{HEADER},quality,reserve", *lines), max_rejected_share=0.5)
    assert again.rows("FROM bids") == loaded.rows("FROM bids")
