import os
import subprocess
import threading

import dagster as dg
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.instance import open_instance
from ibpa_assets.defs.location import location_settings
from ibpa_assets.warehouse import Home
from tests.defs.helpers import export_logs, fresh_home, published, write_config
from tests.helpers import background, program, wait_for


@pytest.fixture
def inbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_config(tmp_path, inbox="inbox", settle_seconds=0, partitions_from="2025-05-01")
    (tmp_path / "inbox").mkdir()
    return tmp_path / "inbox"


@pytest.fixture
def instance(tmp_path):
    with open_instance(Home(tmp_path / "ibpa-home")) as instance:
        yield instance


def test_the_sensor_asks_for_one_run_for_each_change_to_whole_files(inbox, instance, tmp_path):
    defs = build_definitions(location_settings())
    context = dg.build_sensor_context(instance=instance, definitions=defs)

    def fires():
        return bool(defs.resolve_sensor_def("inbox").evaluate_tick(context).run_requests)

    (inbox / "day.csv.part").write_text("auction_id,bi")
    assert not fires()
    (inbox / "day.csv.part").rename(inbox / "day.csv")
    assert [fires(), fires()] == [True, False]

    (inbox / "day.csv").write_text("auction_id,bid\n")
    with Home(tmp_path / "ibpa-home").lock():
        answers = []
        daemon = threading.Thread(target=lambda: answers.append(fires()))
        daemon.start()
        daemon.join()
    assert [*answers, fires(), fires()] == [False, True, False]

    write_config(tmp_path, inbox="inbox", settle_seconds=3600)
    (inbox / "next.csv").write_text("auction_id,bid\n")
    assert not fires()


def test_the_schedule_waits_for_logs(inbox, instance):
    defs = build_definitions(location_settings())
    schedule = defs.resolve_schedule_def("reestimate")
    context = dg.build_schedule_context(instance, repository_def=defs.get_repository_def())
    assert schedule.evaluate_tick(context).skip_message == "There are no logs yet."
    (inbox / "day.csv").write_text("auction_id,bid\n")
    assert len(schedule.evaluate_tick(context).run_requests) == 1


def test_the_real_daemon_publishes_a_plan_when_a_file_arrives(inbox, demo_home, tmp_path):
    home = Home(fresh_home(demo_home, tmp_path / "ibpa-home"))
    clicks = export_logs(demo_home, tmp_path / "clicks.csv", "clicks")
    # A schedule that will not fire while the test runs.
    write_config(
        tmp_path,
        inbox=inbox,
        clicks=clicks,
        auctions=2000,
        decision_only=True,
        settle_seconds=1,
        partitions_from="2025-05-01",
        schedule="0 0 29 2 *",
    )
    command = program("dagster-daemon"), "run", "--module-name", "ibpa_assets.defs.definitions"
    environment = os.environ | {"DAGSTER_HOME": str(home.dagster)}
    with (
        open_instance(home) as instance,
        (tmp_path / "daemon.log").open("w") as log,
        background(*command, env=environment, stdout=log, stderr=subprocess.STDOUT),
    ):
        wait_for(instance.all_instigator_state, "the daemon to start the sensor", 300)
        assert not instance.get_runs()
        export_logs(demo_home, inbox / "bids.csv.part").rename(inbox / "bids.csv")
        (run,) = wait_for(lambda: [r for r in instance.get_runs() if r.is_finished], "a run", 600)
        assert run.is_success, (tmp_path / "daemon.log").read_text()[-3000:]
        assert run.tags["dagster/sensor_name"] == "inbox"
        assert len(instance.get_materialized_partitions(dg.AssetKey("daily_logs"))) == 10
    (decision,) = published(home.root, "FROM promotion")
    assert decision["promoted"] and Plan.load(home.plan).hash == decision["hash"]
