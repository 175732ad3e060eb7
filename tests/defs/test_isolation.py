"""The asset graph is the data flow: nothing passes between assets but what they declare."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

from ibpa_assets.auction import Plan
from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.scenario import SCENARIO_RESULTS
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home, fetch_rows, open_warehouse, read_manifest
from ibpa_assets.warehouse.sql import identifier, table_names
from tests.defs.helpers import fresh_home, materialize, no_frills, published

# They gather every result, so they read further upstream than they declare.
GATHERING = {"lineage", "report", "published_results"}
# What assets import only when they run. Importing it once saves seconds in every process.
LATE_IMPORTS = [
    "mlflow.store.tracking.sqlalchemy_store",
    "pandas",
    "scipy.stats",
    "sklearn.mixture",
]
# Columns that differ between any two runs.
INCIDENTAL = {
    "seconds",
    "position",
    "mlflow_run_id",
    "mlflow_run_ids",
    "dagster_run_id",
}


@contextmanager
def tables_hidden(home, readable):
    """Rename the tables of every asset but those in `readable`, so that reading one fails."""
    with open_warehouse(home) as con:
        started = "pipeline_steps" in table_names(con)
        steps = fetch_rows(con, "FROM pipeline_steps") if started else []
        hidden = [table for s in steps if s["asset"] not in readable for table in s["tables"]]
        for table in hidden:
            con.execute(f"ALTER TABLE {identifier(table)} RENAME TO {identifier('_' + table)}")
    yield
    with open_warehouse(home) as con:
        for table in hidden:
            con.execute(f"ALTER TABLE {identifier('_' + table)} RENAME TO {identifier(table)}")


def materialize_each_alone(names, settings):
    assets = {asset.key.to_user_string(): asset for asset in build_definitions(settings).assets}
    for name in names:
        declared = {key.to_user_string() for key in assets[name].dependency_keys}
        readable = assets if name in GATHERING else declared
        with no_frills(), tables_hidden(Home(settings.home), readable):
            try:
                materialize([assets[name]], settings)
            except Exception as error:  # as text, since not every error can be pickled
                raise AssertionError(f"{name}, declaring {sorted(declared)}: {error}") from None


def contents(home):
    """Every published table, as sorted rows of text. NaN then equals NaN."""
    tables = published(home, "SELECT table_name FROM duckdb_tables() WHERE schema_name = 'main'")
    return {
        table: sorted(
            repr({key: value for key, value in row.items() if key not in INCIDENTAL})
            for row in published(home, f"FROM {identifier(table)}")
            if row.get("key") != "home"
        )
        for table in (row["table_name"] for row in tables)
    }


def test_each_asset_run_apart_from_its_upstream_gives_the_tables_of_one_run(demo_home, tmp_path):
    home = fresh_home(demo_home, tmp_path / "home")
    demo_settings = read_manifest(Home(demo_home).published)["provenance"]["settings"]
    settings = Settings(**demo_settings | {"home": home})
    levels = build_definitions(settings).resolve_asset_graph().toposorted_asset_keys_by_level

    # Each process is forked from one that has only imported the modules.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([*LATE_IMPORTS, __name__])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as processes:
        for level in levels:  # in which no asset rests on another
            names = sorted(key.to_user_string() for key in level if key != SCENARIO_RESULTS.key)
            processes.submit(materialize_each_alone, names, settings).result()

    apart, together = contents(home), contents(demo_home)
    assert apart.keys() == together.keys() >= {"slot_effects", "uplifts", "promotion"}
    assert [table for table in together if apart[table] != together[table]] == []
    assert Plan.load(home / "plan.ibpa").hash == Plan.load(demo_home / "plan.ibpa").hash
