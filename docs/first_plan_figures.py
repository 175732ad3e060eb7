"""Run the code of tutorials/first-plan.md, and save its pictures in images/."""

from __future__ import annotations

import re
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent


def main(images: Path = DOCS / "images") -> dict[str, Any]:
    """Returns the tutorial's variables."""
    page = (DOCS / "tutorials" / "first-plan.md").read_text(encoding="utf-8")
    variables: dict[str, Any] = {}
    pyplot.close("all")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), variables)
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(images / f"first-plan-{number}.png", dpi=110)
    pyplot.close("all")
    return variables


if __name__ == "__main__":
    main()
