"""Running a few assets or a quick pipeline, and the logs to run it on."""

import json
import shutil
import sqlite3
import uuid
from contextlib import closing, contextmanager

import dagster as dg
import duckdb
import pytest

from ibpa_assets.cli.demo import SIZES
from ibpa_assets.defs.asset import asset_of
from ibpa_assets.defs.pipeline import open_pipeline
from ibpa_assets.defs.recipe import Recipe
from ibpa_assets.defs.steps import RECIPES
from ibpa_assets.robust import Hedge
from ibpa_assets.warehouse import Home, fetch_rows, open_published

EXTRAS = ["bootstrap", "correlation", "disclosure", "frontier", "information", "sensitivity"]
# The tiny demo's settings, with only the steps that promotion needs.
QUICK = SIZES["tiny"] | {
    "segment_by": ["behavior", "income"],
    "correlation": 0.0,
    "skip": EXTRAS,
}


def recipes_named(*names):
    by_name = {recipe.name: recipe for recipe in RECIPES}
    return [by_name[name] for name in names]


def materialize(assets, settings, **options):
    """Materialise assets or recipes in `settings.home`, with no Dagster state kept."""
    assets = [asset_of(each) if isinstance(each, Recipe) else each for each in assets]
    with (
        dg.DagsterInstance.ephemeral() as instance,
        open_pipeline(settings, instance, str(uuid.uuid4())) as pipeline,
    ):
        return dg.materialize(
            assets,
            instance=instance,
            resources={"pipeline": pipeline},
            run_config={"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}},
            **options,
        )


@contextmanager
def no_frills():
    """Runs in this process draw no charts and keep no Dagster history, to save time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ibpa_assets.defs.metadata.plot_asset", lambda con, asset: None)
        patch.setattr("ibpa_assets.report.figures.canvas.Chart.svg", lambda *arguments: None)
        patch.setattr("ibpa_assets.tracking.curves._draw", lambda *arguments: None)
        patch.setattr(
            "ibpa_assets.defs.running.open_instance", lambda home: dg.DagsterInstance.ephemeral()
        )
        yield


@contextmanager
def fixed_hedge(**hedge):
    """Runs in this process try only this hedge, since the search is a quarter of a small run."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ibpa_assets.robust.search.hedges_to_try", lambda *_, **__: [Hedge(**hedge)])
        yield


def published(home, query):
    with open_published(Home(home)) as con:
        return fetch_rows(con, query)


def up_to_rounding(row):
    """Equals a row with the same text, and with numbers that differ only in their last bits."""
    return {k: pytest.approx(x, rel=1e-9) if isinstance(x, float) else x for k, x in row.items()}


def write_config(folder, **settings):
    """An ibpa.toml with the quick settings and these. With no doubt, no hedge is searched for."""
    settings = {"doubt": 0} | settings
    lines = (f"{key} = {json.dumps(v, default=str)}\n" for key, v in (QUICK | settings).items())
    (folder / "ibpa.toml").write_text("".join(lines))
    return folder / "ibpa.toml"


def fresh_home(demo_home, path):
    """A home with no results. MLflow's empty database takes seconds to make, so it is copied."""
    (path / "mlflow").mkdir(parents=True)
    database = shutil.copy(demo_home / "mlflow" / "mlflow.db", path / "mlflow")
    with closing(sqlite3.connect(database)) as con, con:
        tables = con.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        for table in {name for (name,) in tables} - {"alembic_version", "workspaces"}:
            kept = "WHERE experiment_id <> 0" if table == "experiments" else ""
            con.execute(f"DELETE FROM {table} {kept}")
    return path


def export_logs(demo_home, target, kind="bids", columns="*", where="true"):
    """Part of the demo's logs as a CSV file. Its ten days start on 2025-05-17."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with duckdb.connect() as con:
        con.read_parquet(str(demo_home / "demo" / f"{kind}.parquet")).create_view("logs")
        con.sql(f"SELECT {columns} FROM logs WHERE {where}").write_csv(str(target))
    return target
