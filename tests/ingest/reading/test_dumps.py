"""Text and folders as warehouses write them."""

import gzip

import pytest

from tests.ingest.exports import json_lines, parquet
from tests.ingest.logs import table

NAMES = ["auction_id", "site", "advertiser", "bid"]


@pytest.mark.parametrize("separator", ["^", "\x01", "~", " "])
def test_other_separators_are_found(load, separator):
    text = table(separator.join(NAMES), separator.join(["1", "s", "a,b", "2.5"]))
    assert load(text).bids("advertiser, bid") == [("a,b", 2.5)]


def test_a_warehouses_null_is_no_name(load):
    text = table("auction_id,site,advertiser,bid,floor,currency", *["1,\\N,\\N,2,\\N,\\N"] * 2)
    assert load(text).bids("segment, advertiser, reserve") == [("(blank)", None, 0)] * 2


@pytest.mark.parametrize(
    ("written", "name"),
    [
        (r'"say \"hi\", \\"', 'say "hi", \\'),
        (r"Smith\, Jones", "Smith, Jones"),
        ("two\\\nlines", "two\nlines"),
        (r'"C:\ads\"', "C:\\ads\\"),
    ],
    ids=["spark", "redshift", "line end", "no escape"],
)
def test_backslashes_escape_only_where_the_rows_show_it(load, written, name):
    plain = (f"{n},s,\\N,1" for n in range(500))
    text = table(",".join(NAMES), *plain, f"500,s,{written},1", "501,s,a,?")
    loaded = load(text)
    assert loaded.rows("SELECT name FROM advertisers") == [(name,)]
    assert loaded.rejected == [(503 + written.count("\n"), "bid is not a number ('?')")]


def test_a_file_with_no_header_is_named_in_the_settings(load):
    text = table("1\ts\tx\t2.5", "2\ts\ty\t1.5")
    refusal = load.refusal(text, segment_by=())
    assert "no header" in refusal.cause and "its 4 columns" in refusal.remedy
    assert "header names 3" in load.refusal(text, header=NAMES[:3]).cause
    with_header = table(",".join(NAMES), "3,s,z,1")
    named = {"header": "auction_id,site,,bid", "click_header": "advertiser,slot,clicks"}
    loaded = load([text, with_header], table("z,1,0", "z,1,1"), **named)
    assert (loaded.column("bid"), loaded.clicks) == ([2.5, 1.5, 1], [("z", 1, 2, 1)])


def test_a_folder_of_parts_is_read_without_its_empty_ones_or_its_manifest(load, tmp_path):
    row = {"site": "s", "bid": 1}
    files = {
        "000000_0": table("auction_id,site,bid", "1,s,1").encode(),
        "results": parquet([row | {"auction_id": 2}]),
        "part-00001.csv": b"",
        "quiet.json.gz": gzip.compress(b""),
        "events.jsonl": json_lines([{"auctionId": "u", "bidsReceived": []}]).encode(),
        "query-manifest.csv": b"s3://bucket/000000_0\n",
    }
    (tmp_path / "export").mkdir()
    for name, content in files.items():
        (tmp_path / "export" / name).write_bytes(content)
    loaded = load(tmp_path / "export")
    assert loaded.column("auction_id") == ["1", "2"]
    assert all(name in loaded.warnings for name in list(files)[2:])
    (tmp_path / "export/2025-05-17.csv").touch()
    assert "the file is empty" in load.refusal(tmp_path / "export").cause


def test_a_log_of_impressions_is_added_up(load):
    rows = [{"advertiser": "acme", "position": 1 + n % 2, "clicked": n < 3} for n in range(10)]
    loaded = load(clicks=[parquet(rows), table("advertiser,pos,is_click", "acme,1,0")])
    assert loaded.clicks == [("acme", 1, 6, 2), ("acme", 2, 5, 1)]
    assert "were added up" not in loaded.warnings


def test_totals_without_impressions_and_logs_of_clicks_alone_are_refused(load):
    header = "advertiser,slot,clicks"
    assert "no 'impressions' column" in load.refusal(clicks=table(header, "acme,1,25")).cause
    assert "every row" in load.refusal(clicks=table(header, "acme,1,1", "acme,2,1")).cause


def test_a_compound_key_keeps_auctions_apart_whatever_its_parts_hold(load):
    rows = ["a|b,c,s,1", "a,b|c,s,1", "a,d,s,1", "a,,s,1"]
    key = {"columns": {"auction_id": ["page", "unit"]}, "max_rejected_share": 0.5}
    loaded = load(table("page,unit,site,bid", *rows), **key)
    assert loaded.column("auction_id") == ["a\\|b|c", "a|b\\|c", "a|d"]
    assert loaded.rejected == [(5, "auction_id is missing")]
    assert "lost digits" in load.refusal(table("page,unit,site,bid", "1.6E+09,c,s,1"), **key).cause
    assert "part of auction_id" in load.refusal(table("page,site,bid", "a,s,1"), **key).cause
