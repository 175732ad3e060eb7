"""The price that a winner paid, and the column types of DataFrames saved as Parquet."""

import pandas as pd
import pytest

from ibpa_assets.ingest.reading.files import LARGE_ROWS
from tests.ingest.logs import table


def prices(loaded):
    return [price for (price,) in loaded.rows("SELECT price_paid FROM bids ORDER BY rowid")]


def test_prices_take_the_unit_and_currency_of_bids(load):
    rows = ["1,s,a,3000000,2000000,EUR", "1,s,b,2000000,,EUR", "2,s,a,1000000,0,USD"]
    text = table("auction_id,site,advertiser,bid,Clearing Price,currency", *rows)
    assert prices(load(text, micros=True, currency="USD", rates={"EUR": 1.5})) == [3.0, None, 0.0]


def test_an_unreadable_price_is_counted_and_its_bid_stays(load):
    loaded = load(table("auction_id,site,bid,price_paid", "1,s,3,soon", "2,s,3,-1", "3,s,3,2"))
    assert prices(loaded) == [None, None, 2.0]
    assert loaded.rules["unreadable_price"] == 2


@pytest.mark.parametrize("header", ["paid", "price"])
def test_flags_and_other_prices_are_not_prices_paid(load, header):
    assert prices(load(table(f"auction_id,site,bid,{header}", "1,s,3,1", "1,s,2,0"))) == [None] * 2


def test_prices_survive_the_fast_path(load):
    rows = (f"{n},s,2.5,{'1.25' if n % 2 else ''}" for n in range(LARGE_ROWS))
    assert prices(load(table("auction_id,site,bid,paid", *rows))) == [None, 1.25] * 2500


@pytest.mark.parametrize("rows", [4, LARGE_ROWS])
def test_any_column_name_and_type_of_a_dataframe_works(load, tmp_path, rows):
    columns = {
        "file_index": "x",
        "file_row_number": -1,
        "auction_id": pd.array(range(rows), "UInt64"),
        "site": pd.Categorical([7] * rows),
        "advertiser": pd.Categorical(["a"] * rows),
        "bid": pd.array([1.5] * rows, "Float32"),
        "reserve": None,
        "time": pd.Timestamp("2025-05-18 00:30", tz="Europe/Berlin").as_unit("ns"),
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "frame")
    loaded = load(tmp_path / "frame", segment_by="site,file_index", time_zone="Europe/Berlin")
    assert loaded.summary.bids == rows
    assert loaded.bids()[0] == ("0", "7|x", "a", 1.5, None, 0.0, "2025-05-18")
