"""The one way in which kernels are compiled and cached.

Numba freezes into a kernel every constant and step that it uses, and the order of the fields of
every named tuple that it is given, but checks its cache only against the kernel's own file. So each
cache entry is named by a hash of that file and of every file of this package that it imports,
directly or not. A named tuple is among those, because the kernel's annotations name it.

A function with fast arithmetic that a kernel calls must be `inlined`. Otherwise it is optimised
once more when it comes from the cache, and its sums round differently from the first run's.
"""

from __future__ import annotations

import hashlib
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but infinity keeps its meaning: it is the price of
# what is not for sale.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan", "arcp"},
}
_ROOT = Path(__file__).parents[2]  # the folder that holds the package
_IMPORT = re.compile(r"(?:from|import) (ibpa_assets[\w.]*)(?: import (\([^)]*|.*))?")
_STARTED = time.time()
_LONGEST_SAVE = 10  # seconds to wait for another process


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a step of a lean kernel into its callers. Called from Python, it runs as Python."""
    return _step(function)


def kernel_of(step: Function) -> Function:
    """An `inlined` step as a kernel of its own, for a caller in Python that needs it quick."""
    return _compile(FunctionType(step.__code__, step.__globals__), _nrt=False)


def strict(function: Function) -> Function:
    """Inline a step whose result must be the same to the last bit wherever it is used."""
    return _step(function, fastmath=False)


def exact_kernel(function: Function) -> Function:
    """Compile a function in IEEE arithmetic: NaN keeps its meaning, and no sum is reordered."""
    return _compile(function, fastmath=False)


def exact_inlined(function: Function) -> Function:
    """Copy a step of an exact kernel into its callers, whose arithmetic it then follows."""
    return _compile(function, fastmath=False, inline="always")


def _step(function: Any, **options: Any) -> Any:
    """Numba's entry point for Python would take longer to compile than the step itself."""
    function.targetoptions = _OPTIONS | {"_nrt": False, "forceinline": True} | options
    return register_jitable(**function.targetoptions)(function)


def _compile(function: Any, **options: Any) -> Any:
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    file = Path(function.__code__.co_filename)
    # With no source to read or no folder to write in, each process compiles for itself.
    with suppress(OSError, RuntimeError):
        if source_hash := _source_hash(file):
            function.__qualname__ += f"_{source_hash}"  # by which Numba names the cache's files
            dispatcher._cache = _Cache(function, file.stem, source_hash)
    return dispatcher


class _Cache(FunctionCache):
    """Numba's cache, which also deletes what older source of the same module left in it."""

    def __init__(self, function: FunctionType, module: str, source_hash: str) -> None:
        super().__init__(function)
        self.module, self.source_hash = module, source_hash

    def save_overload(self, sig: Any, data: Any) -> None:
        from filelock import FileLock

        folder = Path(self.cache_path)
        # Without the lock, two processes could give one file name to the code for two signatures.
        with suppress(OSError), FileLock(folder / "kernels.lock", timeout=_LONGEST_SAVE):
            for entry in folder.glob(f"{self.module}.*.nb[ic]"):
                if self.source_hash not in entry.name:
                    entry.unlink()
            super().save_overload(sig, data)


@cache
def _source_hash(file: Path) -> str | None:
    """None after an edit while this process ran, since it may have loaded the older source."""
    files = sorted(source_files(file))
    source = b"\0".join([numba.__version__.encode(), *map(Path.read_bytes, files)])
    if any(_STARTED < each.stat().st_mtime <= time.time() for each in files):
        return None
    return hashlib.sha256(source).hexdigest()[:16]


def source_files(file: Path) -> set[Path]:
    """The file, and every file of this package that it imports, directly or not."""
    found, unread = {file}, [file]
    while unread:
        new = _imported_files(unread.pop()) - found
        found |= new
        unread += new
    return found


@cache
def _imported_files(file: Path) -> set[Path]:
    """In `from a import b`, both `a` and `a.b` may be modules or packages."""
    places = []
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        place = _ROOT.joinpath(*module.split("."))
        places.append(place)
        if place.is_dir():
            places += [place / name for name in re.findall(r"\w+", names)]
    files = (each / "__init__.py" if each.is_dir() else each.with_suffix(".py") for each in places)
    return set(filter(Path.is_file, files))
