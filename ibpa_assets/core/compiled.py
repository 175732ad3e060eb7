"""The one way in which kernels are compiled and cached.

Numba freezes into a kernel every constant and kernel that it uses, and the order of the fields of
every named tuple that it is given, but checks its cache only against the kernel's own file. So each
cache entry is filed under a digest of all of those, and an edit to any of them is a cache miss.

A function with fast arithmetic that a kernel calls must be `inlined`. Otherwise it is optimised
once more when it comes from the cache, and its sums round differently from the first run's.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from enum import EnumMeta
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import is_jitted, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but infinity keeps its meaning: it is the price of
# what is not for sale.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan", "arcp"},
}
_LONGEST_COMPILE = 120  # seconds to wait for another process
# Numba supplies the code for these itself, and checks its own version.
_BUILT_IN = {"builtins", "cmath", "math", "numba", "numpy", "operator"}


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
    name, compile_signature = function.__qualname__, dispatcher.compile

    # The cache is chosen at first use, when the kernel's whole module has been defined.
    def compile_with_cache(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as turn:
            if signature not in dispatcher.overloads:
                function.__qualname__ = f"{name}_{_digest(dispatcher, signature)}"
                # If no folder is writable, each process compiles for itself.
                with suppress(RuntimeError, OSError):
                    dispatcher.enable_caching()
                    # Another process that is compiling this kernel will leave it in the cache.
                    lock = Path(dispatcher.stats.cache_path, f"{function.__module__}.{name}.lock")
                    turn.enter_context(FileLock(lock, timeout=_LONGEST_COMPILE))
            return compile_signature(signature)

    dispatcher.compile = compile_with_cache
    return dispatcher


def _digest(dispatcher: Any, signature: Any) -> str:
    parts = [*_describe(dispatcher, (), set()), *_describe_type(signature)]
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]


def _describe_type(numba_type: Any) -> Iterator[str]:
    """An argument's type, with the field names that Numba's own description leaves out."""
    yield f"{numba_type} {getattr(numba_type, 'fields', '')}"
    members = numba_type if isinstance(numba_type, tuple) else getattr(numba_type, "types", ())
    for member in members:
        yield from _describe_type(member)


def _describe(value: Any, names: tuple[str, ...], visited: set[Any]) -> Iterator[str]:
    """Whatever of `value` can reach machine code. `names` are those that its user mentions."""
    if is_jitted(value):
        yield from _describe(value.targetoptions, names, visited)
        yield from _describe(value.py_func, names, visited)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] not in _BUILT_IN and (value, names) not in visited:
            visited.add((value, names))
            yield from _describe(_mentioned(vars(value), names), names, visited)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, dict):
        yield from _describe(tuple(sorted(value.items())), names, visited)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for item in value:
            yield from _describe(item, names, visited)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_varnames}"
        yield from _describe(value.co_consts, names, visited)
    elif isinstance(value, EnumMeta):
        yield repr(dict(value.__members__))
    elif isinstance(value, type):
        yield f"{value} {getattr(value, '_fields', '')} {getattr(value, '_field_defaults', '')}"
    elif callable(value) and isinstance(function := inspect.unwrap(value), FunctionType):
        yield from _describe_function(function, visited)
    else:
        yield repr(value)


def _describe_function(function: FunctionType, visited: set[Any]) -> Iterator[str]:
    yield f"{function.__module__}.{function.__name__}"
    if function in visited or function.__module__.partition(".")[0] in _BUILT_IN:
        return
    visited.add(function)
    names = tuple(_names(function.__code__))
    captured = tuple(cell.cell_contents for cell in function.__closure__ or ())
    used = _mentioned(function.__globals__, names)
    parts = function.__code__, function.__defaults__, captured, used
    yield from _describe((*parts, getattr(function, "targetoptions", None)), names, visited)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _mentioned(namespace: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: namespace[name] for name in names if name in namespace}
