"""Several ads of one advertiser in an auction."""

import io

import pandas as pd
import pytest

from ibpa_assets.ingest.reading import files
from tests.ingest.logs import CLICKS, table

ROWS = (
    "1,a,acme,red,2",
    "1,a,acme,blue,3",
    "1,a,acme, red ,4",
    "1,a,acme,green,3",
    "1,a,acme,blue,3",
    "1,a,zeta,red,1",
    "2,a,acme,,5",
    "2,a,acme,,6",
    "2,a,acme,red,7",
)
KEPT = [("acme", 4), ("acme", 3), ("acme", 3), ("zeta", 1), ("acme", 7), ("acme", 6)]


@pytest.mark.parametrize("form", ["text", "large text", "large Parquet"])
def test_each_ad_keeps_its_best_bid(load, tmp_path, monkeypatch, form):
    bids = table("auction_id,site,advertiser,ad,bid", *ROWS)
    if form != "text":
        monkeypatch.setattr(files, "LARGE_ROWS", 2)
    if form == "large Parquet":
        pd.read_csv(io.StringIO(bids)).to_parquet(bids := tmp_path / "bids.parquet")
    loaded = load(bids)
    assert loaded.bids("advertiser, bid") == KEPT
    assert loaded.rows("SELECT bidders FROM auctions") == [(4,), (2,)]
    assert loaded.rules == {"duplicate_row": 1, "repeated_bidder": 1, "repeated_ad": 1}


@pytest.mark.parametrize(
    ("header", "columns", "bids"),
    [("Creative ID", {}, 6), ("sku", {"ad": "sku"}, 6), ("sku", {}, 3), ("ad", {"ad": ""}, 3)],
)
def test_the_ad_is_recognised_named_or_left_unread(load, header, columns, bids):
    loaded = load(table(f"auction_id,site,advertiser,{header},bid", *ROWS), columns=columns)
    assert loaded.summary.bids == bids


def test_an_id_and_a_name_for_the_ad_do_not_stop_the_run(load):
    header = "auction_id,site,advertiser,ad_name,ad_id,bid"
    assert load(table(header, "1,a,acme,sale,7,2", "1,a,acme,sale,8,1")).column("bid") == [2, 1]


def test_a_platforms_markup_and_bid_ids_are_not_ads(load):
    rows = (f"1,top,a,acme,{n},id{n},<div>{n}</div>" for n in (1, 2))
    assert load(table("auctionId,adUnitCode,site,bidder,cpm,adId,ad", *rows)).column("bid") == [2]


def test_an_ad_that_stands_for_the_advertiser_keeps_that_meaning(load):
    rows = (f"{n},a,ad-{(n + i) % 4},{i + 1}" for n in range(8) for i in range(3))
    bids = table("auction_id,site,ad_id,bid", *rows)
    assert "--column advertiser='ad_id'" in load(bids).warnings
    named = load(bids, columns={"advertiser": "ad_id"})
    assert named.summary.advertisers == 4
    assert named.rows("SELECT columns['ad'] FROM source_files") == [(None,)]


@pytest.mark.parametrize(
    ("column", "second", "warned"),
    [
        ("price_paid", "2,0.5", True),
        ("price_paid", "3,0.5", True),
        ("price_paid", "3,2", False),
        ("price_paid", "2,", False),
        ("position", "2,1", True),
        ("position", "2,", False),
        ("rank", "2,3", False),
    ],
)
def test_leaving_out_a_bid_that_won_gives_a_warning(load, monkeypatch, column, second, warned):
    monkeypatch.setattr(files, "LARGE_ROWS", 2 if column == "position" else 100)
    header = f"auction_id,site,slots,advertiser,bid,{column}"
    loaded = load(table(header, "1,a,2,acme,3,2", f"1,a,2,acme,{second}"), CLICKS)
    assert loaded.column("bid") == [3]
    assert ("at line 3" in loaded.warnings and "a column `ad` keeps" in loaded.warnings) == warned


def test_the_rule_for_repeated_bidders_says_how_to_keep_them(load):
    loaded = load(table("auction_id,site,advertiser,bid", "1,a,acme,3", "1,a,acme,2"))
    assert "A column `ad` keeps" in loaded.rows("SELECT description FROM input_rules")[0][0]
