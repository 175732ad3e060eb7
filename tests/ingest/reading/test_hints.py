import random

import pytest

from ibpa_assets.ingest.inspection import read_head
from ibpa_assets.ingest.reading.kinds import BIDS
from ibpa_assets.settings import Settings
from tests.ingest.exports import advice
from tests.ingest.logs import table

# A cell from the auction's number, the bid's rank from 0, and the auction's bids.
CELLS = {
    "floors": lambda n, rank, bids: 0.25 + n % 3 / 10,
    "whole floors": lambda n, rank, bids: 1,
    "names": lambda n, rank, bids: "abcdefg"[(n + rank) % 7] * 3,
    "names of losers": lambda n, rank, bids: "abcdefg"[(n + rank) % 7] * bool(rank),
    "rates": lambda n, rank, bids: round(bids[rank] / 97, 4),
    "moments": lambda n, rank, bids: 1747487101000 + n,
    "codes": lambda n, rank, bids: "EUR",
    "statuses": lambda n, rank, bids: ["ok", "ok", "timeout"][rank],
    "flags": lambda n, rank, bids: rank == 2,
    "prices": lambda n, rank, bids: bids[1],
    "latencies": lambda n, rank, bids: 100 + 7 * n + 311 * rank,
    "countries": lambda n, rank, bids: ["US", "DE", "FR"][n % 3],
    "sizes": lambda n, rank, bids: ["300x250", "728x90"][rank % 2],
}


def log(header, cells):
    draw, rows = random.Random(0), []
    for n in range(30):
        bids = sorted((round(draw.uniform(1, 5), 2) for _ in range(3)), reverse=True)
        rows += [f"{n},s,{bids[rank]},{CELLS[cells](n, rank, bids)}" for rank in range(3)]
    return table(f"auction_id,site,bid,{header}", *rows)


def head(load, text, **options):
    return read_head(load.file(text), Settings(segment_by="site", **options), BIDS)[1]


@pytest.mark.parametrize(
    ("header", "cells", "column"),
    [
        ("seller's hard floor", "whole floors", "reserve"),
        ("x", "floors", "reserve"),
        ("buyer_member_id", "latencies", "advertiser"),
        ("x", "names", "advertiser"),
        ("HistCTR", "rates", "quality"),
        ("x", "rates", "quality"),
        ("x", "moments", "time"),
        ("x", "codes", "currency"),
        ("x", "statuses", "status"),
    ],
)
def test_an_unread_column_is_named_with_flags_that_work(load, header, cells, column):
    text = log(header, cells)
    (warning,) = head(load, text).warnings
    if "'" not in header:
        reading, silencing = (head(load, text, **choice) for choice in advice(warning))
        assert (reading.columns[column], reading.warnings, silencing.warnings) == (header, [], [])
    assert f"--column {column}=" in warning


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("x", "prices"),
        ("metrics.adapter.net", "rates"),
        ("timeToRespond", "latencies"),
        ("brand", "countries"),
        ("size", "sizes"),
        ("advertiser_domain", "names of losers"),
    ],
)
def test_columns_that_change_nothing_raise_no_warning(load, header, cells):
    assert head(load, log(header, cells)).warnings == []


def test_a_flag_of_blocked_bids_is_met_with_a_filter(load):
    text = log("is_blocked", "flags")
    (warning,) = head(load, text).warnings
    assert load(text, **next(advice(warning.replace("VALUE", "true")))).summary.bids == 60


def test_an_advertiser_that_is_withheld_from_winners_is_pointed_out(load):
    assert "empty for winning bids" in head(load, log("advertiser", "names of losers")).warnings[0]


@pytest.mark.parametrize(("header", "bidders"), [("placement", "abcd"), ("x", "abab")])
def test_an_id_that_covers_several_auctions_is_pointed_out(load, header, bidders):
    rows = (f"{n},s,{bidders[k]},{1 + k},{k // 2}" for n in range(10) for k in range(4))
    text = table(f"auction_id,site,bidder,bid,{header}", *rows)
    (choice,) = advice(*head(load, text).warnings)
    summary = load(text, **choice).summary
    assert (summary.auctions, summary.bids, summary.warnings) == (20, 40, [])


def test_an_empty_advertiser_column_does_not_hide_a_full_one(load):
    header, *rows = log("x", "names").splitlines()
    text = table(f"{header},advertiser", *(f"{row}," for row in rows))
    assert load(text, **next(advice(load(text).warnings))).summary.advertisers == 7


@pytest.mark.parametrize(("bid", "reserve"), [(1, 50), (1, 500_000), (100, 0.5), (1e6, 0.5)])
def test_bids_and_reserves_in_different_units_come_with_advice_that_works(load, bid, reserve):
    text = table(
        "auction_id,site,bid,reserve", *(f"{n},s,{bid * (1 + n / 9)},{reserve}" for n in range(9))
    )
    *_, choice = advice(load(text).warnings)
    loaded = load(text, **choice)
    assert (min(loaded.column("bid")), loaded.warnings) == (1, "")
    assert max(loaded.column("reserve")) <= 0.5


def test_bids_that_nearly_all_lie_under_their_reserve_are_pointed_out(load):
    rows = (f"{n},s,{3 if n == 0 else 1},2" for n in range(20))
    assert "95% of bids lie under" in load(table("auction_id,site,bid,reserve", *rows)).warnings


def test_an_auction_with_no_reserve_on_any_row_is_pointed_out(load):
    loaded = load(table("auction_id,site,bid,reserve", "1,s,2,", "1,s,0,1", "2,s,2,", "3,s,2,0"))
    assert (loaded.column("reserve"), loaded.rules["no_reserve"]) == ([1, 0, 0], 1)
    assert "at line 4 and for 1 bids in all, no row of the auction gives" in loaded.warnings
