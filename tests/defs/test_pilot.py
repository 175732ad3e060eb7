"""The real server and the real pipeline, through shadow mode, a pilot and a launch."""

import json
import re
import shutil
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import httpx
import numpy as np
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.cli.app import main
from ibpa_assets.ingest.decisions import excerpts, index
from ibpa_assets.market import Market
from ibpa_assets.protocol.pilot_file import PilotFile
from ibpa_assets.serving.desk import Extras, load_lineup
from ibpa_assets.serving.replay import replay_log
from ibpa_assets.synthetic import Traffic, random_market, write_logs
from ibpa_assets.synthetic.requests import LiveBidders
from ibpa_assets.synthetic.truth import served_uplift
from tests.defs.helpers import fixed_hedge, published
from tests.defs.test_closed_loop import run
from tests.defs.test_launching import alert_command
from tests.helpers import CHROMIUM, background, wait_for
from tests.learning.logs import DAY, batches
from tests.report.screens import clipped
from tests.serving.test_lineup import run_example

MARKET, TRAFFIC = random_market(0, segments=12), Traffic(8_000, "bayes-nash", days=10)
BIDDERS = LiveBidders(MARKET, TRAFFIC, 0)


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    assert not stopped.value.code


@contextmanager
def server(log, *arguments):
    """It is killed on the way out."""
    errors, serve = log.with_name("stderr"), (sys.executable, "-m", "ibpa_assets", "serve")
    options = "--port=0", "--log", log, "--standing-bids", log.with_name("bids.json")
    with errors.open("w") as stderr, background(*serve, *arguments, *options, stderr=stderr):
        url = wait_for(lambda: re.search(r"http://127\.0\.0\.1:\d+", errors.read_text()), "serving")
        with httpx.Client(base_url=url[0], trust_env=False, timeout=60) as client:
            yield client


def requests(plan, pilot, times, seed):
    lineup = load_lineup(plan, {}, Extras(pilot))

    def faced(request, moment):
        return lineup.arm_of(None, request["id"], moment)[1].plan

    return list(BIDDERS.requests(times, faced, np.random.default_rng(seed)))


def send(client, plan, pilot, size, seed):
    live = requests(plan, pilot, time.time() + np.arange(size) / 1e3, seed)
    live = [{key: value for key, value in each.items() if key != "time"} for each in live]
    return [o for batch in batches(live) for o in client.post("/auctions", content=batch).json()]


