"""Click reports as platforms and databases write them: with totals, repeats and corrections."""

import json
from itertools import product

import duckdb
import pyarrow as pa
import pytest

from tests.ingest.exports import advice, json_lines, parquet
from tests.ingest.logs import table

NAMES, DAYS = ("elm", "fir", "oak"), ("2025-05-17", "2025-05-18")
BIDS = table("auction_id,site,advertiser,bid", *(f"1,s,{name},2" for name in NAMES))
HEADER = ["advertiser", "slot", "day", "impressions", "clicks"]
ROWS = [
    [name, slot, day, 900 + 37 * n, 11 + n]
    for n, (name, slot, day) in enumerate(product(NAMES, (1, 2), DAYS))
]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]


def csv(rows, header=HEADER):
    lines = (",".join("" if cell is None else str(cell) for cell in row) for row in rows)
    return table(",".join(header), *lines)


def read(load, clicks, bids=BIDS, **options):
    loaded = load(bids, clicks, **options)
    rows = loaded.rows("SELECT name, slot, day::VARCHAR, impressions, clicks FROM clicks")
    return sorted(map(list, rows)), loaded


def grouped(grouping):
    """The rows with their totals, as a database makes them."""
    con = duckdb.connect()
    con.register("report", pa.Table.from_pylist(RECORDS))
    sums = "sum(impressions)::INT AS impressions, sum(clicks)::INT AS clicks"
    query = f"SELECT advertiser, slot, day, {sums} FROM report GROUP BY {grouping} ORDER BY ALL"
    return [list(row) for row in con.execute(query).fetchall()]


CUBE = grouped("CUBE (advertiser, slot, day)")
BY_SLOT = [row for row in grouped("slot, day, ROLLUP (advertiser)") if row[0] is None]
IMPRESSIONS, CLICKS = CUBE[-1][-2:]
WITH_TOTALS = {
    "every subtotal": csv(CUBE),
    "every subtotal, typed": parquet([dict(zip(HEADER, row, strict=True)) for row in CUBE]),
    "over the days": csv(grouped("advertiser, slot, ROLLUP (day)")),
    "a database's defaults": csv([*ROWS, ["", 0, "1970-01-01", IMPRESSIONS, CLICKS]]),
    "a word that we do not know": csv([*ROWS, *(["Yhteensä", *row[1:]] for row in BY_SLOT)]),
    "a word in an unread column": csv(
        [
            *([*row[:3], part, 0, "pc"] for row in ROWS for part in [100]),
            *([*row[:3], row[3] - 100, row[4], "tv"] for row in ROWS),
            *([*row, "All devices"] for row in ROWS),
        ],
        [*HEADER, "device"],
    ),
    "parts that the keys do not show": csv(
        [*([*row, "On"] for row in ROWS), ["--", "--", DAYS[0], 77, 7, "Total: Video"]],
        [*HEADER, "state"],
    ),
    "below each group": csv(
        [*ROWS[:5], [None, None, None, *(sum(r[i] for r in ROWS[:5]) for i in (3, 4))], *ROWS[5:]]
    ),
}


@pytest.mark.parametrize("case", WITH_TOTALS)
def test_totals_are_known_by_adding_up(load, case):
    rows, loaded = read(load, WITH_TOTALS[case])
    assert (rows, loaded.rejected, loaded.warnings) == (ROWS, [], "")
    assert loaded.rules["total_row"] > 0


def test_a_row_that_does_not_add_up_is_no_total(load):
    error = load.refusal(BIDS, csv([*ROWS, ["", 0, "", IMPRESSIONS, CLICKS + 1]]))
    assert (error.line, error.cause[:19]) == (14, "advertiser is empty")
    undated = ["elm", 1, None, ROWS[0][3], ROWS[0][4]]
    assert load(BIDS, csv([*ROWS, undated])).summary.clicks == CLICKS + ROWS[0][4]


def test_a_bidder_as_large_as_the_others_together_is_no_total(load):
    rows = [["elm", 1, DAYS[0], 10, 1], ["fir", 1, DAYS[0], 20, 2], ["oak", 1, DAYS[0], 30, 3]]
    assert read(load, csv(rows))[0] == rows


def keyed(key):
    return [{key: f"r{n}"} | record for n, record in enumerate(RECORDS)]


