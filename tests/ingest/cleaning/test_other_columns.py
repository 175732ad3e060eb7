"""The columns that have no role, as candidates for a context."""

import json

import numpy as np
import pandas as pd
import pytest

from ibpa_assets.ingest.cleaning import other_columns
from ibpa_assets.interface.frames import FrameFiles
from ibpa_assets.warehouse.bid_logs import StoredBidLogs


def bids(auctions=60):
    """Two bids an auction. The lower is the auction's number plus one."""
    number, bidder = np.repeat(np.arange(auctions), 2), np.tile([0, 1], auctions)
    described = {"Page type": [f"page {n % 3}" for n in number], "ceiling": number % 7 / 2}
    others = {"version": "v1", "session": number * 11, "latency": bidder + number % 2}
    ours = {"auction_id": number, "site": number % 2, "bid": number + 1.0 + bidder / 2}
    return pd.DataFrame(ours | described | others | {"reserve": number % 4 / 10})


def numbers(logs, *sample):
    log = logs.sample(*sample)
    return log.bid[log.offsets[:-1]].astype(int) - 1


def assert_codes_stand_for(codes, values):
    assert len(set(zip(codes, values, strict=True))) == len(set(values))
    assert set(codes) == set(range(len(set(values))))


@pytest.mark.parametrize("as_frame", [False, True])
def test_columns_that_describe_the_auction_follow_the_sample(load, tmp_path, as_frame):
    frame = bids().sample(frac=1, random_state=0)
    source = FrameFiles(tmp_path).path(frame, "bids") if as_frame else frame.to_csv(index=False)
    logs = StoredBidLogs(load(source).con)
    columns, sampled = logs.other_columns(50, 3), numbers(logs, 50, 3)
    assert set(columns) == {"Page type", "ceiling"} and 15 < len(sampled) < 35
    assert_codes_stand_for(columns["Page type"], sampled % 3)
    assert_codes_stand_for(columns["ceiling"], sampled % 7)


def test_a_column_named_as_the_context_is_no_longer_offered(load):
    logs = StoredBidLogs(load(bids().to_csv(index=False), context_by="Page type").con)
    assert set(logs.other_columns(1000, 0)) == {"ceiling"}


def test_only_leading_rows_are_kept_and_ids_may_start_again_in_each_file(load, monkeypatch):
    monkeypatch.setattr(other_columns, "_FEWEST_ROWS", 100)
    frame = bids().assign(auction_id=lambda rows: rows.auction_id % 30)
    halves = [half.to_csv(index=False) for half in (frame[:60], frame[60:])]
    logs = StoredBidLogs(load(halves, auction_ids="per-file").con)
    codes, sampled = logs.other_columns(1000, 0)["ceiling"], numbers(logs, 1000, 0)
    unknown = sorted(sampled[codes < 0])
    assert unknown in (list(range(20, 30)), list(range(50, 60)))  # the end of either file
    assert_codes_stand_for(codes[codes >= 0], sampled[codes >= 0] % 7)


def test_auctions_that_share_a_record_keep_their_own_values(load):
    rows = bids().rename(columns={"Page type": "page"}).to_dict("records")
    lines = (json.dumps({"bids": rows[i : i + 4]}) for i in range(0, len(rows), 4))
    logs = StoredBidLogs(load("\n".join(lines)).con)
    assert_codes_stand_for(logs.other_columns(1000, 0)["bids.page"], numbers(logs, 1000, 0) % 3)


def test_a_released_warehouse_offers_none(load):
    con = load(bids().to_csv(index=False)).con
    con.execute("DROP TABLE _other_columns")
    assert StoredBidLogs(con).other_columns(1000, 0) == {}


def test_the_size_of_real_tenders_is_offered(load, public_data):
    path = public_data / "tsuchiura" / "bids.csv"
    columns = StoredBidLogs(load(path, segment_by="work").con).other_columns(10**6, 0)
    assert {"size_band", "ceiling"} <= set(columns)
