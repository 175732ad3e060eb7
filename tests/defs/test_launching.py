"""Runs as Dagster launches them: their config, their alerts, and what a typo or a kill leaves."""

import json
import runpy
import signal
import subprocess
import sys

import dagster as dg
import pytest

from ibpa_assets.defs import automation
from ibpa_assets.defs.alerts import send_alert
from ibpa_assets.defs.asset import asset_of
from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.instance import open_instance
from ibpa_assets.defs.launchpad import settings_schema
from ibpa_assets.defs.location import location_settings
from ibpa_assets.defs.progress import Progress
from ibpa_assets.defs.recipe import recipe
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home
from ibpa_assets.warehouse.store import Table
from tests.defs.helpers import materialize
from tests.helpers import background, wait_for

SEEN = []
LAUNCH = """
from ibpa_assets.defs.definitions import defs
from ibpa_assets.defs.instance import open_instance
from ibpa_assets.warehouse import Home
defs.resolve_job_def("estimate_and_publish").execute_in_process(instance=open_instance(Home.find()))
"""


WITNESSED = Table("witness", "levels BIGINT")


def witness(making):
    SEEN.append(making.pipeline.settings)
    making.store.write(WITNESSED, [{"levels": making.pipeline.settings.levels}])
    making.findings.headline = "It is early."


witness = asset_of(recipe("test", witness, tables=[WITNESSED]))


@pytest.fixture(autouse=True)
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ibpa.toml").write_text('bids = "bids.csv"\nlevels = 12\n')
    return tmp_path / "ibpa.toml"


def launch(definitions, submitted=None, **options):
    return dg.materialize(
        [witness],
        resources=definitions.resources,
        run_config={"resources": {"pipeline": {"config": submitted}}} if submitted else None,
        **options,
    )


def refusal(definitions):
    with pytest.raises(dg.DagsterResourceFunctionError) as failure:
        launch(definitions)
    return str(failure.value.__cause__)


def alert_command(log):
    return [sys.executable, "-c", "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())", log]


def test_the_launchpad_offers_each_setting_with_its_type_and_the_files_value():
    schema = settings_schema(location_settings())
    assert set(Settings.model_fields) - set(schema) == {"home", "alert_command"}
    assert schema["levels"].default_value == 12 and all(f.description for f in schema.values())
    job = build_definitions(location_settings()).resolve_job_def(automation.JOB)
    for wrong in ({"levels": "many"}, {"solver": "guessing"}, {"level": 3}):
        with pytest.raises(dg.DagsterInvalidConfigError):
            dg.validate_run_config(job, {"resources": {"pipeline": {"config": wrong}}})


def test_what_is_submitted_runs_and_the_rest_is_read_afresh(config, tmp_path):
    definitions = build_definitions(location_settings())
    shown = {key: f.default_value for key, f in settings_schema(location_settings()).items()}
    launch(definitions, shown | {"correlation": 0.7, "budgets": "budgets.csv"})
    assert SEEN[-1].model_fields_set == {"home", "bids", "levels", "correlation", "budgets"}
    assert (SEEN[-1].correlation, SEEN[-1].budgets) == (0.7, tmp_path / "budgets.csv")
    config.write_text('bids = "bids.csv"\nlevels = 13\n')
    launch(definitions)
    assert SEEN[-1].levels == 13


@pytest.mark.parametrize(
    ("submitted", "message"),
    [
        ({"scenario": "high", "correlation": 7.0}, "^correlation cannot be 7"),
        ({"scenario": "a b"}, "^a scenario cannot be called"),
    ],
)
def test_an_unusable_setting_is_refused_before_there_is_a_run(submitted, message):
    job = build_definitions(location_settings()).resolve_job_def("scenario")
    with pytest.raises(dg.DagsterInvalidConfigError, match=message):
        dg.validate_run_config(job, {"resources": {"pipeline": {"config": submitted}}})


def test_a_scenario_that_cannot_read_its_settings_still_has_its_tag(config):
    job = build_definitions(location_settings()).resolve_job_def("scenario")
    config.write_text("level = 3")
    submitted = {"resources": {"pipeline": {"config": {"scenario": "high"}}}}
    with dg.DagsterInstance.ephemeral() as instance:
        job.execute_in_process(submitted, instance=instance, raise_on_error=False)
        (run,) = instance.get_runs()
    assert run.is_failure and run.tags["scenario"] == "high"


def test_the_data_version_follows_the_data_and_the_code_has_one_too(tmp_path):
    def tags(**changes):
        result = materialize([witness], Settings(home=tmp_path, **changes))
        return result.asset_materializations_for_node("witness")[0].tags

    versions = [tags(**c)["dagster/data_version"] for c in ({}, {"seed": 1}, {"levels": 3})]
    assert versions[0] == versions[1] != versions[2]
    assert tags()["dagster/code_version"].startswith("0.1.0+")


