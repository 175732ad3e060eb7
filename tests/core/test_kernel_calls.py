"""A fast-math kernel that another calls is optimised twice when the caller comes from the cache,
and once when it is compiled afresh. Its sums then round differently, and so does a plan."""

import importlib
import inspect
import pkgutil

from numba.extending import is_jitted

from ibpa_assets import auction, counterfactual, market, pricing


def is_compiled(value):
    """A kernel, or a step that is compiled into its callers."""
    return is_jitted(value) or (inspect.isfunction(value) and hasattr(value, "targetoptions"))


def compiled_functions():
    for package in (auction, counterfactual, market, pricing):
        for found in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            for value in filter(is_compiled, vars(importlib.import_module(found.name)).values()):
                yield getattr(value, "py_func", value)


def test_every_fast_math_function_that_a_kernel_calls_is_inlined():
    callees = {
        callee
        for caller in compiled_functions()
        for name in caller.__code__.co_names
        if is_compiled(callee := caller.__globals__.get(name))
    }
    fast = [callee for callee in callees if callee.targetoptions["fastmath"]]
    assert len(fast) > 20
    assert [callee.__name__ for callee in fast if not callee.targetoptions.get("forceinline")] == []
