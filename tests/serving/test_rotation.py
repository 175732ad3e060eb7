"""Other programs move, compress, empty and delete the files of a running server."""

import gzip
import json
import os
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from ibpa_assets.ingest.decisions.files import find_decision_files
from ibpa_assets.ingest.decisions.index import index_decisions
from ibpa_assets.protocol.messages import Offer
from ibpa_assets.serving import decisions, service
from ibpa_assets.serving.desk import Desk, Extras, load_lineup
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.replay import replay_log
from ibpa_assets.serving.standing import add_standing_bids, read_standing_bids
from tests.helpers import wait_for
from tests.serving.plans import REQUESTS, example_plan, logged_nonces, second_plan, serving
from tests.serving.test_service import SPORT, await_health


@pytest.fixture(autouse=True)
def no_polling(monkeypatch):
    """So that each test shows what a request finds for itself, unless it turns polling on."""
    monkeypatch.setattr(service, "POLL_SECONDS", 3600)
    monkeypatch.delenv("IBPA_SECRET", raising=False)


def auctions(client, number=3):
    """Between changes of a standing bid, which a new file must put in force again."""
    nonces = []
    for base in range(1, number + 1):
        client.put(f"/standing-bids/game-{base}", json={"base": base + len(nonces)})
        nonces.append(client.post("/auction", json=SPORT).raise_for_status().json()["nonce"])
    return nonces


def open_file(log):
    return max(log.glob("*.jsonl"))


def compress(file, to=None):
    Path(to or f"{file}.gz").write_bytes(gzip.compress(file.read_bytes()))


def empty(file):
    os.truncate(file, 0)


def replace_with_empty(file):
    file.unlink()
    file.touch()


def delete_as_nfs_does(file):
    file.rename(file.with_name(".nfs0001"))


def assert_whole(log, nonces, repeats=0):
    assert set(logged := logged_nonces(log)) == set(nonces)
    assert len(logged) == len(nonces) + repeats
    result = replay_log(log)
    assert (result.decisions, result.reproduced) == (len(nonces), True)
    assert len(index_decisions(find_decision_files(log)).decisions) == len(nonces)


@pytest.mark.parametrize("in_between", [0, 2])
@pytest.mark.parametrize(
    ("copy", "remove"),
    [
        (compress, Path.unlink),
        (compress, replace_with_empty),
        (compress, delete_as_nfs_does),
        (lambda file: shutil.copy(file, f"{file}.1"), empty),
    ],
)
def test_decisions_between_a_copy_and_a_removal_are_logged_once(copy, remove, in_between, tmp_path):
    with serving(tmp_path, log=(log := tmp_path / "log")) as client:
        nonces = auctions(client)
        copy(file := open_file(log))
        nonces += auctions(client, in_between)
        remove(file)
        nonces += auctions(client, 1)
        assert_whole(log, nonces)


def test_a_file_moved_to_a_folder_below_is_not_written_again(tmp_path):
    with serving(tmp_path, log=(log := tmp_path / "log")) as client:
        nonces = auctions(client)
        (log / "old").mkdir()
        shutil.move(open_file(log), log / "old")
        assert logged_nonces(log / "old") == nonces
        nonces += auctions(client)
        assert len(logged_nonces(log / "old")) == 3
    assert_whole(log, nonces)


def test_decisions_that_a_copy_elsewhere_also_holds_count_once(tmp_path, ibpa):
    with serving(tmp_path, log=(log := tmp_path / "log")) as client:
        nonces = auctions(client)
        compress(file := open_file(log), to=tmp_path / "old.jsonl.gz")
        nonces += auctions(client)
        file.unlink()
    shutil.move(tmp_path / "old.jsonl.gz", log)
    assert_whole(log, nonces, repeats=3)
    (rest,) = log.glob("*.rest.jsonl")
    rest.write_text(rest.read_text().replace('"id":null', '"id":7', 1))
    answer = ibpa("replay", log)
    assert answer.status == 2 and "is repeated" in answer.stderr


def test_a_file_that_rolls_over_while_it_is_compressed_loses_nothing(tmp_path, monkeypatch):
    with serving(tmp_path, log=(log := tmp_path / "log")) as client:
        nonces = auctions(client)
        compress(file := open_file(log))
        nonces += auctions(client, 1)
        monkeypatch.setattr(decisions, "FILE_BYTES", 1)
        nonces += auctions(client, 2)
        file.unlink()
    assert_whole(log, nonces)


def test_a_file_emptied_in_the_instant_before_a_write_is_left_readable(tmp_path, monkeypatch):
    def empty_and_write(descriptor, content, write=os.write):
        os.ftruncate(descriptor, 0)
        return write(descriptor, content)

    with serving(tmp_path, log=(log := tmp_path / "log")) as client:
        nonces = auctions(client)
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", empty_and_write)
            nonces.append(client.post("/auction", json=SPORT).json()["nonce"])
    assert_whole(log, nonces)


