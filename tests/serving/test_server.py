"""The real server, in a process of its own on loopback."""

import os
import re
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

from ibpa_assets.protocol.messages import Offer
from ibpa_assets.serving.replay import replay_log
from ibpa_assets.serving.standing import add_standing_bids, read_standing_bids
from tests.helpers import CHROMIUM, needs_chromium, program, wait_for
from tests.serving.plans import REQUESTS, example_plan, logged_nonces, second_plan
from tests.serving.processes import TOKEN, server


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with server(tmp_path_factory.mktemp("server")) as (_, url):
        yield url


def test_no_request_is_lost_across_plan_swaps(tmp_path):
    plans = [example_plan(), second_plan(), example_plan()]

    def call_until(url, plan):
        seen = []
        with httpx.Client(headers={"Authorization": f"Bearer {TOKEN}"}, trust_env=False) as client:
            while len(seen) < 5000 and [o["plan"] for o in seen[-20:]] != [plan.hash] * 20:
                seen.append(
                    client.post(f"{url}/auction", json=REQUESTS[0]).raise_for_status().json()
                )
        return seen

    with server(tmp_path) as (process, url), ThreadPoolExecutor(4) as pool:
        outcomes = []
        for plan in plans:
            callers = [pool.submit(call_until, url, plan) for _ in range(4)]
            plan.save(tmp_path / "plan.ibpa")
            outcomes += [outcome for caller in callers for outcome in caller.result()]
            assert outcomes[-1]["plan"] == plan.hash
        process.send_signal(signal.SIGTERM)
        process.wait(30)
    assert len({outcome["nonce"] for outcome in outcomes}) == len(outcomes)
    result = replay_log(tmp_path / "log")
    assert (result.decisions, result.rounded, result.reproduced) == (len(outcomes), 0, True)


class Load:
    """Callers that run auctions and register bids until the server is gone, and their successes."""

    MOST_CALLS = 20_000  # for each caller

    def __init__(self, url):
        self.url, self.nonces, self.names, self.refused = url, [], [], set()

    def client(self):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        return httpx.Client(base_url=self.url, headers=headers, trust_env=False, timeout=60)

    def run_auctions(self):
        with self.client() as client, suppress(httpx.TransportError):
            for _ in range(self.MOST_CALLS):
                if self._accepted(answer := client.post("/auction", json=REQUESTS[0])):
                    self.nonces.append(answer.json()["nonce"])

    def register_bids(self):
        with self.client() as client, suppress(httpx.TransportError):
            for number in range(self.MOST_CALLS):
                name = f"{number:0200}"
                if self._accepted(client.put(f"/standing-bids/{name}", json={"base": 1})):
                    self.names.append(name)
                time.sleep(0.02)

    def _accepted(self, answer):
        if answer.status_code == 503:
            self.refused.add(answer.request.method)
            return False
        return answer.raise_for_status()

    def goes_on(self):
        auctions, bids = len(self.nonces) + 20, len(self.names) + 2
        wait_for(lambda: len(self.nonces) > auctions and len(self.names) > bids, "answers", 60)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits another process's files")
def test_nothing_accepted_is_lost_whatever_happens_to_the_files(tmp_path):
    log, bids, away = tmp_path / "log", tmp_path / "plan.standing-bids.json", tmp_path / "away"
    away.mkdir()
    add_standing_bids(bids, {f"{number:x>200}": Offer(base=1) for number in range(101)})
    deleted = set()

    def copy_then_empty(file):
        shutil.copy(file, f"{file}.1")
        load.goes_on()
        os.truncate(file, 0)

    def delete_folder(file):
        log.rename(tmp_path / "doomed")
        deleted.update(logged_nonces(tmp_path / "doomed"))
        shutil.rmtree(tmp_path / "doomed")

    def fill_disk(file):
        _, unlimited = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (16_000, unlimited))
        load.refused.clear()
        wait_for(lambda: load.refused == {"POST", "PUT"}, "refusals", 60)
        assert len(client.get("/health").json()["problems"]) == 2
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))

    def compress(file):
        subprocess.run(["gzip", "--force", file], stderr=subprocess.DEVNULL)
        assert Path(f"{file}.gz").exists()

    def move(file):
        shutil.move(file, away)

    mishaps = [
        (delete_folder, Path.unlink),
        (compress, compress),
        (move, move),
        (copy_then_empty, None),
        (Path.unlink, None),
        (fill_disk, None),
    ]
    with ThreadPoolExecutor(3) as pool, server(tmp_path) as (process, url):
        load = Load(url)
        callers = list(map(pool.submit, (load.run_auctions, load.run_auctions, load.register_bids)))
        load.goes_on()
        with load.client() as client:
            for to_the_log, to_the_bids in mishaps:
                to_the_log(max(log.glob("*.jsonl")))
                if to_the_bids:
                    to_the_bids(bids)
                load.goes_on()
            assert client.get("/health").json()["problems"] == []
        process.kill()
    for caller in callers:
        caller.result()
    for file in away.glob("*.jsonl"):
        shutil.move(file, log)
    assert set(load.nonces) <= set(kept := logged_nonces(log)) | deleted
    assert set(load.names) <= set(stored := read_standing_bids(bids))
    assert len(stored) - len(load.names) in (101, 102)  # The kill may have cut off one answer.
    result = replay_log(log)
    assert (result.decisions, result.reproduced) == (len(set(kept)), True)


def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(url, tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    checks += ",response_schema_conformance,negative_data_rejection,ignored_auth"
    command = [program("schemathesis"), "run", f"{url}/openapi.json", f"--checks={checks}"]
    command += [f"--header=Authorization: Bearer {TOKEN}", "--max-examples=40", "--seed=1"]
    command += ["--phases=examples,coverage,fuzzing", "--no-color"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=600)
    assert run.returncode == 0, run.stdout[-6000:]
    assert int(re.search(r"(\d+) generated", run.stdout)[1]) > 200


def test_an_oversized_body_is_refused_before_it_is_sent(url):
    with socket.create_connection(("127.0.0.1", httpx.URL(url).port), timeout=30) as connection:
        head = f"POST /auction HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n"
        connection.sendall(f"{head}Content-Length: {10**10}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


@needs_chromium
def test_the_docs_page_works_offline(url):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, asked = playwright.chromium.launch(executable_path=CHROMIUM).new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{url}/docs")
        page.get_by_text("Run one auction").wait_for()
    assert all(address.startswith((url, "data:")) for address in asked)


def test_unsafe_or_impossible_settings_are_refused(ibpa, url, monkeypatch):
    example_plan().save("plan.ibpa")
    monkeypatch.setenv("IBPA_TOKEN", "short")
    assert "fewer than 16" in ibpa("serve", "plan.ibpa").stderr
    monkeypatch.delenv("IBPA_TOKEN")
    for arguments, words in [
        (["absent.ibpa", "--host", "0.0.0.0"], "needs a token"),
        (["absent.ibpa"], "cannot be opened"),
        (["absent.ibpa", "--workers=2"], "cannot be opened"),
        (["plan.ibpa", "--workers=2", "--seed=1"], "--seed needs one worker"),
        (["plan.ibpa", "--workers=0"], "--workers"),
        (["plan.ibpa", "--port", httpx.URL(url).port], "another --port"),
    ]:
        answer = ibpa("serve", *arguments)
        assert answer.status == 2 and answer.stderr.count(words) == 1