def from_file(log, plan, pilot, days_ago, size, seed, spoil=1.0):
    """Earlier days, which a server's clock cannot give. `spoil` multiplies the treatment's bids."""
    first = (time.time() // DAY - days_ago[0]) * DAY
    times = np.linspace(first, first + (days_ago[0] - days_ago[1]) * DAY, size, endpoint=False)
    sent, split = requests(plan, pilot, times, seed), PilotFile.load(pilot).pilot.split
    for request in sent:
        if split.treats(split.unit_of(None, request["id"], 0)):
            for bid in request["bids"]:
                bid["values"] = {name: spoil * value for name, value in bid["values"].items()}
    (file := log.with_name("requests.jsonl")).write_text("\n".join(map(json.dumps, sent)))
    command("auction", plan, file, "--pilot", pilot, "--log", log, "--seed", seed)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder, seen = tmp_path_factory.mktemp("path"), SimpleNamespace()
    home, log, file = folder / "home", folder / "log", folder / "pilot.json"
    plan, today, alerts = home / "plan.ibpa", home / "published" / "today.ibpa", folder / "alerts"
    logs = write_logs(folder / "bids", MARKET, TRAFFIC, seed=0)
    bids = {key: logs.settings[key] for key in ("bids", "clicks", "segment_by")}
    settings = bids | {"currency": "EUR", "alert_command": alert_command(str(alerts))}
    settings["decision_only"] = True

    def estimate(level=0.75, **more):
        with fixed_hedge(level=level, spread=0.12):
            run(home, **settings | more)
        return published(home, "FROM recommendation")[0]

    seen.before = estimate()
    with server(log, today, "--shadow", home / "candidate.ibpa") as client:
        seen.shadowed = send(client, today, None, 2_000, seed=1)
    seen.after_shadow = estimate(decisions=log)
    seen.market, seen.launched_early = Market.load(home / "market.npz"), (home / "launch").exists()

    seen.piloted = Plan.load(plan).hash
    seen.truth = served_uplift(Plan.load(plan), logs.market, TRAFFIC, 0, 100_000)
    command("pilot", "design", "--home", home, "--share=0.5", "--by=request", "--out", file)
    from_file(log, plan, file, (8, 0), 8_000, seed=2)
    retry = {"segment": MARKET.segments.names[0], "bids": [], "idempotency_key": "once"}
    seen.retried, seen.arms = [], []
    for seed in (3, 4):
        with server(log, plan, "--pilot", file) as client:
            seen.arms += [each["arm"] for each in send(client, plan, file, 500, seed)]
            seen.retried.append(client.post("/auction", json=retry).json())
    estimate(level=0.7, decisions=log, pilot=file)
    seen.looks, seen.during = (
        published(home, "FROM pilot_results"),
        published(home, "FROM promotion"),
    )
    seen.kept, seen.home = (
        Plan.load(plan).hash,
        shutil.copytree(home, folder / "then", symlinks=True),
    )
    seen.page = shutil.copy(home / "report.html", folder)

    shutil.copy(file, seen_file := folder / "first.json")
    with server(log, plan, "--pilot", file) as client:
        command("pilot", "design", "--home", home, "--holdout=0.1", "--by=request", "--out", file)
        wait_for(lambda: client.get("/health").json()["stage"] == "holdout", "the launch")
        seen.launched = send(client, plan, file, 3_000, seed=5)
        (folder / "one.jsonl").write_text(json.dumps({"segment": retry["segment"], "bids": []}))
        (seen.from_example,) = run_example(str(client.base_url), folder / "one.jsonl")
    estimate(decisions=log, pilot=file)
    vars(seen).update(final=home, log=log, file=seen_file, alerts=alerts, settings=settings)
    return seen


def test_shadow_logs_close_the_range_and_are_neither_values_nor_a_launch(path):
    gains = (
        re.search(r"IBPA would gain (\S+)% to (\S+)%", row["reason"])
        for row in (path.before, path.after_shadow)
    )
    before, after = (float(found[2]) - float(found[1]) for found in gains)
    assert after < 0.8 * before and not path.launched_early and not path.market.open_priors
    assert path.market.priors[0].correlation == pytest.approx(0, abs=0.1)
    assert path.after_shadow["daily_revenue"] == pytest.approx(
        path.before["daily_revenue"], rel=0.03
    )
    assert {outcome["currency"] for outcome in path.shadowed} == {"EUR"}


def test_the_pilot_is_an_asset_with_an_alert_and_its_plan_is_not_swapped(path):
    last = path.looks[-1]
    assert [look["verdict"] for look in path.looks] == ["continue"] * 6 + ["expand"] * 2
    assert 0 < last["low"] < path.truth < last["high"]
    assert path.kept == path.piloted != path.during[0]["hash"]
    assert "during its pilot" in path.during[0]["reason"]
    events = [json.loads(line)["event"] for line in path.alerts.read_text().splitlines()]
    assert events.count("pilot_expand") == 1 and "approval_needed" not in events
    assert "What has the pilot measured?" in open(path.page).read()  # noqa: SIM115
    assert not CHROMIUM or clipped(path.log.with_name("report.html")) == []


def test_a_kill_loses_no_decision_and_replay_reproduces_both_arms(path):
    replay = replay_log(path.log)
    assert replay.reproduced and replay.decisions == 2_000 + 8_000 + 1_000 + 1 + 3_000 + 1
    assert set(path.arms) == {"control", "treatment"} and path.retried[0] == path.retried[1]
    assert "nonce" in path.from_example


def test_after_launch_the_plans_own_requests_are_learned_from_and_the_holdout_is_measured(
    path, tmp_path
):
    (summary,) = published(path.final, "FROM decision_summary")
    assert summary["requests"] == sum(each["arm"] == "treatment" for each in path.launched) + (
        path.from_example["arm"] == "treatment"
    )
    (holdout,) = published(path.final, "FROM pilot")
    assert holdout["plan"] is None and holdout["running"]
    command("pilot", "design", "--home", path.final, "--holdout=0.1", "--out", tmp_path / "next")
    command("floors", "--home", path.final, "--out", tmp_path / "floors.csv")
    assert PilotFile.load(tmp_path / "next").pilot.promise.detectable < 1


def test_a_run_stops_a_pilot_that_loses_and_reads_no_old_file_again(path, tmp_path):
    log, plan = tmp_path / "log", path.home / "plan.ibpa"
    file, alerts = shutil.copy(path.file, tmp_path / "pilot.json"), tmp_path / "alerts"
    from_file(log, plan, file, (2, 0), 2_000, seed=6, spoil=0.5)
    settings = path.settings | {"decisions": log, "alert_command": alert_command(str(alerts))}
    # With no bid logs, those of shadow mode are the run's bids.
    shutil.copy(min(path.log.glob("*.jsonl")), log)
    shutil.copytree(path.log / "plans", log / "plans", dirs_exist_ok=True)
    settings |= {"bids": (), "pilot": file}
    with fixed_hedge(level=0.75, spread=0.12):
        run(path.home, **settings)
        assert PilotFile.load(file).pilot.stopped and "pilot_stop" in alerts.read_text()
        (check,) = published(path.home, "FROM check_results WHERE name = 'safe_to_continue'")
        assert (
            not check["passed"] and "verdict is to stop" in (path.home / "report.html").read_text()
        )
        (logs,) = published(path.home, "FROM log_summary")
        assert 1_900 < logs["auctions"] <= 2_000 and logs["currency"] == "EUR"
        with (
            mock.patch.object(index, "read_lines", side_effect=AssertionError),
            mock.patch.object(excerpts, "read_lines", side_effect=AssertionError),
        ):
            run(path.home, **settings)
