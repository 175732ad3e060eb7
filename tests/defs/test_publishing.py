"""Assets materialised one by one, as in Dagster's UI, and hostile names through the whole run."""

import csv
import html

import dagster as dg
import pytest

from ibpa_assets.defs.graph import build_definitions
from ibpa_assets.defs.instance import open_instance
from ibpa_assets.defs.location import location_settings
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home, open_warehouse
from tests.defs.helpers import export_logs, fresh_home, materialize, published, write_config

HOSTILE = ["<script>alert(1)</script>", "x'); drop table bids;--", "=1+1"]


@pytest.fixture
def some(own_home, monkeypatch, tmp_path):
    """Materialise the named assets, under the settings of the last run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IBPA_HOME", str(own_home))

    def run(*names, **changes):
        settings = location_settings().model_copy(update=changes)
        return materialize(build_definitions(settings).assets, settings, selection=list(names))

    return run


def test_an_asset_alone_gives_what_the_whole_run_gave(some, own_home, demo_home):
    tables = "gsp_reserves", "segment_changes", "ex_ante_bound", "clearing_prices"
    with open_warehouse(Home(own_home)) as con:
        for table in tables:
            con.execute(f"DELETE FROM {table}")
    for name in ("gsp_reserves", "winners_and_losers", "ex_ante_bound", "clearing_prices"):
        some(name)
    some("lineage", "report", "published_results")
    assert (own_home / "published").readlink() != (demo_home / "published").readlink()
    for table in tables:
        assert published(own_home, f"FROM {table}") == published(demo_home, f"FROM {table}")


def test_tables_from_different_inputs_are_never_published_together(some, own_home):
    before = (own_home / "published").readlink()
    with pytest.raises(dg.Failure, match="logs was made with other settings"):
        some("published_results", seed=5)
    some("revenue_curves")
    with pytest.raises(dg.Failure, match="mechanisms is older than what it was made"):
        some("published_results")
    assert (own_home / "published").readlink() == before


def test_hostile_names_stay_text_everywhere(ibpa, demo_home, tmp_path):
    names = "[" + ", ".join("'" + name.replace("'", "''") + "'" for name in HOSTILE) + "]"
    columns = f"""* REPLACE (
        {names}[list_position(['new', 'browsing', 'loyal'], behavior)] AS behavior,
        coalesce({names}[right(advertiser, 4)::INT], advertiser) AS advertiser)"""
    bids = export_logs(demo_home, tmp_path / "bids.csv", columns=columns)
    clicks = export_logs(demo_home, tmp_path / "clicks.csv", "clicks")
    home = fresh_home(demo_home, tmp_path / "ibpa-home")
    write_config(tmp_path, bids=bids, clicks=clicks, segment_by="behavior", auctions=1000)
    assert ibpa("run").status == 0

    for table, column in (("gsp_reserves", "segment"), ("revenue_curves", "advertiser")):
        assert {row[column] for row in published(home, f"FROM {table}")} >= set(HOSTILE)
    page = (home / "report.html").read_text()
    assert HOSTILE[0] not in page and HOSTILE[0] in html.unescape(page)
    assert ibpa("export", "gsp_reserves", "--out", "out").status == 0
    with (tmp_path / "out" / "gsp_reserves.csv").open(encoding="utf-8-sig") as exported:
        assert {row["segment"] for row in csv.DictReader(exported)} == {*HOSTILE[:2], "'=1+1"}

    previewed = set()
    with open_instance(Home(home)) as instance:
        for key in build_definitions(Settings()).resolve_asset_graph().materializable_asset_keys:
            event = instance.get_latest_materialization_event(key)
            for value in event.asset_materialization.metadata.values():
                if isinstance(value, dg.TableMetadataValue):
                    previewed |= {cell for record in value.records for cell in record.data.values()}
                if isinstance(value, dg.MarkdownMetadataValue | dg.UrlMetadataValue):
                    assert not any(name in value.value for name in HOSTILE)
    assert previewed >= set(HOSTILE)
