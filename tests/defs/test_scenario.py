"""What a scenario reuses, and that it leaves the main run alone."""

import json
import pickle
import shutil
import uuid

import dagster as dg
import pytest

from ibpa_assets.defs.inputs import Inputs, WatchedSettings
from ibpa_assets.defs.pipeline import open_pipeline
from ibpa_assets.defs.scenario import scenario_job
from ibpa_assets.defs.step import table_asset
from ibpa_assets.errors import InputError
from ibpa_assets.settings import Settings
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home, open_warehouse
from ibpa_assets.warehouse.scenarios import scenario_home
from tests.defs.helpers import materialize, no_frills, published

MADE = []


@table_asset("test")
def toy_source(step):
    MADE.append("source")
    step.write("toy_source", [{"levels": step.settings.levels, "many": step.settings.draws > 300}])
    step.pipeline.work_file("toy.txt").write_text(str(step.settings.generations))


@table_asset("test", deps=["toy_source"], optional="audit")
def toy_constant(step):
    MADE.append("constant")
    step.write("toy_constant", [{"one": 1}])


@table_asset("test", deps=["toy_constant"])
def toy_end(step):
    MADE.append("end")
    budgets = step.settings.budgets
    step.write("toy_end", [{"doubt": step.settings.doubt, "text": budgets.read_text()}])


TOYS = [toy_source, toy_constant, toy_end]
ALL = ["source", "constant", "end"]


@pytest.fixture
def remade(tmp_path):
    """The toy assets that a scenario with these changes makes again."""
    (tmp_path / "budgets.csv").write_text("1")
    main = {"home": tmp_path / "home", "budgets": tmp_path / "budgets.csv"}
    materialize(TOYS, Settings(**main))

    def run(**changes):
        MADE.clear()
        with (
            dg.DagsterInstance.ephemeral() as instance,
            open_pipeline(Settings(**main | changes), instance, str(uuid.uuid4()), "x") as pipeline,
        ):
            scenario_job([toy.op.name for toy in TOYS], pipeline).execute_in_process()
        return list(MADE)

    return run


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"auctions": 500, "workers": 1}, []),
        ({"doubt": 2}, ["end"]),
        ({"draws": 4096}, ["source"]),  # which gives the same data again
        ({"levels": 5}, ALL),  # the end may read past its parent
        ({"generations": 5}, ALL),  # only a work file differs
        ({"skip": "audit"}, ["end"]),  # and the constant is left out
    ],
)
def test_only_what_a_change_reaches_is_made_again(changes, expected, remade):
    assert remade(**changes) == expected
    assert remade(**changes) == []


def test_changed_files_tables_and_code_are_not_reused(remade, tmp_path, monkeypatch):
    (tmp_path / "budgets.csv").write_text("22")
    assert remade() == ["end"]
    with open_warehouse(Home(tmp_path / "home")) as con:
        con.execute("UPDATE toy_source SET levels = 3")
    assert remade()[0] == "source"
    (tmp_path / "home" / "scenarios" / "x" / "work" / "toy.txt").unlink()
    assert remade() == ["source"]
    monkeypatch.setattr("ibpa_assets.defs.versions.code_version", lambda: "edited")
    assert remade() == ALL


@pytest.mark.parametrize(
    ("use", "read", "unread"),
    [
        (lambda settings: settings.estimation_options, "correlation", "budgets"),
        (lambda settings: "rule" in settings.model_fields_set, "rule", "doubt"),
        (lambda settings: settings.model_dump(), "doubt", "workers"),
        (lambda settings: pickle.loads(pickle.dumps(settings)).levels, "doubt", "workers"),
    ],
)
def test_every_way_of_reading_settings_is_seen(use, read, unread):
    inputs = Inputs(Settings())
    assert use(WatchedSettings(inputs)) == use(Settings())
    assert read in inputs.states and unread not in inputs.states


