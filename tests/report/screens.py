"""What a browser finds clipped in a report, on a phone and on paper."""

from playwright.sync_api import sync_playwright

from tests.helpers import CHROMIUM

_A4 = 718  # pixels, inside margins of 10 mm
# Elements that reach past the screen, or hide some of their width, and charts whose text of 10
# points comes out under 11 pixels.
_CLIPPED = """() => [...document.querySelectorAll("main *")].filter(element => {
    const box = element.getBoundingClientRect(), screen = document.documentElement.clientWidth;
    const hides = getComputedStyle(element).overflowX != "visible"
        && element.scrollWidth > element.clientWidth + 1;
    const isTiny = screen <= 390 && element.tagName == "IMG"
        && box.width / element.naturalWidth * 40 / 3 < 11;
    return box.width > 0 && (box.right > screen + 1 || box.left < -1 || hides || isTiny);
}).map(element => element.outerHTML.slice(0, 200))"""


def clipped(*reports):
    """With every fold open, at 390 pixels and printed on A4."""
    found = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        for report in reports:
            page.goto(report.as_uri())
            page.eval_on_selector_all("details", "all => all.forEach(fold => fold.open = true)")
            for media, width in ("screen", 390), ("print", _A4):
                page.emulate_media(media=media)
                page.set_viewport_size({"width": width, "height": 800})
                found += [(report.name, width, part) for part in page.evaluate(_CLIPPED)[:3]]
    return found
