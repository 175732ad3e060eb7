"""What runs beside a plan: a pilot, a shadow, lenient reading and retries."""

import json
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ibpa_assets.auction import Plan
from ibpa_assets.auction.building import tuned_plan
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.history import read_decisions
from ibpa_assets.market import read_market
from ibpa_assets.protocol.pilot_file import PilotFile
from ibpa_assets.serving import Auctioneer, retries
from ibpa_assets.serving.desk import Extras
from ibpa_assets.serving.loaded_plan import LoadedPlan
from ibpa_assets.serving.replay import replay_log
from tests.helpers import free_port, wait_for
from tests.pilot.worlds import START, World
from tests.serving.plans import EXAMPLES, REQUESTS, example_plan, second_plan, serving

SEGMENT, NAMES = example_plan().segments.names[0], example_plan().names
BIDS = [{"advertiser": name, "base": base} for name, base in zip(NAMES, (9.0, 6.0), strict=False)]
REQUEST = {"segment": SEGMENT, "slots": 1, "bids": BIDS}


@cache
def today():
    market = read_market(EXAMPLES / "specialists.toml")
    return tuned_plan(market, [0.25] * len(market.segments))


@cache
def designed(by):
    pilot = World(0, a_day=300).pilot(0.2, by=by, share=0.5, days=3)
    return replace(pilot, treatment=example_plan().hash, control=today().hash)


def pilot_file(folder, by="context", **changes):
    PilotFile(replace(designed(by), **changes), today()).save(folder / "pilot.json")
    return folder / "pilot.json"


def logged(folder):
    lines = [line for file in sorted(folder.glob("*.jsonl")) for line in file.open()]
    return [entry for entry in map(json.loads, lines) if "outcome" in entry]


def metric(client, name, **labels):
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    return next(s.value for s in samples if s.name == f"ibpa_{name}_total" and s.labels == labels)


def arms(client):
    requests = [REQUEST | {"context": f"k{n}", "id": n} for n in range(130)]
    return client.post("/auctions", json=requests).json()


@pytest.mark.parametrize("by", ["context", "request"])
def test_every_server_gives_a_request_the_same_arm_and_counts_it(tmp_path, by):
    extras, seen = Extras(pilot=pilot_file(tmp_path, by)), []
    for _ in range(2):
        with serving(tmp_path, extras=extras, log=tmp_path / "log") as client:
            seen.append([outcome["arm"] for outcome in arms(client)])
            outcomes = arms(client)
            for arm, plan in (("control", today()), ("treatment", example_plan())):
                own = [outcome for outcome in outcomes if outcome["arm"] == arm]
                assert {outcome["plan"] for outcome in own} == {plan.hash} and len(own) > 40
                assert metric(client, "arm_auctions", arm=arm) == 2 * len(own)
            filled = [metric(client, "arm_ads_shown", arm=arm) for arm in ("control", "treatment")]
            assert sum(filled) == metric(client, "ads_shown")
    assert seen[0] == seen[1] and replay_log(tmp_path / "log").reproduced
    assert read_decisions(sorted((tmp_path / "log").glob("*.jsonl"))) is None  # it is no launch


def test_a_stop_needs_no_restart_and_no_plan_is_swapped_before_it(tmp_path, ibpa):
    file = pilot_file(tmp_path)
    with serving(tmp_path, extras=Extras(pilot=file), log=tmp_path / "log") as client:
        second_plan().save(tmp_path / "plan.ibpa")
        (problem,) = wait_for(lambda: client.get("/health").json()["problems"], "a refusal")
        assert f"this pilot is of plan {example_plan().hash}" in problem
        assert {outcome["plan"] for outcome in arms(client)} == {example_plan().hash, today().hash}
        assert ibpa("pilot", "stop", file).status == 0
        wait_for(lambda: client.get("/health").json()["status"] == "ok", "the stop")
        assert client.get("/health").json()["stage"] == "stopped"
        assert {(o["arm"], o["plan"]) for o in arms(client)} == {("control", today().hash)}
    replay = replay_log(tmp_path / "log")
    assert replay.reproduced and replay.decisions == 260


def test_a_holdout_takes_any_plan_and_only_its_treatment_is_learned_from(tmp_path):
    extras = Extras(pilot=pilot_file(tmp_path, treatment=None))
    second_plan().save(tmp_path / "plan.ibpa")
    with serving(tmp_path, extras=extras, log=tmp_path / "log") as client:
        treated = sum(outcome["arm"] == "treatment" for outcome in arms(client))
    history = read_decisions(sorted((tmp_path / "log").glob("*.jsonl")))
    assert len(history.requests) == treated and len(history.plans) == 1


