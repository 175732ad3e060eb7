"""The report against the tables that a real run publishes."""

import duckdb
import pytest

from ibpa_assets.report import plot_asset, render_report
from ibpa_assets.report.figures import ASSET_CHARTS
from ibpa_assets.report.formats import mechanism_name
from ibpa_assets.report.sections import SECTIONS
from ibpa_assets.warehouse import Home
from tests.report.tables import Page, invent


@pytest.fixture
def published(demo_home):
    with duckdb.connect(Home(demo_home).results, read_only=True) as con:
        yield con


def test_the_published_tables_alone_give_the_published_page(published, demo_home):
    html = Home(demo_home).report.read_text(encoding="utf-8")
    assert Page(render_report(published)).text == Page(html).text


def test_the_page_has_every_section_and_the_uplift_that_the_metrics_imply(published, demo_home):
    page = Page(Home(demo_home).report.read_text(encoding="utf-8"))
    assert page.values("id", "header", "section") == [
        "answer",
        *(name for name in SECTIONS if name not in ("contexts", "pilot")),
    ]
    assert "These logs are synthetic" in page.text
    revenue = dict(
        published.sql("SELECT mechanism, revenue FROM counterfactual_metrics").fetchall()
    )
    for mechanism in ("IBPA", "IBPA-matched"):
        row = f"{mechanism_name(mechanism)} {revenue[mechanism] / revenue['GSP-FD'] - 1:+.1%}"
        assert row.replace(" -", " −") in page.text


def test_every_chart_belongs_to_an_asset_and_is_drawn_once_that_has_run(published):
    skipped = dict(published.sql("SELECT asset, skipped FROM pipeline_steps").fetchall())
    assert set(ASSET_CHARTS) <= set(skipped)
    for asset in ASSET_CHARTS:
        assert (plot_asset(published, asset) is None) == skipped[asset], asset


def test_the_invented_tables_have_only_columns_that_a_run_writes(published):
    query = "SELECT table_name, list(column_name) FROM duckdb_columns() GROUP BY ALL"
    real, invented = dict(published.sql(query).fetchall()), invent()
    assert set(invented) - set(real) <= {"drift"}
    for table in invented.keys() & real.keys():
        assert set(invented[table][0]) <= set(real[table]), table
