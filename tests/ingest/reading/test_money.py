import pytest

from tests.ingest.exports import advice
from tests.ingest.logs import CLICKS, table

YEN = {"currency": "USD", "rates": {"JPY": 0.01}}


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("floor,floor_currency", "50,JPY", YEN),
        ("Floor (JPY)", "50", YEN),
        ("floor", "¥50", YEN),
        ("floor", "5000", YEN | {"units": {"reserve": "cents JPY"}}),
        ("floor", "500000", {"units": {"reserve": "micros"}}),
    ],
)
def test_a_floor_has_its_own_currency_and_unit(load, header, cells, options):
    loaded = load(table(f"auction_id,site,bid,{header}", f"1,s,2,{cells}"), **options)
    assert loaded.bids("bid, reserve") == [(2, 0.5)]


def test_a_floor_far_from_the_bids_is_pointed_out_with_a_setting_that_works(load):
    text = table("auction_id,site,bid,floor", "1,s,2,50")
    (choice,) = advice(load(text).warnings)
    assert load(text, **choice).column("reserve") == [0.5]


def test_bids_per_click_meet_a_floor_per_thousand_through_their_click_rates(load):
    rows = ["1,s,a,2,0.01,15,1.5", "1,s,b,1,0.005,15,"]
    loaded = load(
        table("auction_id,site,bidder,max_cpc,pctr,floor_cpm,cpc_paid", *rows),
        columns={"reserve": "floor_cpm"},
    )
    assert loaded.bids("bid, quality, reserve") == [(20, None, 15), (5, None, 15)]
    assert loaded.rows("SELECT max(price_paid) FROM bids") == [(15,)]
    assert loaded.summary.per_thousand


def test_bids_of_both_kinds_keep_their_ranking(load):
    rows = ["1,s,a,2,0.01,CPC", "1,s,b,30,0.02,cpm"]
    loaded = load(table("auction_id,site,bidder,bid,pctr,rate type", *rows))
    assert loaded.bids("bid, quality") == [(2, 0.01), (1.5, 0.02)]
    assert not loaded.summary.per_thousand


def test_without_click_rates_each_remedy_works(load):
    mixed = table("auction_id,site,bid,bid_type,p", "1,s,2,CPC,0.5", "1,s,500,CPM,0.5")
    name_rates, keep_one = advice(load.refusal(mixed), "p")
    assert sorted(load(mixed, **name_rates).column("bid")) == [1, 2]
    assert load(mixed, **keep_one).column("bid") == [2]
    apart = table("auction_id,site,max_cpc,min_cpm", "1,s,2,1")
    *_, same_unit = advice(load.refusal(apart, columns={"reserve": "min_cpm"}))
    assert load(apart, columns={"reserve": "min_cpm"}, **same_unit).column("reserve") == [1]


def test_no_click_rate_multiplies_a_bid_per_thousand(load):
    text = table("auction_id,site,bidder,cpm,pctr", "1,s,acme,2,0.01")
    loaded = load(text, CLICKS)
    assert loaded.column("quality") == [1]
    (insist,) = advice(loaded.warnings)
    assert load(text, CLICKS, **insist).column("quality") == [0.01]


def test_files_on_different_bases_are_refused_until_the_unit_is_set(load):
    files = [table("auction_id,site,cpm", "1,s,2"), table("auction_id,site,max_cpc", "2,s,1")]
    (choice,) = advice(load.refusal(files))
    assert load(files, **choice).column("bid") == [2, 1]
