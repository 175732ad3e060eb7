import pkgutil
import re
import runpy
from importlib import import_module
from pathlib import Path

import pytest

import ibpa_assets as ibpa
from ibpa_assets.auction.mechanisms import PLAN_RULES
from ibpa_assets.defs.logs import DAILY
from ibpa_assets.estimation.rules import VALUATION_RULES
from ibpa_assets.interface.keys import analysis_settings
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import results
from ibpa_assets.warehouse.store import Table
from tests.defs.helpers import fixed_hedge, published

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


def test_the_settings_reference_is_current_and_lists_the_choices():
    script = runpy.run_path(str(DOCS / "settings_reference.py"))
    written = script["PAGE"].read_text(encoding="utf-8")
    assert written == script["render"](), "Run python docs/settings_reference.py"
    assert "`sensitivity`, `stress` |" in re.search(r"^\| `skip` .*", written, re.M)[0]


@pytest.mark.parametrize(
    ("key", "value", "taken_by", "refusal"),
    [
        ("doubt", 2.0, "both", None),
        ("correlation", 0.5, "`estimate`", "shapes the estimate"),
        ("plan_name", "other", "", "needs a home"),
    ],
)
def test_the_settings_reference_says_which_function_takes_a_key(key, value, taken_by, refusal):
    row = re.search(rf"^\| `{key}` .*", prose(DOCS / "reference/settings.md"), re.M)[0]
    assert row.split("|")[3].strip() == taken_by
    if refusal:
        with pytest.raises(ibpa.InputError, match=refusal):
            analysis_settings({key: value}, Settings())
    else:
        assert getattr(analysis_settings({key: value}, Settings()), key) == value


def test_the_list_of_tables_has_every_table_and_no_other(demo_home):
    modules = pkgutil.iter_modules(results.__path__, f"{results.__name__}.")
    members = (member for each in modules for member in vars(import_module(each.name)).values())
    tables = {member.name for member in members if isinstance(member, Table)}
    tables |= {row["name"] for row in published(demo_home, "SHOW TABLES")} | {DAILY}
    rows = re.findall(r"^\|.*", prose(DOCS / "reference/pipeline.md"), re.M)
    assert set(re.findall(r"`([a-z_]+)`", "".join(rows))) == tables


@pytest.mark.parametrize(
    ("page", "heading", "rules"),
    [("method", "Rules", PLAN_RULES), ("estimation", "From bids to values", VALUATION_RULES)],
)
def test_a_table_of_rules_has_every_rule(page, heading, rules):
    text = prose(DOCS / f"explanation/{page}.md").split(f"\n## {heading}\n")[1].split("\n#")[0]
    _, *first_cells = re.findall(r"^\| (`.*?) \|", text, re.M)
    assert set(re.findall("`(.*?)`", "".join(first_cells))) == set(rules)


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
