"""Write docs/reference/library.md from the docstrings: `python docs/library_reference.py`."""

from __future__ import annotations

import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parent / "reference" / "library.md"

# The public names, by module under ibpa_assets. A name once listed here keeps working.
PUBLIC = {
    "": "estimate compare build_plan stress_test budget_outcomes audit quote read_market Study"
    " InputError",
    "market": "read_market Market Segments Partition Advertiser Prior Distribution Counts",
    "pricing": "fit_curve fit_curves curve_tasks CurveSettings CurveTask RevenueCurve",
    "auction": "build_plan needed_curves RULES Plan Winner Gsp",
    "counterfactual": "compare design_mechanisms simulate meeting_floor MECHANISMS audit"
    " audit_scenarios disclosure_sweep information_sweep correlation_sweep welfare_frontier"
    " ex_ante_bound clearing_prices Study Comparison Audit",
    "serving": "Auctioneer",
    "report": "render_report plot_asset",
    "compute": "task_runner",
}
# Users get these from `estimate`, and never make or import them.
RESULTS = {
    "interface.result": "MarketEstimate",
    "evidence.backtesting": "Backtest",
    "evidence.tables": "UpliftIntervals SensitivityTable",
}
_WIDTH = 100
_INTRODUCTION = """\
# Python reference

<!-- Written by docs/library_reference.py from the docstrings. Change those, and run it again. -->

`import ibpa_assets as ibpa` gives the main functions. [The tutorial](../tutorials/first-plan.md)
uses them on logs, and [a guide](../how-to/market-files.md) on a market file.

The names on this page keep working from one release to the next. Other modules are internal, and so
are the fields that hold a plan's or a curve's arrays (`engine`, `ladder`, `nested`, `groups`,
`totals`). Functions with a `run_tasks` argument work in the calling process, unless it comes from
`task_runner`."""


def render() -> str:
    blocks, described = [_INTRODUCTION], set()
    for module, names in PUBLIC.items():
        blocks.append(f"## `{_qualified(module)}`")
        repeated = [f"`{name}`" for name in names.split() if name in described]
        if repeated:
            blocks.append(f"Also here, and described above: {', '.join(repeated)}.")
        for name in names.split():
            if name not in described:
                blocks += _entry(name, getattr(import_module(_qualified(module)), name))
                described.add(name)
    blocks.append("## Results of `estimate`")
    for module, names in RESULTS.items():
        for name in names.split():
            result = getattr(import_module(_qualified(module)), name)
            blocks += [f"### `{name}`", _docstring(result), _members(result)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _qualified(module: str) -> str:
    return f"ibpa_assets.{module}".rstrip(".")


def _entry(name: str, value: Any) -> list[str]:
    if not callable(value):
        return [f"### `{name}`", ", ".join(f"`{item}`" for item in value)]
    arguments = _arguments(value)
    call = f"{name}({', '.join(arguments)})"
    if len(call) > _WIDTH:
        call = f"{name}(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"
    members = _members(value) if inspect.isclass(value) else ""
    return [f"### `{name}`", f"```text\n{call}\n```", _docstring(value), members]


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


def _docstring(value: Any) -> str:
    """As Markdown, in which the entries under a heading such as `Args:` are a list."""
    text = inspect.cleandoc(value.__doc__ or "")
    if text.startswith(f"{value.__name__}("):  # a dataclass's stand-in for a docstring
        return ""
    paragraphs = []
    for paragraph in text.split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading in ("Args:", "Attributes:", "Raises:", "Returns:"):
            body = re.sub(r"^    ([\w*, ]+): ", r"- `\1`: ", body, flags=re.MULTILINE)
            paragraph = f"{heading}\n\n" + re.sub(r"^ +", "  ", body, flags=re.MULTILINE)
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def _members(cls: type) -> str:
    """The methods and properties that have a docstring, each with its first paragraph."""
    lines = []
    for name, member in inspect.getmembers(cls):
        is_property = isinstance(member, property | cached_property)
        is_ours = getattr(member, "__module__", None) and member.__module__.startswith("ibpa")
        if name[0] != "_" and (is_property or (is_ours and callable(member))) and member.__doc__:
            call = name if is_property else f"{name}({', '.join(_arguments(member))})"
            summary = inspect.cleandoc(member.__doc__).split("\n\n")[0].replace("\n", " ")
            lines.append(f"- `{call}`: {summary}")
    return "Members:\n\n" + "\n".join(lines) if lines else ""


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
