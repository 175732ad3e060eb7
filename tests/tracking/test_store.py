import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.errors import InputError
from ibpa_assets.mlflow_model import PlanModel
from ibpa_assets.serving import Auctioneer
from ibpa_assets.tracking import outages
from ibpa_assets.tracking.local_store import local_store
from ibpa_assets.tracking.pipeline_runs import close_killed, start_pipeline_run
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home

STORED_PLAN = Path(__file__).parents[1] / "auction" / "stored" / "matched-1.ibpa"
LOAD_CHAMPION = """
import json, sys, mlflow
model = mlflow.pyfunc.load_model("models:/ibpa-plan@champion")
requests = json.loads(sys.argv[1])
nonces = [model.predict(requests[:1])[0]["nonce"] for _ in range(2)]
seeded = model.predict(requests, {"seed": 5})
print(json.dumps([seeded, model.predict(model.input_example), nonces]))
"""


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    home = Home(tmp_path_factory.mktemp("tracking") / "Zoë's home #1")
    Tracking(home).log_run("plans", "first", params={})
    return home


@pytest.fixture
def tracking(original, tmp_path):
    return Tracking(Home(shutil.copytree(original.root, tmp_path / "copied home")))


def register(registry, folder, content, failed=()):
    (folder / "plan.ibpa").write_text(content)
    facts = {"hash": content, "rule": "matched", "synthetic": False}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "ibpa_assets.tracking.registry.save_plan_model", lambda _, to: to.mkdir(parents=True)
        )
        return registry.register(folder / "plan.ibpa", facts, list(failed), {"revenue": 1.0})


def champion(registry):
    return int(registry.client.get_model_version_by_alias(registry.name, "champion").version)


def test_a_copied_home_keeps_its_own_artifacts(tracking, original, tmp_path):
    register(Registry(tracking, "plan"), tmp_path, "a")
    assert [file.read_text() for file in tracking.home.mlflow.rglob("plan.ibpa")] == ["a"]
    assert not list(original.mlflow.rglob("plan.ibpa"))


def test_numbers_that_mlflow_cannot_hold_are_left_out(tracking):
    metrics = [("kept", 2.0, 0), ("nan", float("nan"), 0), ("none", None, 0)]
    run_id = tracking.log_run("comparisons", "x" * 999, params={"a": "b" * 9999}, metrics=metrics)
    run = tracking.client.get_run(run_id)
    assert (run.info.status, run.data.metrics) == ("FINISHED", {"kept": 2.0})
    assert tracking.has_run(run_id) and not tracking.has_run("0" * 32)


def test_the_alias_follows_the_published_plan_and_remembers_the_succession(tracking, tmp_path):
    registry = Registry(tracking, "plan")
    assert registry.versions() == [] and registry.follow(None) is None
    for content in "abc":
        register(registry, tmp_path, content, failed=["audit"] * (content == "b"))
    assert register(registry, tmp_path, "a").version == 1
    for content, version in (("a", 1), ("c", 3), ("a", 1)):
        assert registry.follow(content).version == champion(registry) == version
    assert [(v.status, v.replaced, v.failed_checks) for v in registry.versions()] == [
        ("promoted", None, ()),
        ("candidate", None, ("audit",)),
        ("promoted", 1, ()),
    ]
    assert registry.download(registry.get(2), tmp_path).read_text() == "b"
    with pytest.raises(InputError, match="no plan version 9"):
        registry.get(9)


@pytest.mark.parametrize("is_committed", [True, False])
def test_what_a_gateway_timeout_interrupts_is_created_once(
    is_committed, tracking, tmp_path, monkeypatch
):
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    def time_out_once(method):
        real = getattr(MlflowClient, method)

        def call(*arguments, **options):
            monkeypatch.setattr(MlflowClient, method, real)
            if is_committed:
                real(*arguments, **options)
            raise MlflowException("API request failed: too many 504 error responses")

        monkeypatch.setattr(MlflowClient, method, call)

    monkeypatch.setattr(outages, "_FIRST_PAUSE_SECONDS", 0)
    tracking.client.delete_experiment(tracking.client.get_experiment_by_name("plans").experiment_id)
    for made in ("experiment", "run", "registered_model", "model_version"):
        time_out_once(f"create_{made}")
    time_out_once("restore_experiment")
    run_id = tracking.log_run("new", "only", params={})
    runs = tracking.client.search_runs([tracking.experiment("new")])
    assert [run.info.run_id for run in runs] == [run_id]
    registry = Registry(tracking, "plan")
    assert [register(registry, tmp_path, "a")] == registry.versions()


