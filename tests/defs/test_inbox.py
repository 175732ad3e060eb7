import os

import pytest

from ibpa_assets.defs import inbox
from ibpa_assets.defs.inbox import look_in_inbox, with_inbox
from ibpa_assets.errors import InputError
from ibpa_assets.settings import Settings

BIDS = "auction_id,bid,site\n1,2,a\n"
CLICKS = "advertiser,slot,impressions,clicks\nacme,1,10,1\n"


def watching(tmp_path, seconds, **files):
    (tmp_path / "inbox").mkdir(exist_ok=True)
    for name, text in files.items():
        (tmp_path / "inbox" / f"{name}.csv").write_text(text)
    where = {"home": tmp_path / "home", "inbox": tmp_path / "inbox"}
    return Settings(**where, segment_by="site", settle_seconds=seconds)


def names(paths):
    return [path.name for path in paths]


def test_files_are_sorted_by_their_headers_and_sorted_again_when_they_change(tmp_path):
    settings = watching(tmp_path, 0, bids=CLICKS, clicks=BIDS, empty="")
    for passing in ("next.csv.part", ".next.csv", "_SUCCESS"):
        (settings.inbox / passing).write_text("auction_id,bi")
    found, left_out = with_inbox(settings)
    assert (names(found.bids), names(found.clicks)) == (["clicks.csv"], ["bids.csv"])
    assert names(left_out) == ["empty.csv"]
    found, _ = with_inbox(watching(tmp_path, 0, bids=BIDS))
    assert (names(found.bids), found.clicks) == (["bids.csv", "clicks.csv"], ())


def test_a_fresh_copy_of_an_old_file_has_not_settled(tmp_path):
    settings = watching(tmp_path, 3600, day=BIDS)
    os.utime(settings.inbox / "day.csv", (0, 0))
    assert look_in_inbox(settings) == ({}, [settings.inbox / "day.csv"])


def test_a_run_waits_for_a_fresh_file(tmp_path):
    found, left_out = with_inbox(watching(tmp_path, 1, day=BIDS))
    assert (names(found.bids), left_out) == (["day.csv"], [])


def test_a_growing_file_is_left_out_unless_its_days_would_vanish(tmp_path, monkeypatch):
    settings = watching(tmp_path, 1, old=BIDS, growing=BIDS)
    growing, look = settings.inbox / "growing.csv", inbox.look_in_inbox
    with monkeypatch.context() as patch:
        patch.setattr(inbox, "look_in_inbox", lambda s: (growing.touch(), look(s))[1])
        found, left_out = with_inbox(settings)
    assert (names(found.bids), left_out) == (["old.csv"], [growing])
    growing.write_text("")
    with pytest.raises(InputError, match="growing.csv: this file was loaded before"):
        with_inbox(settings, {str(growing)})


def test_an_inbox_that_is_missing_or_has_no_bids_is_named(tmp_path):
    with pytest.raises(InputError, match="nowhere: the inbox is not a folder"):
        with_inbox(Settings(inbox=tmp_path / "nowhere"))
    with pytest.raises(InputError, match="no whole file of bids"):
        with_inbox(watching(tmp_path, 0, report=CLICKS))
