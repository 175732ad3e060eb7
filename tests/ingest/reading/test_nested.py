import csv
import io
import json

import pytest

from tests.ingest.exports import advice, avro, json_lines, orc, parquet

SEATS = [
    {"bidder": "a", "offers": [{"price": 3.5}]},
    {"bidder": "b", "offers": [{"price": 1.0}, {"price": 2.0}]},
]
AUCTIONS = [
    {"auction_id": "x", "page": {"site": "s"}, "floor": 0.5, "seats": SEATS},
    {"auction_id": "y", "page": {"site": "t"}, "floor": 0.25, "seats": []},
    {"auction_id": "z", "page": {"site": "t"}, "floor": 0.75, "seats": SEATS[:1]},
]
SHOWN = "auction_id, segment, advertiser, bid, reserve"


def json_in_csv(records):
    sink = io.StringIO()
    writer = csv.writer(sink)
    writer.writerow(records[0])
    for record in records:
        writer.writerow(v if isinstance(v, str) else json.dumps(v) for v in record.values())
    return sink.getvalue()


@pytest.mark.parametrize("write", [json_lines, parquet, avro, orc, json_in_csv])
def test_each_item_of_a_list_in_a_list_is_a_bid_with_the_fields_around_it(load, write):
    loaded = load(write(AUCTIONS))
    assert loaded.bids(SHOWN) == [
        ("x", "s", "a", 3.5, 0.5),
        ("x", "s", "b", 2.0, 0.5),
        ("z", "t", "a", 3.5, 0.75),
    ]
    assert loaded.rules == {"no_bids": 1, "repeated_bidder": 1}


def test_one_document_can_hold_every_auction(load):
    assert load(json.dumps({"data": {"auctions": AUCTIONS}})).column("bid") == [3.5, 2.0, 3.5]


def test_a_field_that_first_turns_up_late_is_read_and_a_bad_bid_has_its_records_line(load):
    records = [{"auction_id": n, "site": "s", "bids": [{"cpm": 2}]} for n in range(300)]
    records[-1]["bids"] = [{"cpm": 2, "floor": 1.5}, {"cpm": "?"}]
    loaded = load(json_lines(records))
    assert loaded.column("reserve")[-1] == 1.5
    assert loaded.rejected == [(300, "bid is not a number ('?')")]


@pytest.mark.parametrize("write", [json_lines, parquet])
def test_parallel_lists_are_paired_and_must_be_equally_long(load, write):
    record = {"auction_id": 1, "site": "s", "bidders": ["a", "b"], "bids": [2.0, 1.0]}
    uneven = record | {"auction_id": 2, "bids": [1.0]}
    loaded = load(write([record, uneven]), max_rejected_share=0.5)
    assert loaded.bids("advertiser, bid") == [("a", 2.0), ("b", 1.0)]
    assert loaded.rejected == [(2, "the list 'bidders' is not as long as the list of bids")]


def test_a_list_beside_the_bids_gives_its_value_and_makes_no_rows(load):
    bids = [{"bid": 2, "domains": ["a.com"]}, {"bid": 1, "domains": ["b.com", "c.com"]}]
    text = json_lines([{"auction_id": 1, "page": {"topics": ["news"]}, "bids": bids}])
    loaded = load(text, segment_by="topics", columns={"advertiser": "bids.domains"})
    assert loaded.bids("segment, advertiser") == [("news", '["b.com","c.com"]'), ("news", "a.com")]


def test_rival_lists_are_a_question_whose_remedy_works(load):
    record = {"auction_id": 1, "site": "s", "kept": [{"bid": 2}], "dropped": [{"bid": 9}]}
    (choice,) = advice(load.refusal(json_lines([record])))
    assert load(json_lines([record]), **choice).column("bid") == [2.0]


def test_a_list_of_bids_beside_the_winning_bid_is_pointed_out(load):
    text = json_lines([{"auction_id": 1, "site": "s", "bid": 2, "all": [{"bid": 2}, {"bid": 1}]}])
    (choice,) = advice(load(text).warnings)
    assert sorted(load(text, **choice).column("bid")) == [1.0, 2.0]


def test_keys_are_text_whatever_they_hold(load):
    key = "a/b~c'\"$[*]"
    text = json_lines([{"auction_id": 1, key: [{"bid": 2, key: "s"}]}])
    assert load(text, segment_by=[key]).bids("segment, bid") == [("s", 2.0)]


@pytest.mark.parametrize(
    "names",
    [r"['elm','O\'Neil']", """['elm', ""O'Neil""]""", "[elm, ONeil]", "{elm,ONeil}"],
    ids=["ClickHouse", "Python", "Athena", "PostgreSQL"],
)
def test_lists_in_other_notations_than_json(load, names):
    loaded = load(f'auction_id,site,bidders,bids\n1,s,"{names}","[2,1.5]"\n')
    read = {name.replace("'", ""): bid for name, bid in loaded.bids("advertiser, bid")}
    assert read == {"elm": 2, "ONeil": 1.5}


@pytest.mark.parametrize(("key", "scale"), [("amountMicros", 1e6), ("micros", 1e6), ("value", 1)])
def test_money_as_a_record_of_an_amount_and_a_currency(load, key, scale):
    money = {"max_cpc": (2, "USD"), "floor": (50, "JPY")}
    record = {name: {key: n * scale, "currencyCode": code} for name, (n, code) in money.items()}
    loaded = load(json_lines([{"auction_id": 1, "site": "s"} | record]), rates={"JPY": 0.01})
    assert loaded.bids("bid, reserve") == [(2, 0.5)]
