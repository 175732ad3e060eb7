"""Several processes on one port."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import httpx
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from ibpa_assets.serving.replay import replay_log
from ibpa_assets.serving.retries import Retries
from ibpa_assets.serving.sharing import Hub, Link, LinkError, SharedRetries
from tests.helpers import is_running, wait_for
from tests.serving.plans import REQUESTS, logged_nonces, second_plan
from tests.serving.processes import TOKEN, server

REQUEST = REQUESTS[0]


@contextmanager
def clients_of_both_workers(url):
    """Each keeps its connection, and so its worker. Last come the nonces of the search."""
    with ExitStack() as stack:
        clients, nonces = {}, []
        while len(clients) < 2:
            assert len(nonces) < 500, "one worker took every connection"
            headers = {"Authorization": f"Bearer {TOKEN}"}
            limits = httpx.Limits(keepalive_expiry=None)
            client = httpx.Client(
                base_url=url,
                headers=headers,
                limits=limits,
                trust_env=False,
                verify=False,
                timeout=60,
            )
            nonces.append(auction(stack.enter_context(client))["nonce"])
            clients[nonces[-1].partition("-")[0]] = client
        yield *clients.values(), nonces


def auction(client, request=REQUEST):
    return client.post("/auction", json=request).raise_for_status().json()


def metrics(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_workers_act_as_one_server(tmp_path):
    with (
        server(tmp_path, "--workers=2") as (process, url),
        clients_of_both_workers(url) as (one, other, nonces),
        ThreadPoolExecutor(2) as pool,
    ):
        for number in range(30):
            keyed = REQUEST | {"idempotency_key": str(number)}
            first, second = pool.map(auction, (one, other), (keyed, keyed))
            assert first == second
            nonces.append(first["nonce"])
        assert other.post("/auctions", json=[keyed]).json() == [first]
        for client in (one, other):
            assert "another request" in client.post("/auction", json=keyed | {"reserve": 1}).text

        standing = {"segment": REQUEST["segment"], "explain": True}
        for name, writer, reader in [("game-1", one, other), ("bank-1", other, one)]:
            writer.put(f"/standing-bids/{name}", json={"base": 9}).raise_for_status()
            outcome = auction(reader, standing)
            assert name in [step["advertiser"] for step in outcome["explanation"]]
            nonces.append(outcome["nonce"])
        one.delete("/standing-bids/bank-1").raise_for_status()
        assert list(other.get("/standing-bids").json()) == ["game-1"]

        second_plan().save(tmp_path / "plan.ibpa")
        served = lambda: {client.get("/health").json()["plan"] for client in (one, other)}  # noqa: E731
        wait_for(lambda: served() == {second_plan().hash}, "the new plan")

        metrics(other)  # which brings its share up to date
        counts = metrics(one)
        assert (counts["ibpa_auctions_total",], counts["ibpa_retries_total",]) == (len(nonces), 31)
        assert counts["ibpa_request_seconds_count", "/auction", "422"] == 2
        assert counts["ibpa_standing_bids",] == 1

        os.killpg(process.pid, signal.SIGINT)
        is_ignored = signal.getsignal(signal.SIGINT) == signal.SIG_IGN  # as in a background job
        assert process.wait(30) == (0 if is_ignored else 130)
    assert sorted(logged_nonces(tmp_path / "log")) == sorted(set(nonces))
    result = replay_log(tmp_path / "log")
    assert (result.decisions, result.reproduced) == (len(nonces), True)
    assert [path.name for path in (tmp_path / "log").glob("secret-*")] == []


@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [("main", signal.SIGTERM, -15), ("main", signal.SIGKILL, -9), ("worker", signal.SIGKILL, 1)],
)
def test_when_one_process_ends_all_do_and_no_answer_is_lost(tmp_path, victim, number, status):
    def call(client):
        with suppress(httpx.TransportError):
            for _ in range(20_000):
                nonces.append(auction(client)["nonce"])

    with (
        ThreadPoolExecutor(2) as pool,
        server(tmp_path, "--workers=2") as (process, url),
        clients_of_both_workers(url) as (*clients, nonces),
    ):
        workers, before = psutil.Process(process.pid).children(), len(nonces)
        callers = [pool.submit(call, client) for client in clients]
        try:
            wait_for(lambda: len(nonces) > before + 20, "answers")
            (process if victim == "main" else workers[0]).send_signal(number)
            assert process.wait(30) == status
            wait_for(lambda: not any(map(is_running, workers)), "the workers to end", 30)
        finally:
            for worker in filter(is_running, workers):
                worker.kill()
        for caller in callers:
            caller.result()
    assert len(workers) == 2 and set(nonces) <= set(logged_nonces(tmp_path / "log"))
    assert replay_log(tmp_path / "log").reproduced
    assert ("ended with signal 9" in (tmp_path / "stderr").read_text()) == (victim == "worker")


def test_a_key_that_a_killed_worker_held_is_not_decided_again():
    hub, links, ends = Hub(2, Retries()), [], []
    for worker in range(2):
        ours, theirs = multiprocessing.Pipe()
        threading.Thread(target=hub.attend, args=(worker, ours), daemon=True).start()
        links.append(Link(worker, theirs, hub.bid_changes))
        ends.append(theirs)
    assert links[0].ask("claim", ["held"]) == {}
    ends[0].close()
    retries = SharedRetries(links[1])
    with pytest.raises(LinkError, match="was killed"), retries.claimed(["held"]):
        pass
    with retries.claimed(["free"]):
        retries.keep("free", b"{}", b"outcome", 0.0)
    with retries.claimed(["free"]):
        assert retries.answer("free", b"{}", 1.0) == b"outcome"
    ends[1].close()
