"""What a scenario reuses, and that it leaves the main run alone."""

import json
import shutil
import uuid
from dataclasses import dataclass
from typing import NamedTuple

import dagster as dg
import pytest

from ibpa_assets.analysis.step import Found, step
from ibpa_assets.auction import Plan
from ibpa_assets.defs.pipeline import open_pipeline
from ibpa_assets.defs.recipe import recipe, step_recipe
from ibpa_assets.defs.scenario import scenario_job
from ibpa_assets.errors import InputError
from ibpa_assets.settings import Settings
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home, open_warehouse
from ibpa_assets.warehouse.scenarios import scenario_home
from ibpa_assets.warehouse.store import Table, as_rows, reads, writes
from tests.defs.helpers import materialize, no_frills, published

MADE = []


@dataclass(frozen=True)
class SourceOptions:
    levels: int
    draws: int
    generations: int


@dataclass(frozen=True)
class EndOptions:
    doubt: float


class Source(NamedTuple):
    levels: int
    many: bool
    generations: int


class Budget(NamedTuple):
    text: str


SOURCE, BUDGET = (
    Table("toy_source", "levels BIGINT, many BOOLEAN"),
    Table("toy_budget", "text TEXT"),
)
CONSTANT, END = Table("toy_constant", "one BIGINT"), Table("toy_end", "doubt DOUBLE, text TEXT")


@step()
def toy_source(options: SourceOptions) -> Found[Source]:
    MADE.append("source")
    return Found(Source(options.levels, options.draws > 300, options.generations))


@writes(SOURCE, files=["toy.txt"])
def write_source(store, source):
    store.write(SOURCE, [{"levels": source.levels, "many": source.many}])
    store.file("toy.txt").write_text(str(source.generations))


@reads("toy_source")
def read_source(store) -> Source:
    return Source(**store.one(SOURCE), generations=int(store.file("toy.txt").read_text()))


def toy_budget(making):
    making.store.write(BUDGET, [{"text": making.pipeline.settings.budgets.read_text()}])


@reads("toy_budget")
def read_budget(store) -> Budget:
    return Budget(**store.one(BUDGET))


@step(optional="audit")
def toy_constant(source: Source) -> Found[list]:
    MADE.append("constant")
    return Found([{"one": 1}])


@step()
def toy_end(budget: Budget, options: EndOptions) -> Found[list]:
    MADE.append("end")
    return Found([{"doubt": options.doubt, "text": budget.text}])


TOYS = [
    step_recipe("test", toy_source, write_source),
    recipe("test", toy_budget, tables=[BUDGET]),
    step_recipe("test", toy_constant, as_rows(CONSTANT)),
    step_recipe("test", toy_end, as_rows(END), also=["toy_constant"]),
]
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
            scenario_job(TOYS, pipeline).execute_in_process()
        return list(MADE)

    return run


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"auctions": 500, "workers": 1}, []),
        ({"doubt": 2}, ["end"]),
        ({"draws": 4096}, ["source"]),  # which gives the same data again
        ({"levels": 5}, ["source", "constant"]),  # and the constant is the same again
        ({"generations": 5}, ["source", "constant"]),  # only a work file differs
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


@pytest.mark.parametrize("name", ["", "..", "../x", "a/b", "a b", "Main", "-x", "x\n", "x" * 65])
def test_a_name_cannot_leave_its_folder(name, tmp_path):
    with pytest.raises(InputError, match="cannot be called|stands for the main run"):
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
        decision = outcome.json["promotion"]
        assert outcome.json["plan"] == str(own_home / "scenarios" / "what-if" / "plan.ibpa")
        assert Plan.load(outcome.json["plan"]).hash == decision["hash"] != decision["champion_hash"]
        assert not decision["promoted"]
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
        assert any(main[hedged] != what_if[hedged] for hedged in ("IBPA-robust", "GSP-tuned"))
        printed = ibpa("scenarios", "compare", "what-if", "--home", own_home).stdout
        welfare = compared["what-if"]["mechanisms"][0]["advertiser_welfare"]
        assert f"{welfare:.5g}" in printed.partition("Advertisers' welfare")[2]
        query = f"SELECT value FROM run_settings WHERE key = '{key}'"
        assert ibpa("sql", query, "--scenario=what-if", *options).json == [{"value": value}]

        tracking = Tracking(Home(own_home))
        named = "attributes.run_name = 'what-if'"
        (run,) = tracking.client.search_runs([tracking.experiment("pipeline-runs")], named)
        assert (run.info.status, run.data.params[key]) == ("FINISHED", value)
        for row in compared["what-if"]["mechanisms"]:
            assert run.data.metrics[f"revenue/{row['mechanism']}"] == row["revenue"]
        for part in ("action", "mechanism"):
            advised = compared["what-if"]["recommendation"][part]
            assert run.data.params[f"recommended/{part}"] == advised
        population = "params.curve = 'matched/population'"
        fits = tracking.client.search_runs([tracking.experiment("revenue-curves")], population)
        assert len(fits) == (1 if key == "doubt" else 2)
        assert len({fit.data.tags["logs_fingerprint"] for fit in fits}) == 1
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
