"""The one way in which the mechanism's kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but infinity keeps its meaning: it is the price of
# what is not for sale.
_OPTIONS = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan", "arcp"},
}


def kernel(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def lean_kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return cast(Function, numba.njit(**_OPTIONS, _nrt=False)(function))


def inlined(function: Function) -> Function:
    """Compile a step of a lean kernel into its callers."""
    return cast(Function, numba.njit(**_OPTIONS, _nrt=False, forceinline=True)(function))