def test_a_lost_file_is_called_gone(tracking, tmp_path):
    registry = Registry(tracking, "plan")
    version = register(registry, tmp_path, "a")
    next(tracking.home.mlflow.rglob("plan.ibpa")).unlink()
    with pytest.raises(InputError, match="version 1 is gone"):
        registry.download(version, tmp_path)


def test_the_champion_runs_auctions_through_mlflow_alone(tracking, tmp_path):
    plan, registry = Plan.load(STORED_PLAN), Registry(tracking, "ibpa-plan")
    registry.register(
        STORED_PLAN, {"hash": plan.hash, "rule": plan.rule, "synthetic": False}, [], {}
    )
    registry.follow(plan.hash)
    segments = plan.segments.names
    requests = [
        {
            "segment": segments[number % len(segments)],
            "bids": [
                {"advertiser": plan.names[0], "base": 0.2 * number},
                {"advertiser": plan.names[1], "values": {segments[0]: 3, segments[-1]: 1.5}},
            ],
        }
        for number in range(20)
    ]
    requests[1] |= {"id": 7, "slots": 1, "explain": True}
    output = subprocess.check_output(
        [sys.executable, "-c", LOAD_CHAMPION, json.dumps(requests)],
        env=os.environ | {"MLFLOW_TRACKING_URI": tracking.uri},
        cwd=tmp_path,
    )
    seeded, example, nonces = json.loads(output.splitlines()[-1])
    auctioneer = Auctioneer(plan, seed=5)
    assert seeded == json.loads(json.dumps([auctioneer.run(request) for request in requests]))
    assert any(outcome["winners"] for outcome in seeded)
    assert example[0]["plan"] == plan.hash
    assert len(set(nonces)) == 2 and not nonces[0].startswith("seed")
    (model,) = tracking.home.mlflow.rglob("MLmodel")
    assert not list(model.parent.rglob("*.pkl")) and "pickle" not in model.read_text()
    for listing in ("requirements.txt", "conda.yaml"):
        assert "ibpa=" not in model.with_name(listing).read_text()


def test_an_id_that_a_table_has_rounded_is_refused():
    request = {"segment": Plan.load(STORED_PLAN).segments.names[0], "bids": []}

    def ids(*requests):
        return [each["id"] for each in PlanModel(str(STORED_PLAN)).predict(pd.DataFrame(requests))]

    assert ids(request | {"id": 2**53 + 1}) == [2**53 + 1]
    assert ids(request | {"id": 2**53 - 1}, request) == [2**53 - 1, None]
    with pytest.raises(InputError, match="lost digits"):
        ids(request | {"id": 2**53 + 1}, request)


def test_runs_are_nested_and_named_under_their_pipeline_run(tracking):
    parent = start_pipeline_run(tracking, "wide", {"skip": ["audit"]}, {"dagster_run_id": "r1"})
    child = tracking.client.get_run(tracking.log_run("comparisons", "comparison", params={}))
    assert child.info.run_name == "comparison · wide"
    assert tracking.client.get_parent_run(child.info.run_id).data.params == {"skip": '["audit"]'}
    close_killed(tracking, "r1")
    assert tracking.client.get_run(parent.run_id).info.status == "KILLED"


def test_a_locked_database_is_busy_and_not_damaged(tracking, monkeypatch):
    monkeypatch.setattr(outages, "PATIENCE_SECONDS", 0)
    home = Home(shutil.copytree(tracking.home.root, tracking.home.root.with_name("other")))
    local_store(home)
    with closing(sqlite3.connect(home.mlflow / "mlflow.db")) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        with pytest.raises(InputError, match="mlflow.db: MLflow's database is busy") as refusal:
            Tracking(home)
    assert "delete" not in str(refusal.value).lower()


def test_a_damaged_database_is_named_and_kept(tmp_path):
    Path(tmp_path, "mlflow").mkdir()
    Path(tmp_path, "mlflow", "mlflow.db").write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="mlflow.db: MLflow's database is damaged.*Keep its"):
        Tracking(Home(tmp_path))