@pytest.mark.parametrize(("inbox", "hours"), [(None, None), ("inbox", 26)])
def test_scheduled_results_must_be_fresh(inbox, hours):
    specs = build_definitions(Settings(inbox=inbox)).resolve_all_asset_specs()
    (policy,) = (s.freshness_policy for s in specs if s.key.path == ["published_results"])
    assert (policy and policy.fail_window.to_timedelta().total_seconds() / 3600) == hours


@pytest.mark.parametrize(
    ("typo", "message"),
    [
        ("level = 3", "Did you mean 'levels'"),
        ("= =", "line 1"),
        ('schedule = "0 25 * * *"', "cron"),
    ],
)
def test_a_typo_loads_and_fails_each_run_with_its_message(typo, message, config):
    config.write_text(typo)
    definitions = runpy.run_module("ibpa_assets.defs.definitions")["defs"]
    dg.Definitions.validate_loadable(definitions)
    assert message in refusal(definitions)


def test_a_failed_run_raises_an_alert_however_it_was_started(config, ibpa, tmp_path):
    log = tmp_path / "alerts.jsonl"
    command = json.dumps(alert_command(str(log)))
    config.write_text(f'bids = "$(absent).csv"\nsegment_by = "site"\nalert_command = {command}')
    assert ibpa("run").status == 2
    definitions = build_definitions(location_settings())
    with dg.DagsterInstance.ephemeral() as instance:
        job = definitions.resolve_job_def(automation.JOB)
        result = job.execute_in_process(instance=instance, raise_on_error=False)
        context = dg.build_run_status_sensor_context(
            "alert_on_failure", result.get_run_failure_event(), instance, result.dagster_run
        )
        definitions.resolve_sensor_def("alert_on_failure")(context.for_run_failure())
    alerts = [json.loads(line) for line in log.read_text().splitlines()]
    assert [(a["event"], "$(absent).csv" in a["message"]) for a in alerts] == [
        ("run_failed", True)
    ] * 2
    assert "alert_command" not in location_settings().model_dump()


def test_an_alert_that_cannot_be_sent_is_only_a_warning(caplog):
    send_alert(Settings(alert_command="./absent"), "run_failed", "It failed.", "run")
    assert "alert_command failed" in caplog.text


def test_five_alerts_that_hang_fit_into_one_tick_of_the_sensor(monkeypatch, caplog):
    waited = []

    def hang(command, timeout, **options):
        waited.append(timeout)
        raise subprocess.TimeoutExpired(command, timeout)

    monkeypatch.setattr(subprocess, "run", hang)
    for _ in range(5):
        send_alert(Settings(alert_command="./hangs"), "run_failed", "It failed.", "run")
    assert sum(waited) < 60 and caplog.text.count("it took over") == 5


@pytest.mark.slow
def test_a_run_killed_while_it_waits_for_its_turn_is_ended_by_a_sensor(tmp_path):
    home = Home(tmp_path / "ibpa-home")
    definitions = build_definitions(location_settings())
    sensor = definitions.resolve_sensor_def("killed_runs")
    with open_instance(home) as instance, home.lock():
        context = dg.build_sensor_context(instance=instance, definitions=definitions)
        with background(sys.executable, "-c", LAUNCH, stderr=subprocess.DEVNULL):
            wait_for(lambda: list(home.root.glob("locks/runs/*")), "the run to wait")
            sensor.evaluate_tick(context)
            assert not instance.get_runs()[0].is_finished
        said = sensor.evaluate_tick(context).skip_message
        assert instance.get_runs()[0].is_failure and instance.get_runs()[0].run_id in said


def test_cancelling_during_a_query_stops_the_other_steps_too(tmp_path):
    def cancel(*arguments):
        raise dg.DagsterExecutionInterruptedError

    def a_long_query(making):
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        making.store.con.execute(
            "CREATE TABLE t AS SELECT sum(hash(i)) FROM range(1000000000) t(i)"
        )

    SEEN.clear()
    before = signal.signal(signal.SIGALRM, cancel)
    try:
        result = materialize(
            [recipe("test", a_long_query), witness], Settings(home=tmp_path), raise_on_error=False
        )
    finally:
        signal.signal(signal.SIGALRM, before)
    assert not result.success and SEEN == []


def test_the_time_left_follows_the_pace_against_the_last_run(monkeypatch):
    clock = iter([0.0, 40.0])
    monkeypatch.setattr("ibpa_assets.defs.progress.monotonic", lambda: next(clock))
    progress = Progress(["a", "b"], {"a": 19.5, "b": 29.5}, timed=True)
    assert progress.begin("a") == "[ 1/2] a"
    assert progress.begin("b").endswith("about 60 s left")
