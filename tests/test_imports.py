import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp
import pytest

PACKAGE = Path(__file__).parents[1] / "ibpa_assets"


def circle_in(package):
    """Modules that import each other in a ring, at their tops or inside functions."""
    graph = grimp.build_graph(package, exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return set(error.args[1])
    return None


def test_no_modules_import_each_other():
    assert circle_in("ibpa_assets") is None


def test_a_circle_through_a_late_import_is_found(tmp_path, monkeypatch):
    (tmp_path / "ring").mkdir()
    sources = {"__init__": "", "a": "import ring.b", "b": "def f():\n    import ring.a"}
    for name, source in sources.items():
        (tmp_path / "ring" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert circle_in("ring") == {"ring.a", "ring.b"}


@pytest.mark.parametrize("attribute", ["settings", "home", "scenario"])
def test_no_asset_reads_behind_the_back_of_its_step(attribute):
    """What an asset reads through `step.pipeline` is not recorded, and a scenario would miss it."""
    bypass = re.compile(rf"step\.pipeline\.{attribute}\b")
    sources = {file: file.read_text() for file in (PACKAGE / "defs").rglob("*.py")}
    # An asset that looks at the home is never reused, whatever else it reads.
    reusable = {name: text for name, text in sources.items() if "step.home" not in text}
    assert [name for name, text in reusable.items() if bypass.search(text)] == []
