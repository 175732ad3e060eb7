import re
import runpy
from pathlib import Path

from matplotlib.image import imread

ROOT = Path(__file__).parents[1]


def test_the_tutorial_prints_what_it_says(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    code = "".join(
        re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorials/the-idea.md").read_text(), re.S)
    )
    exec(code, {})
    printed, promised = capsys.readouterr().out, "".join(re.findall(r"^# (.*\n)", code, re.M))
    decimal = re.compile(r"\d\.\d{2,}")
    assert decimal.sub("", printed) == decimal.sub("", promised)
    for ours, theirs in zip(decimal.findall(printed), decimal.findall(promised), strict=True):
        assert abs(float(ours) - float(theirs)) < 1.5 * 10.0 ** (2 - len(theirs))  # a last digit


def test_its_figures_are_drawn_by_the_product(tmp_path):
    runpy.run_path(str(ROOT / "docs/tutorial_figures.py"))["main"](tmp_path)
    kept = sorted((ROOT / "docs/images").glob("tutorial-*.png"))
    assert len(kept) == 3
    for path in kept:
        assert abs(imread(tmp_path / path.name) - imread(path)).mean() < 0.03
