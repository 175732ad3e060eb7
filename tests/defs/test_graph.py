"""The demo's assets as Dagster and MLflow hold them, and its tables against each other."""

import os
import subprocess
import sys
from pathlib import Path

import dagster as dg
import numpy as np
import pytest

from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual import simulate
from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.instance import open_instance
from ibpa_assets.defs.scenario import SCENARIO_RESULTS
from ibpa_assets.defs.steps import RECIPES
from ibpa_assets.market import Market
from ibpa_assets.settings import Settings
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home
from tests.defs.helpers import published

ROOT = Path(__file__).parents[2]
PLOTTED = {"slot_effects", "valuation_distributions", "revenue_curves", "counterfactual_metrics"}
PLOTTED |= {"disclosure_sweep", "information_sweep", "welfare_frontier", "correlation_sweep"}


def test_workspace_yaml_loads_without_a_home(tmp_path):
    script = (
        "import importlib, yaml, dagster\n"
        f"(entry,) = yaml.safe_load(open({str(ROOT / 'workspace.yaml')!r}))['load_from']\n"
        "defs = importlib.import_module(entry['python_module']['module_name']).defs\n"
        "dagster.Definitions.validate_loadable(defs)\n"
        "print(*(job.name for job in defs.jobs))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output.split() == ["estimate_and_publish", "scenario"] and not os.listdir(tmp_path)


@pytest.mark.parametrize("inbox", [None, "inbox"])
def test_an_inbox_turns_on_the_partitions_the_sensor_and_the_schedule(inbox):
    defs = build_definitions(Settings(inbox=inbox))
    dg.Definitions.validate_loadable(defs)
    graph = defs.resolve_asset_graph()
    assert graph.has(dg.AssetKey("daily_logs")) == bool(inbox)
    statuses = {each.name: each.default_status.value for each in (*defs.sensors, *defs.schedules)}
    assert statuses.pop("killed_runs") == "RUNNING"
    assert set(statuses.values()) == {"RUNNING" if inbox else "STOPPED"}
    everything = dg.AssetSelection.assets("published_results").upstream().resolve(graph)
    assert everything == graph.get_all_asset_keys() - {SCENARIO_RESULTS.key}


def test_every_asset_has_a_description_and_every_table_a_preview(own_home):
    steps = {row["asset"]: row for row in published(own_home, "FROM pipeline_steps")}
    previewed, plotted = set(), set()
    with open_instance(Home(own_home)) as instance:
        for spec in build_definitions(Settings()).resolve_all_asset_specs():
            if spec.key == SCENARIO_RESULTS.key:
                continue
            name = spec.key.to_user_string()
            shown = instance.get_latest_materialization_event(spec.key).asset_materialization
            assert spec.description
            if "preview" in shown.metadata and shown.metadata["preview"].records:
                previewed.add(name)
            if "plot" in shown.metadata:
                assert "data:image/png;base64,iVBOR" in shown.metadata["plot"].value
                assert next(iter(shown.metadata)) == "plot"
                plotted.add(name)
    assert previewed >= {name for name, step in steps.items() if step["tables"]} >= PLOTTED
    assert plotted >= PLOTTED


def test_every_published_table_has_the_columns_that_its_asset_declares(demo_home):
    query = """SELECT table_name, list(column_name || ' ' || data_type ORDER BY column_index) AS has
        FROM duckdb_columns() WHERE NOT internal GROUP BY 1"""
    found = {row["table_name"]: row["has"] for row in published(demo_home, query)}
    declared = {
        table.name: [" ".join(column) for column in table.columns.items()]
        for recipe in RECIPES
        for table in recipe.tables
    }
    assert len(declared.keys() & found.keys()) > 50
    assert {name: found.get(name, columns) for name, columns in declared.items()} == declared


def test_each_advertisers_curve_is_its_mlflow_run_scaled(own_home):
    client = Tracking(Home(own_home)).client
    market = Market.load(own_home / "market.npz")
    scales = {advertiser.name: advertiser.scale for advertiser in market.everyone}
    columns = "advertiser, caps, mlflow_run_id, max(revenue) AS peak"
    peaks = published(own_home, f"SELECT {columns} FROM revenue_curves GROUP BY ALL")
    assert len(peaks) == 2 * len(scales)
    runs = {run_id: client.get_run(run_id).data for run_id in {p["mlflow_run_id"] for p in peaks}}
    for row in peaks:
        run = runs[row["mlflow_run_id"]]
        assert run.params["caps"] == row["caps"]
        logged = run.metrics["revenue_by_q_permille"]
        assert row["peak"] == pytest.approx(logged * scales[row["advertiser"]])


def test_the_published_plan_earns_the_published_revenue(demo_home):
    (row,) = published(demo_home, "FROM auction_plan")
    plan, market = Plan.load(demo_home / "plan.ibpa"), Market.load(demo_home / "market.npz")
    (fresh,) = simulate(market, {"plan": plan}, 100_000, seed=99).metrics()
    assert (plan.hash, plan.mechanism) == (row["hash"], "IBPA-robust") and plan.takes_values
    assert abs(fresh["revenue"] - row["revenue"]) < 4 * np.hypot(
        fresh["revenue_se"], row["revenue_se"]
    )


@pytest.mark.parametrize("unit", ["advertiser", "segment"])
def test_winners_and_losers_add_up_to_the_uplift(unit, demo_home):
    query = f"""
        SELECT sum(spend_after) / sum(spend_before) - 1 AS summed, any_value(uplift) AS uplift
        FROM {unit}_changes JOIN uplifts USING (mechanism, baseline)
        WHERE mechanism = 'IBPA-robust' AND baseline = 'GSP-logged'"""
    (row,) = published(demo_home, query)
    assert row["uplift"] > 0.1 and row["summed"] == pytest.approx(row["uplift"])


def test_the_audit_covers_every_rule_and_other_competitors(demo_home):
    rows = published(demo_home, "SELECT mechanism, scenario FROM incentive_audit")
    assert {tuple(row.values()) for row in rows} == {
        ("IBPA", "assumed"),
        ("IBPA-matched", "assumed"),
        ("OPT-SB-ND", "assumed"),
        ("VCG-fee", "assumed"),
        *(("IBPA-robust", rivals) for rivals in ("assumed", "fixed roster", "drifted priors")),
        *(("IBPA-robust", trick) for trick in ("new name", "second ad")),
    }


def test_every_table_is_traced_to_files_settings_code_and_runs(demo_home):
    lineage = {row["table_name"]: row for row in published(demo_home, "FROM lineage")}
    tables = published(demo_home, "FROM duckdb_tables() WHERE schema_name = 'main'")
    bookkeeping = {"lineage", "pipeline_steps", "check_results", "run_notes", "step_effort"}
    assert {row["table_name"] for row in tables} == set(lineage) | bookkeeping
    runs = "FROM curve_fits UNION BY NAME FROM counterfactual_metrics"
    traced = lineage["advertiser_changes"]
    assert set(traced["mlflow_run_ids"]) == {
        row["mlflow_run_id"] for row in published(demo_home, runs)
    }
    assert [Path(file).name for file in traced["files"]] == ["bids.parquet", "clicks.parquet"]
    assert {"logs", "market", "revenue_curves"} <= set(traced["upstream_assets"])
    assert lineage["slot_effects"]["mlflow_run_ids"] == []
    assert len({(row["dagster_run_id"], row["code_version"]) for row in lineage.values()}) == 1
