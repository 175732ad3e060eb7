import runpy
from pathlib import Path

import pytest

import ibpa_assets as ibpa

DOCS = Path(__file__).parents[2] / "docs"


def test_the_tutorial_runs_draws_its_pictures_and_finds_the_true_uplift(tmp_path):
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
