import gzip
import io
import json
from datetime import UTC, datetime
from decimal import Decimal

import openpyxl
import pytest

from tests.ingest.exports import avro, json_lines, orc, parquet, zstd
from tests.ingest.logs import BIDS_AS_READ, CLICKS_AS_READ, table

HEADER = ("auction_id", "site", "advertiser", "bid", "quality", "reserve", "time")
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in BIDS_AS_READ]
DATED = [record | {"time": datetime.fromisoformat(record["time"])} for record in RECORDS]
LONG_IDS = ["12345678901234567890", "12345678901234567891", "98765432109876543210987"]


def workbook(**sheets):
    book, sink = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(sink)
    return sink.getvalue()


SHEET = [HEADER, *(record.values() for record in DATED)]
FORMATS = {
    "typed parquet": lambda: parquet(DATED),
    "parquet of text": lambda: parquet([{k: str(v) for k, v in r.items()} for r in RECORDS]),
    "parquet of decimals": lambda: parquet([r | {"bid": Decimal(str(r["bid"]))} for r in DATED]),
    "gzipped parquet": lambda: gzip.compress(parquet(DATED)),
    "orc": lambda: orc(DATED),
    "avro": lambda: avro(DATED),
    "json lines in two zstd frames": lambda: b"".join(
        zstd(json_lines(part).encode()) for part in (RECORDS[:2], RECORDS[2:])
    ),
    "indented json": lambda: "\n".join(json.dumps(record, indent=1) for record in RECORDS),
    "json lines": lambda: json_lines(RECORDS),
    "json lines with a comment": lambda: "# exported today\n" + json_lines(RECORDS),
    "json array": lambda: json.dumps(RECORDS, indent=2),
    "workbook": lambda: workbook(Notes=[["Read me"]], Bids=[["Bid report"], [], *SHEET]),
}


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_bids_whatever_the_file_is_called(load, form):
    assert load(FORMATS[form]()).bids() == BIDS_AS_READ


@pytest.mark.parametrize(
    "data",
    [
        table("auction_id,site,bid", *(f"{n},a,1" for n in LONG_IDS)),
        json_lines({"auction_id": int(n), "site": "a", "bid": 1} for n in LONG_IDS),
        json.dumps([{"auction_id": int(n), "site": "a", "bid": 1} for n in LONG_IDS]),
        parquet([{"auction_id": Decimal(n), "site": "a", "bid": 1} for n in LONG_IDS]),
    ],
    ids=["csv", "json lines", "json array", "parquet"],
)
def test_long_ids_keep_every_digit(load, data):
    assert load(data).column("auction_id") == LONG_IDS


@pytest.mark.parametrize(
    "data",
    [
        lambda: table("auction_id,site,bid", "1.63884E+09,a,1", "1.63884E+09,a,2"),
        lambda: workbook(Bids=[("auction_id", "site", "bid"), (float(LONG_IDS[0]), "a", 1)]),
        lambda: parquet([{"auction_id": float(LONG_IDS[0]), "site": "a", "bid": 1}]),
    ],
    ids=["csv", "workbook", "parquet"],
)
def test_ids_that_lost_digits_are_refused(load, data):
    assert "lost digits" in load.refusal(data()).cause


def test_labels_stored_as_numbers_match_those_stored_as_text(load):
    typed = parquet({"auction_id": [7.0], "site": [3.0], "advertiser": [12], "bid": [1]})
    text = table("auction_id,site,advertiser,bid", "7,3,13,2")
    assert load([typed, text]).bids("auction_id, segment, advertiser") == [
        ("7", "3", "12"),
        ("7", "3", "13"),
    ]


def test_zoned_timestamps_follow_the_time_zone(load):
    moment = datetime(2025, 5, 17, 23, tzinfo=UTC)
    data = parquet([{"auction_id": 1, "site": "a", "bid": 1, "time": moment}])
    assert load(data).column("day") == ["2025-05-17"]
    assert load(data, time_zone="Asia/Tokyo").column("day") == ["2025-05-18"]


def test_parquet_rows_are_rejected_by_number(load):
    values = [1.0, None, float("nan"), -2.0, 1.0, 1.0, 1.0]
    data = parquet({"auction_id": range(7), "site": ["a"] * 7, "bid": values})
    assert [line for line, _ in load(data, max_rejected_share=0.5).rejected] == [2, 3, 4]


def test_nested_keys_late_keys_and_broken_lines_of_json(load):
    rows = [{"auction_id": n, "page": {"site": "a"}, "bid": 1} for n in range(300)]
    text = (
        json_lines(rows)
        + '{"auction_id": 5\n'
        + json_lines([rows[0] | {"auction_id": 999, "floor": 0.5}])
    )
    loaded = load(text, segment_by="page.site")
    assert loaded.rejected == [(301, "the line is not a JSON object")]
    assert loaded.bids("auction_id, segment, reserve")[-1] == ("999", "a", 0.5)


def test_one_workbook_can_hold_bids_and_clicks(load):
    report = [("advertiser", "slot", "impressions", "clicks"), *CLICKS_AS_READ]
    path = load.file(workbook(Clicks=report, Bids=SHEET))
    loaded = load(path, path)
    assert (loaded.bids(), loaded.clicks) == (BIDS_AS_READ, CLICKS_AS_READ)


def test_rival_sheets_need_the_setting(load):
    data = workbook(May=SHEET[:3], June=[HEADER, SHEET[4]])
    assert 'sheet = "May"' in load.refusal(data).remedy
    assert load(data, sheet="June").bids() == BIDS_AS_READ[3:]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: parquet(DATED)[:-30], "cut short"),
        (lambda: parquet(DATED)[:4] + bytes(200) + parquet(DATED)[204:], "damaged"),
        (lambda: workbook(Bids=SHEET)[:-200], "cut short"),
        (lambda: json.dumps(RECORDS)[:-20], "not valid JSON"),
        (lambda: parquet([{"auction_id": 1, "site": "a", "bid": {"a": 1}}]), "no 'bid' column"),
    ],
    ids=["cut parquet", "damaged parquet", "cut workbook", "cut json", "nested"],
)
def test_broken_files_are_refused(load, data, cause):
    assert cause in load.refusal(data()).cause


def test_folder_names_supply_the_columns_of_a_partitioned_export(load, tmp_path):
    for number, folder in enumerate(["date=2025-05-17/site=a%20b", "date=2025-05-18/site=c"]):
        (tmp_path / "export" / folder).mkdir(parents=True)
        data = parquet([{"auction_id": number, "bid": 1}])
        (tmp_path / "export" / folder / "part-0.parquet").write_bytes(data)
    found = load(tmp_path / "export").bids("segment, day")
    assert found == [("a b", "2025-05-17"), ("c", "2025-05-18")]
