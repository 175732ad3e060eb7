"""The page in headless Chromium, at laptop and phone widths."""

import pytest
from playwright.sync_api import sync_playwright

from ibpa_assets.report import render_report
from tests.helpers import CHROMIUM, needs_chromium
from tests.report.tables import HOSTILE, database, invent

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
        assert "Main doubt" in page.inner_text("header")
        sizes = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(sizes) > 10
        assert min(sizes) > 0
        for link in page.locator("nav a").all():
            assert page.locator(link.get_attribute("href")).count() == 1

        page.set_viewport_size({"width": 1280, "height": 720})
        for part in (".advice", ".opening img"):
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
