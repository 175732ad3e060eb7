"""Write docs/reference/library.md from the docstrings: `python docs/library_reference.py`."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parent / "reference" / "library.md"

# The public names, by module under ibpa_assets. A name once listed here keeps working.
PUBLIC = {
    "": "estimate analyse compare build_plan stress_test budget_outcomes audit quote read_market"
    " Study InputError",
    "market": "read_market Market Segments Partition Advertiser Prior Distribution Counts",
    "pricing": "fit_curve fit_curves curve_tasks CurveSettings CurveTask RevenueCurve",
    "auction": "build_plan needed_curves RULES Plan Winner Gsp",
    "counterfactual": "compare design_mechanisms simulate meeting_floor MECHANISMS audit"
    " audit_scenarios disclosure_sweep information_sweep correlation_sweep welfare_frontier"
    " ex_ante_bound clearing_prices Study Comparison Audit",
    "serving": "Auctioneer",
    "report": "render_report plot_asset",
    "compute": "task_runner",
    "synthetic": "random_market write_logs Traffic",
    "learning": "learn_market lasting_shading",
    "serving.decision_history": "read_decisions",
}
# Users get these from `estimate` and `analyse`, and never make or import them.
RESULTS = {
    "interface.result": "MarketEstimate",
    "interface.analysing": "Analysis",
    "evidence.backtesting": "Backtest",
    "evidence.tables": "UpliftIntervals SensitivityTable",
}
# Members that are public though they have no docstring.
_UNDESCRIBED = ("DRAWS", "load", "save")
# Members that are internal though they have one.
_INTERNAL = (
    "has_levels in_context lowest_reserves spread_by unknown_level with_bidders without_contexts"
)
_INTRODUCTION = """\
# Python reference

<!-- Written by docs/library_reference.py from the docstrings. Change those, and run it again. -->

The names on this page keep working from one release to the next, and `help(NAME)` describes each in
full. Other names are internal, as are the fields `engine`, `ladder`, `nested`, `groups` and
`totals`.

There are two functions `build_plan`. The top-level one chooses the rule, and can build the robust
plan. The one in `auction` takes the market as exact.

`compare(market)` is not the comparison of a run. It has no logs, so it tunes reserves in the model,
and it follows its `Study` and not the settings. A run's is
`analyse(estimate, decision_only=False).comparison`."""


def render() -> str:
    blocks, described = [_INTRODUCTION], set()
    for module, names in PUBLIC.items():
        entries, repeated = [], []
        for name in names.split():
            value = getattr(import_module(_qualified(module)), name)
            if id(value) in described:
                repeated.append(name)
            else:
                entries.append(_entry(name, value))
                described.add(id(value))
        if repeated:
            entries.append(f"- As above: {_listed(repeated)}")
        blocks += [f"## `{_qualified(module)}`", "\n".join(entries)]
    results = [
        _result(name, getattr(import_module(_qualified(module)), name))
        for module, names in RESULTS.items()
        for name in names.split()
    ]
    return (
        "\n\n".join([*blocks, "## Results of `estimate` and `analyse`", "\n".join(results)]) + "\n"
    )


def _qualified(module: str) -> str:
    return f"ibpa_assets.{module}".rstrip(".")


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _entry(name: str, value: Any) -> str:
    if not callable(value):
        return f"- **`{name}`**: {_listed(value)}"
    lines = [f"- **`{name}`**`({', '.join(_arguments(value))})`", _first_sentence(value)]
    if inspect.isclass(value) and (members := _members(value)):
        lines.append(f"Members: {_listed(members)}.")
    return "\\\n  ".join(lines)


def _result(name: str, cls: type) -> str:
    attributes = re.findall(r"^    (\w+): ", inspect.getdoc(cls) or "", re.MULTILINE)
    return f"- **`{name}`**: {_listed([*attributes, *_members(cls)])}"


def _arguments(function: Any) -> list[str]:
    """Names and defaults, without annotations or memory addresses."""
    arguments: list[str] = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if parameter.kind is parameter.KEYWORD_ONLY and not any(a[0] == "*" for a in arguments):
            arguments.append("*")
        if default is not parameter.empty:
            shown = getattr(default, "__name__", repr(default))
            arguments.append(f"{parameter.name}={'...' if shown.startswith('<') else shown}")
        elif parameter.name != "self":
            arguments.append(str(parameter.replace(annotation=parameter.empty)))
    return arguments


def _first_sentence(value: Any) -> str:
    paragraph = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split())
    return re.split(r"(?<=\.) ", paragraph)[0]


def _members(cls: type) -> list[str]:
    """The public methods with their arguments, and the public properties."""
    names = []
    for name, member in inspect.getmembers(cls):
        is_property = isinstance(member, property | cached_property)
        is_method = callable(member) and str(getattr(member, "__module__", "")).startswith("ibpa")
        is_described = (is_property or is_method) and member.__doc__
        if (
            name[0] != "_"
            and name not in _INTERNAL.split()
            and (is_described or name in _UNDESCRIBED)
        ):
            names.append(f"{name}({', '.join(_arguments(member))})" if is_method else name)
    return names


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
