"""Reading decision logs back, against the requests that were sent and the outcomes received."""

import bz2
import gzip
import shutil
from datetime import date

import numpy as np
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions import sample as decision_sample
from ibpa_assets.ingest.decisions.files import find_decision_files
from ibpa_assets.ingest.decisions.history import read_decisions
from ibpa_assets.learning import draw_requests
from ibpa_assets.serving import decisions
from tests.learning.logs import DAY, JUNE_FIRST, as_json, launch_market, launch_plan, write_log
from tests.serving.plans import example_plan, second_plan, serving

SENT = draw_requests(launch_market(), 60)
SPORT = {"segment": "mobile|sport", "bids": [{"advertiser": "game-1", "base": 2}]}


def read(folder, **options):
    return read_decisions(find_decision_files(folder), **options)


@pytest.fixture
def log(tmp_path):
    write_log(tmp_path / "log", launch_plan(), as_json(SENT))
    return next((tmp_path / "log").glob("*.jsonl"))


def test_rolled_files_give_back_exactly_what_was_sent_and_earned(tmp_path, monkeypatch):
    monkeypatch.setattr(decisions, "FILE_BYTES", 1)
    sent = draw_requests(launch_market(), 1_200)
    outcomes = write_log(tmp_path / "log", launch_plan(), as_json(sent))
    history = read(tmp_path / "log")
    got = history.requests
    assert [file.decisions for file in history.files] == [500, 500, 200]
    for field in ("segments", "slots", "offsets", "qualities", "values"):
        assert np.array_equal(getattr(got, field), getattr(sent, field)), field
    names = (np.take(each.advertiser_names, each.advertisers) for each in (got, sent))
    assert np.array_equal(*names)
    (day,) = history.days
    earned = sum(ad["price_per_impression"] for each in outcomes for ad in each["winners"])
    assert (day.day, day.requests) == (date(2026, 6, 1), 1_200)
    assert (day.revenue, day.forecast) == pytest.approx((earned / 1_200, launch_plan().forecast[0]))


def test_standing_bids_and_modifiers_become_the_vectors_in_force_at_the_time(tmp_path):
    with serving(tmp_path, log=tmp_path / "log") as client:
        mobile = {"base": 2, "modifiers": {"device": {"desktop": 0}}, "quality": 0.5}
        client.put("/standing-bids/game-1", json=mobile)
        client.post("/auction", json={"segment": "mobile|sport"})
        client.put("/standing-bids/game-1", json={"values": {"desktop|sport": 3}})
        client.put("/standing-bids/new", json={"base": 1})
        client.post("/auction", json={"segment": "mobile|sport", "slots": 1})
        client.delete("/standing-bids/game-1")
        client.post("/auction", json={"segment": "desktop|sport"})
        client.post("/auction", json={"segment": "desktop|sport", "bids": []})
    requests = read(tmp_path / "log").requests
    assert requests.values.tolist() == [[2, 2, 0, 0], [0, 0, 3, 0], [1] * 4, [1] * 4]
    assert requests.advertiser_names == ("game-1", "new")
    assert requests.qualities.tolist() == [0.5, 1.2, 1, 1]
    assert (requests.offsets.tolist(), requests.slots.tolist()) == ([0, 1, 3, 4, 4], [3, 1, 3, 3])


def gzipped(log):
    log.with_suffix(".jsonl.gz").write_bytes(gzip.compress(log.read_bytes()))


def archived(log):
    (log.parent / "old").mkdir()
    log.rename(log.parent / "old" / "june.jsonl.1")


@pytest.mark.parametrize(
    "change",
    [
        lambda log: (gzipped(log), log.unlink()),
        gzipped,
        archived,
        lambda log: log.write_bytes(log.read_bytes() * 2),
        lambda log: log.write_bytes(b"\xef\xbb\xbf" + log.read_bytes().replace(b"\n", b"\r\n\r\n")),
        lambda log: log.write_bytes(log.read_text().encode("utf-16")),
        lambda log: log.write_bytes(log.read_bytes().rstrip()),
        lambda log: log.write_bytes(log.read_bytes() + b"\0" * 4096),
        lambda log: log.with_name("decisions-2.jsonl").write_bytes(b'{"format":"ibpa-de'),
        lambda log: log.with_name("decisions-2.jsonl").touch(),
    ],
)
def test_the_same_decisions_read_the_same_however_they_are_kept(log, change):
    expected = read(log.parent).fingerprint
    change(log)
    assert read(log.parent).fingerprint == expected


def test_a_torn_last_line_and_copies_are_left_out_and_accounted_for(log):
    log.write_bytes(log.read_bytes()[:-20])
    shutil.copy(log, log.with_name("decisions-copy.jsonl"))
    history = read(log.parent)
    assert len(history.requests) == 59
    assert f"{log}: line 62 was cut short" in history.notes[0]
    assert history.notes[-1] == "Decisions left out because they are copies of others: 59."