def test_a_record_delivered_twice_counts_once_even_across_files(load):
    records = keyed("messageId")
    again = [record | {"received": "later"} for record in records[3:5]]
    rows, loaded = read(load, [json_lines(records + records[:2]), json_lines(again)])
    assert (rows, loaded.rules, loaded.warnings) == (ROWS, {"repeated_record": 4}, "")


def test_equal_counts_under_different_ids_are_both_kept(load):
    rows, loaded = read(load, json_lines([*keyed("uuid"), RECORDS[0] | {"uuid": "new"}]))
    assert (rows[0][3], loaded.warnings) == (2 * ROWS[0][3], "")


def test_one_id_with_two_counts_is_pointed_out(load):
    records = keyed("uuid")
    assert (
        "one replaces" in read(load, json_lines([*records, records[0] | {"clicks": 1}]))[1].warnings
    )


def test_repeats_under_an_unknown_key_come_with_advice_that_works(load):
    text = json_lines(keyed("token") + keyed("token")[:2])
    (choice,) = advice(read(load, text)[1].warnings, theirs="token")
    assert read(load, text, **choice)[0] == ROWS


def test_corrections_are_netted_against_their_own_rows(load):
    key, (impressions, clicks) = ROWS[0][:3], ROWS[0][3:]
    later = csv([[*key, -50, -4], [*key, 0, 1], [*ROWS[1][:3], -ROWS[1][3], -ROWS[1][4]]])
    rows, loaded = read(load, [csv(ROWS), later])
    assert rows == [[*key, impressions - 50, clicks - 3], *ROWS[2:]]
    assert (loaded.rules, loaded.warnings) == ({"correction": 3}, "")


@pytest.mark.parametrize("row", [[*ROWS[0][:3], 0, -99], ["elm", 3, DAYS[0], 0, -1]])
def test_a_correction_of_more_than_there_is_is_rejected_alone(load, row):
    rows, loaded = read(load, csv([*ROWS, row]), max_rejected_share=0.5)
    assert (rows, [line for line, _ in loaded.rejected]) == (ROWS, [14])
    assert load.refusal(BIDS, csv([*ROWS, row])).line == 14


def renamed(name):
    return csv(ROWS, [name if column == "day" else column for column in HEADER])


@pytest.mark.parametrize("name", ["Reporting period", "interval_start", "stat_time_day"])
def test_a_column_of_dates_dates_the_report(load, name):
    assert read(load, renamed(name))[0] == ROWS


@pytest.mark.parametrize("name", ["Päivä", "campaign_start_date"])
def test_a_date_that_is_left_unread_is_pointed_out(load, name):
    rows, loaded = read(load, renamed(name))
    assert rows[0][2] is None
    assert read(load, renamed(name), **next(advice(loaded.warnings)))[0] == ROWS


@pytest.mark.parametrize("names", [HEADER, [{"name": name, "type": "x"} for name in HEADER]])
@pytest.mark.parametrize("indent", [None, 1])
def test_names_beside_a_list_of_rows_are_a_table(load, names, indent):
    text = json.dumps({"meta": names, "rows": ROWS, "count": len(ROWS)}, indent=indent)
    assert read(load, text)[0] == ROWS


@pytest.mark.parametrize("header", ["account id,account name", "buyer,account", "shop,merchant"])
def test_the_advertiser_is_the_column_that_matches_the_bids(load, header):
    text = csv([[NAMES.index(row[0]) + 70, *row] for row in ROWS], [header, *HEADER[1:]])
    assert read(load, text)[0] == ROWS


def test_the_bids_give_way_too_wherever_they_are_read_from(load):
    bids = [
        {
            "auction_id": n // 3,
            "site": "s",
            "bidder_id": n % 3,
            "bidder_name": NAMES[n % 3],
            "bid": 2,
        }
        for n in range(6000)
    ]
    loaded = load(parquet(bids), csv(ROWS))
    assert set(loaded.column("advertiser")) == set(NAMES)
    assert loaded.rows("SELECT count(advertiser) FROM clicks") == [(len(ROWS),)]
    named = load(parquet(bids), csv(ROWS), columns={"bids.advertiser": "bidder_id"})
    assert "No advertiser of the click reports" in named.warnings
