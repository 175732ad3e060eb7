"""The short way publishes the full run's answer, and Dagster adds what it left out."""

import dagster as dg

from ibpa_assets.auction import Plan
from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.location import location_settings
from ibpa_assets.warehouse import Home, read_manifest
from tests.defs.helpers import fresh_home, no_frills, published, up_to_rounding, write_config


def tables(home):
    return {row["name"] for row in published(home, "SHOW TABLES")}


def test_the_answer_is_the_full_runs_and_a_sweep_can_be_added(
    ibpa, demo_home, tmp_path, monkeypatch
):
    home = fresh_home(demo_home, tmp_path / "home")
    keys = read_manifest(Home(demo_home).published)["provenance"]["settings"]
    keys = {key: value for key, value in keys.items() if value is not None}
    config = write_config(tmp_path, **keys | {"home": home, "skip": [], "doubt": 1})
    assert ibpa("run", "--config", config, "--decision-only").status == 0
    config.unlink()

    (advice,), (full,) = (published(each, "FROM recommendation") for each in (home, demo_home))
    assert advice == up_to_rounding(full)
    assert Plan.load(home / "plan.ibpa").hash == Plan.load(demo_home / "plan.ibpa").hash
    assert {"disclosure_sweep", "ex_ante_bound", "revenue_curves"} <= tables(demo_home) - tables(
        home
    )
    assert "This run was for the decision only" in (home / "report.html").read_text()
    assert "decision only" not in (demo_home / "report.html").read_text()

    monkeypatch.setenv("IBPA_HOME", str(home))
    definitions = build_definitions(location_settings())
    with no_frills():
        dg.materialize(
            definitions.assets, resources=definitions.resources, selection="disclosure_sweep*"
        )
    assert published(home, "FROM disclosure_sweep") == published(demo_home, "FROM disclosure_sweep")