@pytest.mark.parametrize("limit", ["RECENT_SECONDS", "RECENT_BYTES"])
def test_only_recent_decisions_are_kept_in_memory(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(decisions, limit, 0)
    monkeypatch.setattr(decisions, "FILE_BYTES", 1)
    with serving(tmp_path, log=(log := tmp_path / "log")) as client:
        nonces = auctions(client)
        min(log.glob("*.jsonl")).unlink()
    assert logged_nonces(log) == nonces[1:]


def test_a_deleted_folder_returns_with_its_plans_and_secret_while_idle(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "POLL_SECONDS", 0.01)
    with serving(tmp_path, log=(log := tmp_path / "log")) as client:
        nonces = auctions(client)
        second_plan().save(tmp_path / "plan.ibpa")
        await_health(client, plan=second_plan().hash)
        nonces += auctions(client)
        secret = (log / "secret").read_text()
        shutil.rmtree(log.rename(tmp_path / "doomed"))
        wait_for(lambda: list(log.glob("*.rest.jsonl")), "the decisions", 10)
        assert_whole(log, nonces)
        assert (log / "secret").read_text() == secret


def test_a_secret_that_another_server_made_meanwhile_is_left_in_place(tmp_path):
    with serving(tmp_path, log=(log := tmp_path / "log")) as first:
        nonces = auctions(first)
        shutil.rmtree(log)
        with serving(tmp_path, log=log) as second:
            nonces += auctions(second) + auctions(first)
    assert_whole(log, nonces)


def test_auctions_are_refused_while_the_folder_cannot_be_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "POLL_SECONDS", 0.01)
    (link := tmp_path / "volume").symlink_to(disk := tmp_path / "disk")
    disk.mkdir()
    with serving(tmp_path, log=(log := link / "log")) as client:
        nonces = auctions(client)
        shutil.rmtree(disk.rename(tmp_path / "doomed"))
        assert "refused" in await_health(client, status="degraded")["problems"][0]
        assert client.post("/auction", json=SPORT).status_code == 503
        disk.mkdir()
        nonces += auctions(client)
        await_health(client, status="ok")
    assert_whole(log, nonces)


def test_a_file_of_requests_is_logged_as_safely(tmp_path):
    example_plan().save(tmp_path / "plan.ibpa")
    lineup, draws = load_lineup(tmp_path / "plan.ibpa", {}, Extras()), Draws.seeded(0)
    with closing(decisions.DecisionLog(log := tmp_path / "log", draws, 0)) as written:
        desk = Desk(lineup, draws, written, is_live=False)
        for _ in range(3):
            desk.answer([json.dumps(REQUESTS[0]).encode()], 0.0)
            shutil.rmtree(log)
    assert logged_nonces(log)[-1] == "seed0-3" and replay_log(log).reproduced


@pytest.fixture
def bids(tmp_path):
    path = tmp_path / "plan.standing-bids.json"
    add_standing_bids(path, {f"name-{number}": Offer(base=1) for number in range(101)})
    return path


def test_a_change_after_the_standing_bids_were_moved_keeps_the_others(bids, tmp_path):
    with serving(tmp_path) as client:
        bids.rename(tmp_path / "moved")
        assert client.put("/standing-bids/game-1", json={"base": 2}).status_code == 204
        assert len(client.get("/standing-bids").json()) == len(read_standing_bids(bids)) == 102
        bids.unlink()
        assert client.delete("/standing-bids/game-1").status_code == 204
        assert len(client.get("/standing-bids").json()) == len(read_standing_bids(bids)) == 101


def test_deleted_standing_bids_return_while_idle(bids, tmp_path, monkeypatch):
    monkeypatch.setattr(service, "POLL_SECONDS", 0.01)
    with serving(tmp_path) as client:
        for _ in range(2):
            bids.unlink()
            wait_for(bids.exists, "the standing bids", 10)
        assert len(read_standing_bids(bids)) == 101
        await_health(client, status="ok")


def test_a_server_that_missed_a_change_does_not_write_its_bids_back(bids, tmp_path):
    with serving(tmp_path) as one, serving(tmp_path) as other:
        one.put("/standing-bids/game-1", json={"base": 2})
        bids.unlink()
        assert other.put("/standing-bids/game-2", json={"base": 2}).status_code == 503
        assert "is gone" in other.get("/health").json()["problems"][0]
        one.put("/standing-bids/game-3", json={"base": 2})
        assert other.put("/standing-bids/game-2", json={"base": 2}).status_code == 204
        assert len(read_standing_bids(bids)) == 104
        assert other.get("/health").json()["status"] == "ok"
