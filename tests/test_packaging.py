import ast
import json
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from ibpa_assets.tracking.code import code_version

ROOT = Path(__file__).parents[1]
PROBE = """
import json, ibpa_assets
from ibpa_assets.tracking.code import code_version
from ibpa_assets.warehouse import Home, open_warehouse, run_sql
with open_warehouse(Home("home")) as con:
    run_sql(con, "results/bookkeeping.sql")
print(json.dumps([ibpa_assets.__file__, code_version()]))
"""


def test_the_wheel_holds_everything_and_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    for source, packed in (("ibpa_assets", "ibpa_assets"), ("sql", "ibpa_assets/sql")):
        for file in (ROOT / source).rglob("*.*"):
            if "__pycache__" not in file.parts:
                assert (site / packed / file.relative_to(ROOT / source)).is_file()
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output([sys.executable, "-c", PROBE], cwd=tmp_path, env=environment)
    assert json.loads(output) == [str(site / "ibpa_assets" / "__init__.py"), code_version()]


def test_every_dependency_is_pinned_to_a_version_that_it_allows():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines())
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    for needed in map(Requirement, [*project["dependencies"], *extras]):
        assert pins[canonicalize_name(needed.name)] in needed.specifier


def test_every_package_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = list(map(Requirement, project["dependencies"]))
    declared = {canonicalize_name(n) for r in requirements for n in (r.name, *r.extras)}
    imported = set()
    for file in (ROOT / "ibpa_assets").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    outside = imported - sys.stdlib_module_names - {"ibpa_assets"}
    assert [n for n in outside if not declared & set(map(canonicalize_name, providers[n]))] == []


def test_the_makefile_names_only_tests_that_exist():
    named = re.findall(r"\btests/\S+", (ROOT / "Makefile").read_text())
    assert named and [path for path in named if not (ROOT / path).exists()] == []
