from graphlib import CycleError, TopologicalSorter

import grimp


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
