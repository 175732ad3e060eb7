import hashlib
import os

import numpy as np
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.ingest import LOG_TABLES, load_logs, loaded_summary, staging
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import open_warehouse
from ibpa_assets.warehouse.bid_logs import StoredBidLogs
from tests.ingest.logs import BIDS, named_bids, table

HEADER = "auction_id,site,advertiser,bid,time"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "logs").mkdir()
    for day in (10, 11):
        (tmp_path / "logs" / f"{day}.csv").write_text(table(HEADER, f"{day},a,x,1,2025-05-{day}"))
    return tmp_path / "logs"


@pytest.fixture
def files_read(monkeypatch):
    names, read_file = [], staging.read_file

    def counting(con, path, *rest):
        names.append(path.name)
        return read_file(con, path, *rest)

    monkeypatch.setattr(staging, "read_file", counting)
    return names


def run(home, bids, **options):
    """Load in a session of its own, and return the summary and the bids."""
    with open_warehouse(home) as con:
        summary = load_logs(con, home, Settings(bids=bids, segment_by="site", **options))
        return summary, named_bids(con, "auction_id, bid")


def contents(home):
    with open_warehouse(home) as con:
        return [loaded_summary(con), *(con.execute(f"FROM {t}").fetchall() for t in LOG_TABLES)]


def test_loading_twice_changes_nothing_and_reads_nothing(home, folder, files_read):
    first, before = run(home, folder), contents(home)
    assert run(home, [folder, folder / "10.csv"]) == run(home, folder) == first
    assert contents(home) == before
    assert files_read == ["10.csv", "11.csv"]


def test_a_renamed_file_is_the_same_data(home, folder, files_read):
    first = run(home, folder)
    (folder / "10.csv").rename(folder / "99.csv")
    assert run(home, folder) == first
    assert len(files_read) == 2


def test_a_corrected_late_or_removed_file_changes_just_its_own_rows(home, folder, files_read):
    first, _ = run(home, folder)
    was = (folder / "10.csv").stat()
    (folder / "10.csv").write_text(table(HEADER, "10,a,x,7,2025-05-10"))
    os.utime(folder / "10.csv", ns=(was.st_atime_ns, was.st_mtime_ns))
    corrected, bids = run(home, folder)
    assert bids == [("10", 7), ("11", 1)] and corrected.fingerprint != first.fingerprint
    (folder / "09.csv").write_text(table(HEADER, "9,a,x,3,2025-05-09"))
    assert run(home, folder)[1] == [("9", 3), ("10", 7), ("11", 1)]
    (folder / "11.csv").unlink()
    assert run(home, folder)[1] == [("9", 3), ("10", 7)]
    assert files_read == ["10.csv", "11.csv", "10.csv", "09.csv"]


def test_a_changed_setting_is_not_served_from_the_last_load(home, folder):
    plain, _ = run(home, folder)
    scaled, bids = run(home, folder, micros=True)
    assert bids == [("10", 1e-6), ("11", 1e-6)] and scaled.fingerprint != plain.fingerprint
    assert run(home, folder, window_days=1)[1] == [("11", 1)]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("", "the file is empty"),
        ("auction_id,site\n1,a\n", "no 'bid' column"),
        (table(HEADER, "1,a,x,-1,"), "bid is negative"),
        ("auction_id,site,bid,slots\n1,a,1,2\n", "need a click report"),
    ],
    ids=["empty", "missing column", "negative bid", "slots without clicks"],
)
def test_bad_input_leaves_the_warehouse_as_it_was(home, folder, bad, cause):
    run(home, folder)
    before = contents(home)
    (folder / "12.csv").write_text(bad)
    with pytest.raises(InputError, match=cause):
        run(home, folder)
    assert contents(home) == before


def test_a_damaged_staged_copy_is_read_again(home, folder, files_read):
    run(home, folder)
    for copy in home.staged.glob("*/rows.parquet"):
        copy.write_bytes(copy.read_bytes()[:-10])
    assert run(home, folder, window_days=2)[1] == [("10", 1), ("11", 1)]
    assert files_read == ["10.csv", "11.csv"] * 2


def test_a_file_that_changes_while_it_is_read_is_refused(home, folder, monkeypatch):
    read_file = staging.read_file

    def growing(con, path, *rest):
        profile = read_file(con, path, *rest)
        path.write_text(path.read_text() + "12,a,x,1,\n")
        return profile

    monkeypatch.setattr(staging, "read_file", growing)
    with pytest.raises(InputError, match="changed while"):
        run(home, folder)


def test_each_file_is_recorded_with_its_digest_days_and_headers(load):
    text = BIDS.replace(",bid,", ",Max CPC,")
    path = load.file(text)
    query = (
        "SELECT file, sha256, bytes, rows, first_day::VARCHAR, last_day::VARCHAR, columns['bid']"
    )
    digest, size = hashlib.sha256(text.encode()).hexdigest(), len(text.encode())
    assert load(path).rows(f"{query} FROM source_files") == [
        (str(path), digest, size, 4, "2025-05-17", "2025-06-03", "Max CPC")
    ]


@pytest.mark.parametrize("batch", [1, 2, 100])
def test_auctions_stream_whole_in_batches_of_any_size(load, batch):
    rows = ["10,b,y,4,", "9,a,y,1,1990-01-02", "10,b,,5,", "9,a,x,2,1990-01-02", "11,a,x,3,"]
    log = AuctionLog.concatenate(list(StoredBidLogs(load(table(HEADER, *rows)).con).batches(batch)))
    assert log.offsets.tolist() == [0, 2, 4, 5]
    assert (log.segment.tolist(), log.day.tolist()) == ([0, 1, 0], [7306, -1, -1])
    assert (log.advertiser.tolist(), log.bid.tolist()) == ([0, 1, -1, 1, 0], [2, 1, 5, 4, 3])
    assert np.isnan(log.quality).all()


def test_public_auctions_and_clicks_match_their_sources_counts(load, public_data):
    bids, clicks = (
        public_data / "ebay_bids/final_bids.csv",
        public_data / "yandex_clicks/clicks.csv",
    )
    found = load(bids, clicks, segment_by="item,days").summary
    assert (found.auctions, found.bids, found.advertisers) == (627, 5171, 3385)
    assert (found.impressions, found.clicks) == (564_770, 73_946)
    unmatched, warning = sorted(found.warnings, key=lambda text: "No advertiser" not in text)
    assert "No advertiser of the click reports" in unmatched  # as the two sources are unrelated
    assert "--column reserve='openbid'" in warning


def test_header_bidding_responses_load_once_given_a_rate(load, public_data):
    path = public_data / "prebid_bids/bids.csv"
    assert "EUR has no rate" in load.refusal(path).cause
    loaded = load(path, rates={"EUR": 1.09})
    assert (loaded.summary.auctions, loaded.summary.segments, loaded.rejected) == (69, 24, [])
    assert (loaded.rules["zero_bid"], loaded.rules["converted_currency"]) == (1, 37)
    assert loaded.rules["duplicate_row"] + loaded.rules["repeated_bidder"] == 12
