import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import grimp
import numpy as np
import pytest
from filelock import FileLock
from numba.core.errors import NumbaError

import ibpa_assets
from ibpa_assets.core import compiled
from ibpa_assets.core.compiled import exact_kernel, lean_kernel, source_files

PACKAGE = Path(ibpa_assets.__file__).parent
DECORATORS = "from ibpa_assets.core.compiled import inlined, kernel\n"
# A small package of the same name. Each module in READERS has a kernel that reads 1 from another.
MODULES = {
    "__init__": "",
    "report": "TITLE = 1",
    "fees": "FEE = 1",
    "rates/__init__": "from ibpa_assets.rates.base import BASE\nRATE = BASE",
    "rates/base": "BASE = 1",
    "rates/taxes": "TAX = 1",
    "steps": DECORATORS + "@inlined\ndef step(): return 1",
    "pairs": "from collections import namedtuple\nPair = namedtuple('Pair', 'left right')",
}
READERS = {
    "by_constant": ("from ibpa_assets.fees import FEE", "FEE", "0"),
    "by_way_of_another": ("from ibpa_assets.rates import RATE", "RATE", "0"),
    "by_attribute": ("from ibpa_assets.rates import (\n    taxes,\n)", "taxes.TAX", "0"),
    "by_step": ("from ibpa_assets.steps import step", "step()", "0"),
    "by_field": ("from ibpa_assets.pairs import Pair", "given.left", "Pair(1, 2)"),
    "by_itself": ("", "1", "0"),
}
READER = """{}
@kernel
def read(given): return {}
print(read({}), "cached" if read.stats.cache_hits else "compiled")
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "ibpa_assets"
    readers = {name: DECORATORS + READER.format(*parts) for name, parts in READERS.items()}
    for name, source in (MODULES | readers | {"core/__init__": ""}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / f"{name}.py").write_text(source)
    shutil.copy(compiled.__file__, folder / "core")
    return folder


def start(package, program, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": ""} | environment
    command = [sys.executable, "-B", "-c", program]
    return subprocess.Popen(
        command, cwd=package.parent, env=environment, stdout=subprocess.PIPE, text=True
    )


def run(package, readers, first="", **environment):
    program = first + "".join(f"\nimport ibpa_assets.{name}" for name in readers)
    with start(package, program, **environment) as process:
        return dict(zip(readers, process.stdout.read().splitlines(), strict=True))


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


def entries(package):
    return {file.name for file in package.rglob("*.nb[ic]")}


def test_an_edit_recompiles_the_kernels_that_import_it_and_replaces_their_entries(package):
    assert run(package, READERS) == dict.fromkeys(READERS, "1 compiled")
    before = entries(package)
    for name in ("report", "fees", "rates/base", "steps"):
        edit(package / f"{name}.py", "1", "2")
    edit(package / "pairs.py", "left right", "right left")
    assert run(package, READERS) == dict.fromkeys(READERS, "2 compiled") | {
        "by_attribute": "1 compiled",
        "by_itself": "1 cached",
    }
    edit(package / "rates/taxes.py", "1", "2")
    edit(package / "by_itself.py", "return 1", "return 2")
    recompiled = dict.fromkeys(["by_attribute", "by_itself"], "2 compiled")
    assert run(package, READERS) == dict.fromkeys(READERS, "2 cached") | recompiled
    assert len(entries(package)) == len(before) == 2 * len(READERS)
    assert not entries(package) & before


def test_a_process_that_outlives_an_edit_does_not_cache_the_old_code_as_the_new(package):
    load_then_edit = (
        "import pathlib, time, ibpa_assets.core.compiled, ibpa_assets.fees as fees\n"
        "time.sleep(0.05)\n"  # a file's time may lag the clock by a tick
        "pathlib.Path(fees.__file__).write_text('FEE = 2')"
    )
    assert run(package, ["by_constant"], load_then_edit) == {"by_constant": "1 compiled"}
    assert run(package, ["by_constant"]) == {"by_constant": "2 compiled"}


def test_kernels_run_where_no_cache_can_be_written(package):
    # A file in a folder's place stops root too, which permissions would not.
    blocked = package / "__pycache__"
    blocked.touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert run(package, ["by_step"], **nowhere) == {"by_step": "1 compiled"}
    assert not entries(package)


def test_processes_save_in_turn_and_each_signature_keeps_its_own_code(package):
    (package / "twice.py").write_text(DECORATORS + "@kernel\ndef twice(x): return 2 * x")
    load = "from ibpa_assets.twice import twice\n"
    announce = (
        "import filelock\n"
        "acquire = filelock.FileLock.acquire\n"
        "filelock.FileLock.acquire = lambda lock: print(flush=True) or acquire(lock, timeout=600)\n"
    )
    with FileLock(package / "__pycache__/kernels.lock"):
        processes = [start(package, f"{announce}{load}print(twice({x}))") for x in (2, 0.25)]
        assert [process.stdout.readline() for process in processes] == ["\n", "\n"]
        assert not entries(package)
    assert [process.communicate()[0] for process in processes] == ["4\n", "0.5\n"]
    both = start(package, f"{load}print(twice(2), twice(0.25), len(twice.stats.cache_hits))")
    assert both.communicate()[0] == "4 0.5 2\n"


def test_a_hash_covers_every_import_that_grimp_finds_and_no_surface():
    graph = grimp.build_graph("ibpa_assets", cache_dir=None)

    def file_of(module):
        place = PACKAGE.parent.joinpath(*module.split("."))
        return place / "__init__.py" if place.is_dir() else place.with_suffix(".py")

    with_kernels = graph.find_modules_that_directly_import(compiled.__name__)
    assert len(with_kernels) > 30
    for module in with_kernels:
        hashed = source_files(file_of(module))
        assert hashed >= set(map(file_of, graph.find_upstream_modules(module))), module
        folders = {file.relative_to(PACKAGE).parts[0] for file in hashed}
        assert not folders & {"cli", "defs", "ingest", "interface", "report", "warehouse"}, module


def test_an_exact_kernel_keeps_nan_and_the_order_of_a_sum():
    @exact_kernel
    def total(values):
        result = 0.0
        for value in values:
            if not np.isnan(value):
                result += value
        return result

    assert total(np.array([1e16, *[1.0] * 64, np.nan, -1e16])) == 0.0


def test_numba_still_turns_reference_counting_off_for_a_lean_kernel():
    @lean_kernel
    def allocate():
        return np.zeros(3)

    with pytest.raises(NumbaError, match="Only accept returning of array"):
        allocate()


def test_no_module_compiles_a_kernel_by_itself():
    direct = re.compile(r"\b(njit|jitclass|guvectorize)\b|numba\.(jit|vectorize)\b")
    modules = [file for file in PACKAGE.rglob("*.py") if direct.search(file.read_text())]
    assert modules == [Path(compiled.__file__)]
