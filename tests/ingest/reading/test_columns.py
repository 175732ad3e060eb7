import pytest

from tests.ingest.logs import BIDS, BIDS_AS_READ, CLICKS, table


def headed(header):
    return table(header, *BIDS.splitlines()[1:])


@pytest.mark.parametrize(
    "header",
    [
        "AUCTION ID,Time,SITE,Advertiser,Bid,Quality,Reserve",
        "auctionId,timestamp,site,bidder,Max. CPC,pCTR,floor_price",
        "Request ID,Date,Site,Account name,Bid (EUR),Quality Score,Reserve (EUR)",
    ],
)
def test_usual_headers_are_recognised(load, header):
    assert load(headed(header)).bids() == BIDS_AS_READ


def test_renames_come_before_our_own_names(load):
    text = table("nr,place,bid,offer", "1,a,9,2")
    renames = ["auction_id=nr", "site=place", "bid=Offer"]
    assert load(text, columns=renames).bids("segment, bid") == [("a", 2)]


def test_an_empty_rename_leaves_a_column_unread(load):
    assert load(columns={"quality": ""}).column("quality") == [None] * 4


def test_a_rename_can_be_for_one_kind_of_file(load):
    report = table("advertiser,campaign,slot,impressions,clicks", "x,acme,1,10,1")
    assert load(clicks=report, columns={"clicks.advertiser": "campaign"}).clicks[0][0] == "acme"


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (table("auction_id,site,bids", "1,a,2"), {}, "--column bid='bids'"),
        (BIDS, {"segment_by": "sites"}, "Did you mean 'site'?"),
        (BIDS, {"segment_by": ()}, "--segment-by"),
        (BIDS, {"columns": {"qualty": "x"}}, "Did you mean 'quality'?"),
        (BIDS, {"columns": {"offer": "bid"}}, "--column bid=offer"),
        (BIDS, {"columns": {"slots": "positions"}}, "no column 'positions'"),
        (table("auction_id,site,bid,bid", "1,a,2,3"), {}, "2 columns are called 'bid'"),
        (table("auction_id,site,max_cpc,cpm", "1,a,2,3"), {}, "could each be the bid"),
        (table("auction_id,site,Bid (EUR),Floor (USD)", "1,a,2,1"), {}, "USD has no rate"),
        (CLICKS, {}, "give it to --clicks"),
    ],
    ids=range(10),
)
def test_a_column_in_doubt_is_refused_with_the_remedy(load, text, options, said):
    assert said in str(load.refusal(text, **options))


def test_a_misspelt_optional_column_is_not_passed_over_in_silence(load):
    assert "--column reserve='reserv'" in load(BIDS.replace("reserve", "reserv")).warnings


def test_the_date_is_found_beside_a_time_of_day(load):
    text = table("auction_id,site,bid,time,date", "1,a,2,09:30:00,2025-05-17")
    assert load(text).column("day") == ["2025-05-17"]


def test_absent_columns_take_their_defaults(load):
    loaded = load(table("auction_id,site,bid", "1,a,2"))
    assert loaded.bids("advertiser, quality, slots, reserve, day") == [(None, None, 1, 0, None)]


def test_empty_optional_columns_are_reported(load):
    loaded = load(table("auction_id,site,bid,quality,advertiser", "1,a,2,,"))
    assert "quality column is empty" in loaded.warnings
    assert "advertiser column is empty" in loaded.warnings


def test_signs_of_several_slots_or_of_another_unit_are_pointed_out(load):
    warnings = load(table("auction_id,site,CPM,Position", "1,a,2,1", "1,a,1,2")).warnings
    assert "add a column slots" in warnings and "a thousand auctions" in warnings


def test_an_optional_column_of_something_else_can_be_left_unread(load):
    text = table("auction_id,site,bid,time", "1,a,2,09:30:00")
    assert "--column time= " in load.refusal(text).remedy
    assert load(text, columns=["time="]).column("day") == [None]
