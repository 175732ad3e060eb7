import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core.errors import NumbaError

import ibpa_assets
from ibpa_assets.core.compiled import exact_kernel, lean_kernel

INNER = """
from typing import NamedTuple
import numpy as np
from ibpa_assets.core.compiled import kernel

FEE, TAX, TABLE = {0}, {0}, np.array([{0}])

class Pair(NamedTuple):
    {1}: int
    {2}: int

@kernel
def price():
    return {0}

@kernel
def steady():
    return 7
"""
OUTER = """
import inner
from inner import FEE, TABLE, price, steady
from ibpa_assets.core.compiled import kernel

@kernel
def by_kernel(): return price()
@kernel
def by_constant(): return FEE
@kernel
def by_attribute(): return inner.TAX
@kernel
def by_later_kernel(): return later()
@kernel
def later(): return TABLE[0]
@kernel
def by_field(pair): return pair.left
@kernel
def untouched(): return steady()

print(by_kernel(), by_constant(), by_attribute(), by_later_kernel(), by_field(inner.Pair(1, 2)))
print(untouched(), sum(untouched.stats.cache_hits.values()))
"""


def run_outer(folder, **environment):
    command = [sys.executable, "-B", "-c", "import outer"]
    output = subprocess.check_output(command, cwd=folder, text=True, env=os.environ | environment)
    return output.splitlines()


def test_an_edit_elsewhere_recompiles_the_kernels_that_it_reaches_and_no_others(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(1, "left", "right"))
    assert run_outer(tmp_path) == ["1 1 1 1 1", "7 0"]
    (tmp_path / "inner.py").write_text(INNER.format(2, "right", "left"))
    assert run_outer(tmp_path) == ["2 2 2 2 2", "7 1"]


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(1, "left", "right"))
    # A file in a folder's place stops root too, which permissions would not.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert run_outer(tmp_path, **nowhere) == ["1 1 1 1 1", "7 0"]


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
    package = Path(ibpa_assets.__file__).parent
    direct = re.compile(r"\b(njit|jitclass|guvectorize)\b|numba\.(jit|vectorize)\b")
    modules = [file for file in package.rglob("*.py") if direct.search(file.read_text())]
    assert modules == [package / "compiled.py"]
