import shutil
from pathlib import Path

import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home
from tests.helpers import free_port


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


def test_a_damaged_database_is_named(tmp_path):
    Path(tmp_path, "mlflow").mkdir()
    Path(tmp_path, "mlflow", "mlflow.db").write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="mlflow.db: MLflow's database is damaged"):
        Tracking(Home(tmp_path))


def test_an_unreachable_server_is_named_without_its_password(tmp_path, monkeypatch):
    port = free_port()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{port}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with pytest.raises(InputError, match=f"does not answer at http://127.0.0.1:{port}\\."):
        Tracking(Home(tmp_path))