def test_a_file_of_requests_runs_a_pilot_in_its_own_time(tmp_path, ibpa):
    file, log = pilot_file(tmp_path, "time"), tmp_path / "log"
    example_plan().save(plan := tmp_path / "plan.ibpa")
    hours = range(72)
    times = [datetime.fromtimestamp(START + 3600 * hour + 2000, UTC).isoformat() for hour in hours]
    (tmp_path / "r").write_text("\n".join(json.dumps(REQUEST | {"time": t}) for t in times))
    ran = ibpa("auction", plan, tmp_path / "r", "--pilot", file, "--log", log, "--explain")
    table, first = designed("time").split.treated, START // (4 * 3600)
    expected = [table[(first + hour // 4) % len(table)] == "1" for hour in hours]
    assert [json.loads(line)["arm"] == "treatment" for line in ran.stdout.splitlines()] == expected
    assert replay_log(log).reproduced
    report = ibpa("pilot", "report", file, "--decisions", log, "--json").json
    assert (report["days"], report["requests"], report["day"]) == (3, 72, "2024-10-06")
    assert ibpa("pilot", "report", file, "--decisions", log).stdout.split()[-1] == report["verdict"]
    with serving(tmp_path) as client:
        assert client.post("/auction", json=REQUEST | {"time": times[0]}).status_code == 422

    (written,) = log.glob("*.jsonl")
    written.write_text(written.read_text().replace('"arm":"treatment"', '"arm":"control"', 1))
    assert not replay_log(log).reproduced
    assert "not in the arm" in ibpa("pilot", "report", file, "--decisions", log).stderr
    other = ibpa("pilot", "report", pilot_file(tmp_path), "--decisions", log)
    assert other.status == 2 and f"but only of pilot {designed('time').id}" in other.stderr


def test_a_pilot_file_is_refused_if_changed_or_of_another_plan(tmp_path, ibpa):
    file = pilot_file(tmp_path)
    second_plan().save(plan := tmp_path / "plan.ibpa")
    refused = ibpa("auction", plan, EXAMPLES / "requests.jsonl", "--pilot", file)
    assert refused.status == 2 and f"not of plan {second_plan().hash}" in refused.stderr
    file.write_text(file.read_text().replace('"days": 3', '"days": 4'))
    with pytest.raises(InputError, match="changed since it was designed"):
        PilotFile.load(file)


def test_a_shadow_is_logged_and_its_failure_changes_no_answer(tmp_path, monkeypatch):
    today().save(tmp_path / "plan.ibpa")
    example_plan().save(shadow := tmp_path / "shadow.ibpa")
    with serving(tmp_path, seed=1) as client:
        alone = client.post("/auctions", json=REQUESTS * 2).json()
    with serving(tmp_path, extras=Extras(shadow=shadow), log=tmp_path / "log", seed=1) as client:
        answers = client.post("/auctions", json=REQUESTS).json()
        assert replay_log(tmp_path / "log").reproduced
        decide = LoadedPlan.decide
        monkeypatch.setattr(
            LoadedPlan,
            "decide",
            lambda *args: 1 / 0 if args[0].plan.takes_values else decide(*args),
        )
        assert answers + client.post("/auctions", json=REQUESTS).json() == alone
        assert metric(client, "shadow_failures") == len(REQUESTS)
    monkeypatch.undo()
    shadows = [entry["shadow"] for entry in logged(tmp_path / "log")]
    example_plan().save(tmp_path / "plan.ibpa")
    with serving(tmp_path, seed=1) as client:
        for served, would in zip(
            client.post("/auctions", json=REQUESTS).json(), shadows, strict=False
        ):
            assert would == {key: served[key] for key in ("plan", "winners")}
    assert "ZeroDivisionError" in shadows[-1]["error"]


@pytest.mark.parametrize(
    "bad",
    [
        {"advertiser": "x", "base": -1},
        {"advertiser": "x", "base": "high"},
        {"advertiser": "x", "base": 1, "quality": 0},
        {"advertiser": "x", "vales": {}},
        {"advertiser": "x"},
        BIDS[0],
        None,
    ],
)
def test_leniently_an_auction_runs_without_its_unusable_bid(tmp_path, bad):
    request = REQUEST | {"bids": [BIDS[0], bad, BIDS[1]]}
    with serving(tmp_path, seed=0) as client:
        assert client.post("/auction", json=request).status_code == 422
        clean = client.post("/auction", json=REQUEST).json()
    with serving(tmp_path, seed=0, extras=Extras(lenient=True), log=tmp_path / "log") as client:
        outcome = client.post("/auction", json=request).json()
        assert metric(client, "lenient", kind="dropped_bids") == 1
        assert client.post("/auction", json=REQUEST | {"slots": 99}).status_code == 422
    (dropped,) = outcome.pop("lenient")["dropped_bids"]
    assert outcome == clean and dropped["position"] == 2 and dropped["cause"]
    assert replay_log(tmp_path / "log").reproduced
    assert len(read_decisions(sorted((tmp_path / "log").glob("*.jsonl"))).requests.values) == 2


def test_leniently_an_unknown_segment_is_sold_by_todays_auction(tmp_path):
    today().save(tmp_path / "today.ibpa")
    bids = [
        {"advertiser": name, "quality": 1, "values": {"watch": bid, SEGMENT: 9}}
        for name, bid in zip(NAMES, (2.0, 3.0, 0.1), strict=False)
    ]
    with serving(tmp_path, extras=Extras(lenient=True), log=tmp_path / "log") as client:
        outcome = client.post("/auction", json={"segment": "watch", "bids": bids}).json()
        known = client.post("/auction", json={"segment": SEGMENT, "bids": bids}).json()
        assert metric(client, "lenient", kind="fallback") == 1
    paid = [(ad["advertiser"], ad["price_per_click"]) for ad in outcome["winners"]]
    assert paid == [(NAMES[1], 2.0), (NAMES[0], 0.25)] and outcome["lenient"] == {"fallback": True}
    assert known["lenient"] == {"ignored_segments": ["watch"]} and known["winners"]
    assert replay_log(tmp_path / "log").reproduced
    assert len(read_decisions(sorted((tmp_path / "log").glob("*.jsonl"))).requests) == 1


def test_a_retry_gets_the_same_outcome_and_is_logged_once_even_after_a_restart(tmp_path):
    first, second = (REQUEST | {"idempotency_key": key} for key in "ab")
    with serving(tmp_path, log=tmp_path / "log") as client:
        answer = client.post("/auction", content=json.dumps(first, indent=1)).json()
        again, new, twin = client.post("/auctions", json=[first, second, second]).json()
        assert again == answer != new == twin
        assert (metric(client, "auctions"), metric(client, "retries")) == (2, 2)
        refused = client.post("/auction", json=first | {"reserve": 1})
        assert refused.status_code == 422 and "another request" in refused.text
    second_plan().save(tmp_path / "plan.ibpa")
    with serving(tmp_path, log=tmp_path / "log") as client:
        assert client.post("/auction", json=first).json() == answer
    assert len(logged(tmp_path / "log")) == 2


def test_a_retry_in_python_gets_the_same_outcome():
    run, keyed = Auctioneer(example_plan()).run, REQUEST | {"idempotency_key": "a"}
    assert run(keyed) == run(keyed) != run(REQUEST)


def test_old_answers_are_forgotten_by_age_and_by_size(monkeypatch):
    monkeypatch.setattr(retries, "MOST_BYTES", 2000)
    kept = retries.Retries()
    for key in "abcde":
        kept.keep(key, b"{}", key.encode(), 0.0)
    assert [kept.answer(key, b"{}", 599.0) for key in "bce"] == [None, b"c", b"e"]
    assert kept.answer("e", b"{}", 601.0) is None


def test_an_outcome_names_the_currency_that_its_plan_keeps(tmp_path):
    replace(example_plan(), currency="EUR").save(tmp_path / "plan.ibpa")
    assert Plan.load(tmp_path / "plan.ibpa").hash != example_plan().hash
    with serving(tmp_path) as client:
        assert client.post("/auction", json=REQUEST).json()["currency"] == "EUR"


def run_example(url, requests=EXAMPLES / "requests.jsonl"):
    command = sys.executable, EXAMPLES / "ad_server.py", url, requests
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    return [json.loads(line) for line in ran.stdout.splitlines()]


def test_the_example_ad_server_sells_the_slot_itself_when_the_server_is_away(tmp_path):
    (tmp_path / "r").write_text(json.dumps(REQUEST))
    (outcome,) = run_example(f"http://127.0.0.1:{free_port()}", tmp_path / "r")
    assert outcome["winners"] == [{"advertiser": NAMES[0], "slot": 1, "price_per_click": 6.0}]
