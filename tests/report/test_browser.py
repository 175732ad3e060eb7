"""The page in headless Chromium, at laptop and phone widths."""

import pytest
from playwright.sync_api import expect, sync_playwright

from ibpa_assets.report import render_report
from tests.helpers import CHROMIUM, needs_chromium
from tests.report.screens import clipped
from tests.report.tables import (
    HOSTILE,
    ROBUST,
    TUNED,
    advised,
    after_launch,
    database,
    invent,
    rehearsed,
)

pytestmark = needs_chromium

_WIDTHS = (1280, 390, 320)
_OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


@pytest.fixture
def hostile_report(tmp_path):
    tables = invent(segments=HOSTILE, advertisers=HOSTILE)
    tables["run_notes"] = [{"asset": "logs", "level": "warning", "message": n} for n in HOSTILE]
    path = tmp_path / "report.html"
    path.write_text(render_report(database(tables)), encoding="utf-8")
    return path


@pytest.fixture
def demo_report(demo_home):
    return demo_home / "report.html"


@pytest.mark.parametrize("report", ["hostile_report", "demo_report"])
def test_the_page_stands_alone_and_fits_every_screen(report, request):
    address = request.getfixturevalue(report).as_uri()
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        complaints, asked = [], []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda complaint: complaints.append(str(complaint)))
        page.on("request", lambda sent: asked.append(sent.url))
        page.goto(address)
        assert "Next." in page.inner_text("header")
        sizes = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(sizes) > 10
        assert min(sizes) > 0
        for link in page.locator("nav a").all():
            assert page.locator(link.get_attribute("href")).count() == 1

        page.set_viewport_size({"width": 1280, "height": 720})
        for part in (".advice", ".next"):
            box = page.locator(part).bounding_box()
            assert box["y"] + box["height"] < 720, part

        amounts = page.locator("details", has_text="Amounts per auction")
        assert not amounts.locator("table").is_visible()
        amounts.locator("summary").click()
        assert amounts.locator("table").is_visible()

        for unfolded in (False, True):
            page.eval_on_selector_all(
                "details", "(all, on) => all.forEach(d => d.open = on)", unfolded
            )
            for width in _WIDTHS:
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate(_OVERFLOW) == 0, (width, unfolded)
    assert complaints == []
    assert [url for url in asked if not url.startswith("data:")] == [address]


def test_nothing_is_clipped_on_a_phone_or_on_paper_whatever_the_action(
    tmp_path, demo_report, hostile_report
):
    outlook = {"advertiser_outlook": rehearsed(HOSTILE, HOSTILE)["advertiser_outlook"]}
    cases = {
        "pilot IBPA": {},
        "run a scalar plan": {"scalar": "OPT-SB-FD"},
        "tune reserves": {"revenues": {TUNED: 1.39}},
        "keep today's auction": {"revenues": {TUNED: 1.01, ROBUST: 1.02}},
        "get better data": {"check_results": []},
    }
    reports = []
    for action, case in cases.items():
        tables = advised(budgets=True, **outlook, **after_launch(), **case)
        assert tables["recommendation"][0]["action"] == action
        reports.append(tmp_path / f"{action.split()[0]}.html")
        reports[-1].write_text(render_report(database(tables)), encoding="utf-8")
    assert clipped(*reports, demo_report, hostile_report) == []


def test_a_table_that_is_too_wide_is_found_clipped(tmp_path, demo_report):
    page = tmp_path / "report.html"
    page.write_text(demo_report.read_text().replace('<table class="wide">', "<table>"))
    assert clipped(page)


def test_section_links_work_in_a_file_and_in_a_frame_like_mlflows(demo_report):
    framing = """html => new Promise(loaded => {
        const frame = Object.assign(document.createElement("iframe"), {width: 900, height: 600});
        frame.sandbox = "allow-scripts";
        frame.src = URL.createObjectURL(new Blob([html], {type: "text/html"}));
        frame.onload = () => loaded();
        document.body.append(frame);
    })"""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.evaluate(framing, demo_report.read_text(encoding="utf-8"))
        page.frames[1].click("nav a[href='#stress']")
        expect(page.frames[1].locator("#stress h2")).to_be_in_viewport()

        page.goto(demo_report.as_uri())
        page.click("nav a[href='#stress']")
        expect(page.locator("#stress h2")).to_be_in_viewport()
        assert page.url.endswith("#stress")