def edit_line(log, number, edit):
    lines = log.read_bytes().splitlines(keepends=True)
    lines[number - 1] = edit(lines[number - 1])
    log.write_bytes(b"".join(lines))


@pytest.mark.parametrize(
    ("number", "edit", "words"),
    [
        (10, lambda line: line[:50] + b"\n", "malformed JSON"),
        (10, lambda line: b"[1, 2]\n", "expected object"),
        (10, lambda line: b'{"time": 1}\n', "needs a time, a request and an outcome"),
        (10, lambda line: line.replace(b'"time":', b'"time":-'), "time"),
        (10, lambda line: line.replace(b'"nonce":"', b'"nonce":"x'), "nonce"),
        (10, lambda line: line.replace(b'"plan":"', b'"plan":"0'), "names a plan"),
        (10, lambda line: line.replace(b'"segment": "', b'"segment": "x'), "unknown segment"),
        (10, lambda line: line.replace(b'"segment-001": ', b'"segment-001": -1'), "negative"),
        (10, lambda line: line.replace(b'"advertiser": "', b'"advertiser": "\xff'), "UTF-8"),
        (1, lambda line: line.replace(b'"version":2', b'"version":3'), "Upgrade"),
        (1, lambda line: b"", "not an ibpa-decisions file"),
    ],
)
def test_damage_is_refused_with_its_file_and_line(log, number, edit, words):
    edit_line(log, number, edit)
    with pytest.raises(InputError, match=words) as refused:
        read(log.parent)
    assert (refused.value.file, refused.value.line) == (log, number)


def test_a_cut_gzip_file_and_a_copy_that_differs_are_refused(log):
    gzipped(log)
    lines = enumerate(log.read_bytes().splitlines(), 1)
    sale = next(number for number, line in lines if b'"winners":[{' in line)
    edit_line(log, sale, lambda line: line.replace(b'"winners":[', b'"winners":[],"was":['))
    with pytest.raises(InputError, match=f"line {sale}: this decision differs from its copy"):
        read(log.parent)
    packed = log.with_suffix(".jsonl.gz")
    packed.write_bytes(packed.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"jsonl.gz, line \d+: the file is damaged"):
        read(log.parent)


def test_a_log_in_a_form_that_cannot_be_read_is_never_passed_over(log):
    content = log.read_bytes()
    log.write_bytes(content.replace(b"\n", b"\r"))
    with pytest.raises(InputError, match="line 1: malformed JSON"):
        read(log.parent)
    log.unlink()
    log.with_suffix(".jsonl.bz2").write_bytes(bz2.compress(content))
    with pytest.raises(InputError, match="jsonl.bz2, line 1"):
        read(log.parent)


def test_a_missing_plan_is_named_unless_another_file_has_it(log, tmp_path):
    shutil.rmtree(log.parent / "plans")
    with pytest.raises(InputError, match=f"line 3: the log needs plan {launch_plan().hash}"):
        read(log.parent)
    assert len(read(log.parent, plan_files=[tmp_path / "served.ibpa"]).requests) == 60


def test_days_plans_and_the_window(tmp_path):
    other_segments = example_plan(old='"desktop|sport"', new='"tv|sport"')
    plans = [example_plan(), other_segments, example_plan(), second_plan()]
    for number, (offset, plan) in enumerate(zip([0, 30, 31, 31.5], plans, strict=True), 1):
        # Runs with one seed repeat each other's nonces, and are no copies.
        write_log(tmp_path / "log", plan, [SPORT] * number, JUNE_FIRST + offset * DAY, seed=0)
    history = read(tmp_path / "log")
    assert history.launch_day == date(2026, 6, 1) and len(history.requests) == 7
    assert [(d.day.day, d.requests) for d in history.days] == [(1, 2), (2, 3), (2, 4)]
    assert [plan.hash for plan in history.plans] == [example_plan().hash, second_plan().hash]
    assert "older than decision_days: 1" in history.notes[0] and "newest: 2" in history.notes[1]
    in_new_york = read(tmp_path / "log", time_zone="America/New_York", window_days=1)
    assert [(day.day, day.requests) for day in in_new_york.days] == [(date(2026, 7, 2), 4)]
    assert read(tmp_path / "log", launch_day=date(2026, 7, 3)) is None


def test_a_large_log_is_sampled_evenly_and_its_traffic_counted_whole(tmp_path, monkeypatch):
    bodies = [SPORT | {"bids": [{"advertiser": "game-1", "base": i}]} for i in range(3_000)]
    write_log(tmp_path / "log", example_plan(), bodies)
    monkeypatch.setattr(decision_sample, "MOST_NUMBERS", 12_000)
    requests = read(tmp_path / "log").requests
    numbers = requests.values[:, 0]
    assert 600 <= len(requests) <= 1_000 and len(requests.traffic_times) == 3_000
    assert (np.diff(numbers) > 0).all() and numbers.mean() == pytest.approx(1_500, abs=100)
