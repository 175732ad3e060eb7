"""The real server, in a process of its own on loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest

from ibpa_assets.serving.replay import replay_log
from tests.helpers import CHROMIUM, background, needs_chromium, program, wait_for
from tests.serving.plans import REQUESTS, example_plan, second_plan

TOKEN = "0123456789abcdef"


@contextmanager
def server(folder):
    example_plan().save(folder / "plan.ibpa")
    command = (sys.executable, "-m", "ibpa_assets", "serve", "plan.ibpa", "--port=0", "--log=log")
    environment = os.environ | {"IBPA_TOKEN": TOKEN, "IBPA_SECRET": ""}
    with (
        (folder / "stderr").open("w") as errors,
        background(*command, cwd=folder, stderr=errors, env=environment) as process,
    ):
        said = lambda: re.search(r"http://127\.0\.0\.1:\d+", (folder / "stderr").read_text())  # noqa: E731
        wait_for(lambda: said() or process.poll() is not None, "the server")
        assert said(), (folder / "stderr").read_text()
        yield process, said()[0]
    assert "Traceback" not in (folder / "stderr").read_text()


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
        (["plan.ibpa", "--port", httpx.URL(url).port], "another --port"),
    ]:
        answer = ibpa("serve", *arguments)
        assert answer.status == 2 and words in answer.stderr
