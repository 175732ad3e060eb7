import re
import runpy
from pathlib import Path

import pytest

import ibpa_assets as ibpa
from tests.defs.helpers import fixed_hedge

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def test_the_tutorial_runs_draws_its_pictures_and_finds_the_true_uplift(tmp_path):
    with fixed_hedge(level=0.8, spread=0.12):
        made = runpy.run_path(str(DOCS / "first_plan_figures.py"))["main"](tmp_path)
    kept = {path.name for path in DOCS.glob("images/first-plan-*.png")}
    assert {path.name for path in tmp_path.iterdir()} == kept and kept
    pair = ("IBPA-matched", "GSP-logged")
    true_uplift, _ = ibpa.compare(made["truth"], ibpa.Study.coarse()).uplift(*pair)
    assert made["comparison"].uplift(*pair)[0] == pytest.approx(true_uplift, abs=0.03)


def test_the_python_reference_is_current():
    script = runpy.run_path(str(DOCS / "library_reference.py"))
    assert set(script["PUBLIC"][""].split()) == set(ibpa.__all__)
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["render"](), "Run python docs/library_reference.py"


def test_the_guides_import_only_public_names():
    public = runpy.run_path(str(DOCS / "library_reference.py"))["PUBLIC"]
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    imports = re.findall(r"^from ibpa_assets\.?(\S*) import (.*)", text, re.M)
    assert imports
    for module, names in imports:
        assert set(names.split(", ")) <= set(public[module].split()), module


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_and_anchor_resolves(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_links_to_every_page():
    linked = {ROOT / path for path in re.findall(r"\]\((docs/[^)#]+\.md)", prose(PAGES[0]))}
    assert linked == set(PAGES[1:])


def test_pages_that_the_code_names_exist():
    files = [*ROOT.glob("ibpa_assets/**/*.py"), *ROOT.glob("deployments/**/*.yaml")]
    text = "".join(file.read_text(encoding="utf-8") for file in files)
    named = {ROOT / path for path in re.findall(r"docs/[\w/-]+\.md", text)}
    assert named and named <= set(PAGES)