@pytest.mark.parametrize("name", ["", "..", "../x", "a/b", "a b", "Main", "-x", "x\n", "x" * 65])
def test_a_name_cannot_leave_its_folder(name, tmp_path):
    with pytest.raises(InputError):
        scenario_home(Home(tmp_path), name)


def main_state(home):
    versions = Registry(Tracking(Home(home)), "ibpa-plan").versions()
    files = [(home / name).read_bytes() for name in ("plan.ibpa", "warehouse.duckdb")]
    return versions, (home / "published").readlink(), files


def results(folder):
    """The tables that hold no time or run id, nor the decision on the plan."""
    tables = published(
        folder, "SELECT table_name, column_name FROM duckdb_columns() WHERE NOT internal"
    )
    apart = {"lineage", "pipeline_steps", "promotion", "check_results", "format", "curve_fits"}
    kept = "COLUMNS(lambda name: name NOT IN ('mlflow_run_id', 'seconds'))"
    return {
        table: sorted(map(repr, published(folder, f"SELECT {kept} FROM {table}")))
        for table in {row["table_name"] for row in tables} - apart
    }


@pytest.mark.parametrize("change", ["doubt=2.0", "correlation=0.6"])
def test_a_scenario_equals_a_whole_run_and_leaves_the_main_one(change, ibpa, own_home, tmp_path):
    key, value = change.split("=")
    before = main_state(own_home)
    options = "--home", own_home, "--json"
    skip = "--skip=bootstrap,correlation,disclosure,frontier,information,sensitivity"
    with no_frills():
        outcome = ibpa("run", "--scenario=what-if", f"--set={change}", skip, *options)
        assert outcome.json["plan"] is None and not outcome.json["promotion"]["promoted"]
        assert main_state(own_home) == before
        reused = {line.split()[-2] for line in outcome.stderr.splitlines() if "(reused)" in line}
        assert ("revenue_curves" in reused) == (key == "doubt") and "slot_effects" in reused

        (listed,) = ibpa("scenarios", *options).json
        assert (listed["scenario"], listed["changes"][key]) == ("what-if", float(value))
        compared = ibpa("scenarios", "compare", "what-if", *options).json
        main, what_if = (
            {row["mechanism"]: row["revenue"] for row in run["mechanisms"]}
            for run in compared.values()
        )
        assert (main["IBPA-matched"] == what_if["IBPA-matched"]) == (key == "doubt")
        assert main["IBPA-robust"] != what_if["IBPA-robust"]
        assert "what-if" in ibpa("scenarios", "compare", "what-if", "--home", own_home).stdout
        query = f"SELECT value FROM run_settings WHERE key = '{key}'"
        assert ibpa("sql", query, "--scenario=what-if", *options).json == [{"value": value}]

        tracking = Tracking(Home(own_home))
        named = "attributes.run_name = 'what-if'"
        (run,) = tracking.client.search_runs([tracking.experiment("pipeline-runs")], named)
        assert (run.info.status, run.data.params[key]) == ("FINISHED", value)
        for row in compared["what-if"]["mechanisms"]:
            assert run.data.metrics[f"revenue/{row['mechanism']}"] == row["revenue"]
        assert json.loads(run.inputs.dataset_inputs[0].dataset.profile)["auctions"] == 3000
        assert [f.path for f in tracking.client.list_artifacts(run.info.run_id)] == ["report.html"]

        with_reuse = results(own_home / "scenarios" / "what-if")
        assert ibpa("scenarios", "delete", "what-if", *options).status == 0
        assert ibpa("scenarios", *options).json == []
        assert "no scenario 'what-if'" in ibpa("sql", query, "--scenario=what-if", *options).stderr
        (own_home / "warehouse.duckdb").unlink()
        shutil.rmtree(own_home / "work")
        afresh = ibpa("run", "--scenario=what-if", f"--set={change}", skip, *options)
    assert afresh.status == 0 and "(reused)" not in afresh.stderr
    assert results(own_home / "scenarios" / "what-if") == with_reuse
