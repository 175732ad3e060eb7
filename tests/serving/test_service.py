"""What changes while the server runs: plans, standing bids and the decision log."""

import errno
import gzip
import json
import os
from urllib.parse import quote

import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.serving import decisions, service
from ibpa_assets.serving.replay import replay_log
from tests.helpers import wait_for
from tests.serving.plans import REQUESTS, example_plan, second_plan, serving

SPORT = {"segment": "mobile|sport"}


@pytest.fixture(autouse=True)
def quick_and_clean(monkeypatch):
    monkeypatch.setattr(service, "POLL_SECONDS", 0.01)
    monkeypatch.delenv("IBPA_SECRET", raising=False)


def await_health(client, **wanted):
    wait_for(lambda: wanted.items() <= client.get("/health").json().items(), wanted, 30)
    return client.get("/health").json()


def entrants(client):
    outcome = client.post("/auction", json=SPORT | {"explain": True}).json()
    return [step["advertiser"] for step in outcome["explanation"]]


def test_a_damaged_or_missing_plan_leaves_the_old_one_serving(tmp_path):
    path = tmp_path / "plan.ibpa"
    with serving(tmp_path) as client:
        for damage in (lambda: path.write_bytes(path.read_bytes()[:-100]), path.unlink):
            damage()
            assert "plan.ibpa" in await_health(client, status="degraded")["problems"][0]
            assert client.post("/auction", json=REQUESTS[0]).json()["plan"] == example_plan().hash
            example_plan().save(path)
            await_health(client, status="ok")


def test_a_plan_promoted_by_moving_a_link_is_taken_up(tmp_path):
    for name, plan in ("first", example_plan()), ("second", second_plan()):
        plan.save(tmp_path / name / "plan.ibpa")
    (tmp_path / "published").symlink_to("first")
    (tmp_path / "plan.ibpa").symlink_to("published/plan.ibpa")
    with serving(tmp_path) as client:
        (tmp_path / "next").symlink_to("second")
        (tmp_path / "next").replace(tmp_path / "published")
        await_health(client, plan=second_plan().hash, status="ok")
        assert client.post("/auction", json=REQUESTS[0]).json()["plan"] == second_plan().hash


def test_standing_bids_outlive_the_server_and_reach_its_twin(tmp_path):
    with serving(tmp_path) as one, serving(tmp_path) as other:
        assert one.put("/standing-bids/game-1", json={"base": 3}).status_code == 204
        assert entrants(one) == ["game-1"]
        assert other.put("/standing-bids/a%2Fb é", json={"base": 1}).status_code == 204
        wait_for(lambda: entrants(one) == ["a/b é", "game-1"], "the twin's bid", 30)
        assert one.put("/standing-bids/game-1", json={"base": -1}).status_code == 422
        assert one.delete("/standing-bids/a%2Fb é").status_code == 204
        assert one.delete("/standing-bids/a%2Fb é").status_code == 404
    with serving(tmp_path) as restarted:
        assert restarted.get("/standing-bids").json() == {"game-1": {"base": 3}}


def test_a_damaged_file_of_standing_bids_is_never_overwritten(tmp_path):
    path = tmp_path / "plan.standing-bids.json"
    with serving(tmp_path) as client:
        client.put("/standing-bids/game-1", json={"base": 3})
        newer = path.read_text().replace('"version":1', '"version":2')
        (tmp_path / "newer").write_text(newer)
        (tmp_path / "newer").replace(path)  # at once, or the server may find it empty
        assert "Upgrade" in await_health(client, status="degraded")["problems"][0]
        assert client.put("/standing-bids/game-2", json={"base": 3}).status_code == 503
        assert entrants(client) == ["game-1"] and path.read_text() == newer
    with pytest.raises(InputError, match="version 2 of ibpa-standing-bids"):
        service.Service(tmp_path / "plan.ibpa")


def test_standing_bids_that_a_new_plan_cannot_honour_are_reported(tmp_path):
    with serving(tmp_path) as client:
        client.put("/standing-bids/bank-1", json={"base": 2})
        client.put(
            "/standing-bids/game-1", json={"values": {"mobile|sport": 3, "desktop|sport": 1}}
        )
        client.put(
            "/standing-bids/game-2", json={"base": 2, "modifiers": {"device": {"mobile": 0}}}
        )
        example_plan(old='"desktop|sport"', new='"tv|sport"').save(tmp_path / "plan.ibpa")
        (problem,) = await_health(client, status="degraded")["problems"]
        assert "'game-1'" in problem and "'desktop|sport'" in problem
        assert entrants(client) == ["bank-1", "game-1", "game-2"]
        (renamed := example_plan(old='"device"', new='"screen"')).save(tmp_path / "plan.ibpa")
        (problem,) = await_health(client, plan=renamed.hash)["problems"]
        assert "'game-2' is suspended" in problem
        assert entrants(client) == ["bank-1", "game-1"]


@pytest.fixture
def log(tmp_path):
    """Ten decisions, across changes of standing bids and of the plan."""
    with serving(tmp_path, log=tmp_path / "log") as client:
        client.post("/auction", content=json.dumps(REQUESTS[0], indent=1))
        client.post("/auctions", json=REQUESTS)
        client.post("/auction", json={"segment": "unknown"})
        for name in ("game-1", "retailer-1", "newcomer"):
            client.put(f"/standing-bids/{name}", json={"base": 2})
            client.post("/auction", json=SPORT)
        second_plan().save(tmp_path / "plan.ibpa")
        await_health(client, plan=second_plan().hash)
        client.post("/auction", json=SPORT | {"explain": True})
        client.delete("/standing-bids/game-1")
        client.post("/auctions", json=[SPORT, SPORT])
    (tmp_path / "plan.ibpa").unlink()
    (file,) = (tmp_path / "log").glob("*.jsonl")
    return file


