"""The whole page, on tables of every shape."""

import base64
import re
from xml.etree import ElementTree

import pytest

from ibpa_assets.report import render_report
from ibpa_assets.report.figures.canvas import Chart
from ibpa_assets.report.sections import SECTIONS
from tests.report.tables import HOSTILE, MATCHED, REVENUES, Page, database, invent, row_of

_SVG = "data:image/svg+xml;base64,"


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of words, which need not wait for charts."""
    monkeypatch.setattr(Chart, "svg", lambda self, results: None)


def page_of(tables):
    page = Page(render_report(database(tables)))
    assert not re.search(r"\b(None|nan|inf)\b(?! of)", page.text)
    return page


def charts_of(page):
    encoded = [address.removeprefix(_SVG) for address in page.values("src")]
    return [ElementTree.fromstring(base64.b64decode(chart)) for chart in encoded]


def test_names_stay_text_in_the_page_and_in_its_charts():
    page = page_of(invent(segments=HOSTILE, advertisers=HOSTILE))
    assert "script" not in {tag for tag, _ in page.tags}
    assert all(name in page.text for name in HOSTILE[:5])
    assert not {"\x01", "\u202e"} & set(page.text)
    charts = charts_of(page)
    labels = {
        "".join(label.itertext()) for chart in charts for label in chart.iterfind(".//{*}text")
    }
    assert {HOSTILE[0], HOSTILE[1], HOSTILE[2], HOSTILE[4]} <= labels
    assert not any(chart.findall(".//{*}script") for chart in charts)


def test_the_largest_market_gives_a_small_page_that_says_what_it_left_out():
    html = render_report(database(invent(segments=720, advertisers=1207, slots=20)))
    assert len(html) < 2_000_000
    assert "The first 100 of 1,207 rows." in html
    assert "The first 100 of 720 rows." in html


def test_a_table_that_scrolls_says_how_long_it_is(undrawn):
    assert "All 40 rows. Table advertiser_changes" in page_of(invent(advertisers=40)).text


def test_one_of_everything_undated_and_anonymous():
    tables = invent(segments=1, advertisers=1, slots=1)
    absent = dict.fromkeys(("first_day", "last_day", "impressions", "clicks", "currency"))
    tables["log_summary"][0] |= absent | {"advertisers": 0}
    tables["bid_summary"][0]["mean_quality"] = tables["slot_effects"][0]["ctr"] = None
    page = page_of(tables | {"daily_volume": []})
    for fact in (
        "Advertisers anonymous",
        "Days undated",
        "1 slot (100%)",
        "are anonymous",
        "score not logged",
    ):
        assert fact in page.text
    assert charts_of(page)


def test_a_market_that_earns_nothing():
    tables = invent(dict.fromkeys(REVENUES, 0.0) | {"OPT-SB-ND": 1e-12})
    for rows in tables.values():
        for row in rows:
            for key in row:
                if key.endswith(("_change", "relative_price", "gap")) or "uplift" in key:
                    row[key] = float("nan")
                elif key.endswith(("_before", "_after", "revenue", "clearing_price")):
                    row[key] = 0.0
    assert "auction earns nothing in these logs" in page_of(tables).text


def test_any_table_may_be_absent(undrawn):
    con = database(invent())
    for (name,) in con.execute("SHOW TABLES").fetchall():
        con.execute(f"BEGIN; DROP TABLE {name}")
        assert "<h1>" in render_report(con), name
        con.execute("ROLLBACK")


def test_the_order_is_alerts_then_the_answer_then_the_sections(undrawn):
    tables = invent()
    tables["log_summary"][0]["synthetic"] = True
    row_of(tables["check_results"], asset="backtest")["passed"] = False
    page = page_of(tables)
    parts = "These logs are synthetic", "The back-test failed", "Get better data", "side by side"
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)
    ids = page.values("id", "header", "section")
    assert len(ids) > 9 and ids == [key for key in ("answer", *SECTIONS) if key in ids]


def test_real_logs_that_pass_carry_no_banner(undrawn):
    page = page_of(invent())
    assert "synthetic" not in page.text
    assert "alert" not in page.values("role")


def test_the_papers_table_is_relative_to_gsp_fd(undrawn):
    text = page_of(invent()).text
    assert f"{MATCHED} +42.9% −25.0% 0.0% +19.0 pp" in text
    assert "Today −4.8%" in text
