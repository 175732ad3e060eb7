"""The one way in which the mechanism's kernels are compiled."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but infinity keeps its meaning: it is the price of
# what is not for sale.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan", "arcp"},
}


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a step of a lean kernel into its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def strict(function: Function) -> Function:
    """Inline a step whose result must be the same to the last bit wherever it is used."""
    return _compile(function, _nrt=False, forceinline=True, fastmath=False)


def _compile(function: Any, **options: Any) -> Any:
    # Numba's cache misses a change in a kernel imported from another file, and would go on running
    # the old code. It files entries by name, so the name carries a checksum of those files.
    if checksum := zlib.crc32(b"".join(map(_source, sorted(_imported_files(function))))):
        function.__qualname__ += f"_{checksum:x}"
    return numba.njit(**_OPTIONS | options)(function)


def _imported_files(function: Any) -> set[str]:
    used = (value.py_func for value in function.__globals__.values() if is_jitted(value))
    others = {f.__code__.co_filename: f for f in used if f.__module__ != function.__module__}
    return set(others).union(*map(_imported_files, others.values()))


@cache
def _source(file: str) -> bytes:
    return Path(file).read_bytes()