def test_a_log_replays_exactly_even_when_compressed(log, ibpa):
    result = ibpa("replay", log.parent, "--json").json
    assert (result["decisions"], result["rounded"], result["reproduced"]) == (10, 0, True)
    assert (log.parent / "secret").read_text() not in log.read_text()
    log.with_suffix(".jsonl.gz").write_bytes(gzip.compress(log.read_bytes()))
    log.unlink()
    assert "10 of 10" in ibpa("replay", log.parent).stdout


def test_replay_finds_a_changed_price_and_a_removed_decision(log, ibpa):
    lines = log.read_text().splitlines(keepends=True)
    changed = json.loads(lines[2])
    changed["outcome"]["winners"][0]["price_per_click"] *= 1 + 1e-9
    log.write_text("".join([*lines[:2], json.dumps(changed) + "\n", *lines[3:]]))
    answer = ibpa("replay", log)
    assert answer.status == 1 and "line 3" in answer.stderr and "9 of 10" in answer.stdout
    log.write_text("".join(lines[:3] + lines[4:]))
    answer = ibpa("replay", log)
    assert answer.status == 1 and "1 more were drawn" in answer.stdout


def test_a_line_cut_short_by_a_kill_is_noted(log):
    log.write_bytes(log.read_bytes()[:-20])
    result = replay_log(log)
    assert result.reproduced and result.decisions == 9 and "cut short" in result.notes[0]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda log: (log.parent / "secret").write_text("x" * 64), "secret"),
        (lambda log: next((log.parent / "plans").iterdir()).unlink(), "needs plan"),
        (lambda log: log.write_text(log.read_text().replace('n":2,', 'n":3,', 1)), "Upgrade"),
        (lambda log: log.write_text(log.read_text().replace('{"time', "time", 1)), "line 3"),
        (lambda log: log.write_text('{"id": "r1"}\n'), "not an ibpa-decisions file"),
    ],
)
def test_a_log_that_cannot_be_replayed_is_refused(log, ibpa, damage, words):
    damage(log)
    answer = ibpa("replay", log)
    assert answer.status == 2 and words in answer.stderr


def test_each_file_of_a_long_log_stands_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(decisions, "FILE_BYTES", 1)
    monkeypatch.setenv("IBPA_SECRET", "a secret of some length")
    with serving(tmp_path, log=tmp_path / "log") as client:
        client.put("/standing-bids/game-1", json={"base": 2})
        for _ in range(3):
            client.post("/auction", json=SPORT)
    files = sorted((tmp_path / "log").glob("*.jsonl"))
    assert [(r.decisions, r.reproduced) for r in map(replay_log, files)] == [(1, True)] * 3
    assert not (tmp_path / "log" / "secret").exists()
    files[1].unlink()
    assert replay_log(tmp_path / "log").missing == 1


def test_the_log_is_forced_to_disk_while_serving_and_a_failure_is_reported(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    synced_sizes = []
    monkeypatch.setattr(service, "SYNC_SECONDS", 0.02)
    with serving(tmp_path, log=tmp_path / "log") as client:
        monkeypatch.setattr(os, "fsync", lambda file: synced_sizes.append(os.fstat(file).st_size))
        client.post("/auction", json=REQUESTS[0])
        (file,) = (tmp_path / "log").glob("*.jsonl")
        wait_for(lambda: file.stat().st_size in synced_sizes, "the log to be synced", 30)
        with monkeypatch.context() as broken:
            broken.setattr(os, "fsync", fail)
            client.post("/auction", json=REQUESTS[0])
            assert "may not be on disk" in await_health(client, status="degraded")["problems"][0]
        client.post("/auction", json=REQUESTS[0])
        await_health(client, status="ok")


def test_nothing_is_decided_while_the_disk_is_full(tmp_path, monkeypatch):
    def write_half(descriptor, content, write=os.write):
        write(descriptor, content[:50])
        raise OSError(errno.ENOSPC, "No space left on device")

    with serving(tmp_path, log=tmp_path / "log") as client:
        client.post("/auction", json=REQUESTS[0])
        with monkeypatch.context() as full:
            full.setattr(decisions.os, "write", write_half)
            assert client.post("/auctions", json=REQUESTS).status_code == 503
        assert client.get("/health").json()["status"] == "degraded"
        assert client.post("/auction", json=REQUESTS[0]).status_code == 200
        assert client.get("/health").json()["status"] == "ok"
    result = replay_log(tmp_path / "log")
    assert (result.decisions, result.different, result.missing) == (2, 0, 0)


@pytest.mark.parametrize("name", ["two\nlines", "line\n", "a\r\n/b"])
def test_a_name_may_have_a_line_break(name, tmp_path):
    address = f"/standing-bids/{quote(name, safe='')}"
    with serving(tmp_path) as client:
        assert client.put(address, json={"base": 2}).status_code == 204
        assert entrants(client) == [name]
        assert client.delete(address).status_code == 204
