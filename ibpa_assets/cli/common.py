"""Options and output that the commands share."""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer

_SEED = typer.Option("--seed", min=0, help="The same seed gives the same result.")

Seed = Annotated[int, _SEED]
# For commands that read ibpa.toml, where leaving the flag out means "as the file says".
SeedOverride = Annotated[int | None, _SEED]
Home = Annotated[
    Path | None,
    typer.Option(
        "--home",
        metavar="DIR",
        help="Where results and state are kept. Defaults to IBPA_HOME, then ./ibpa-home.",
    ),
]
Config = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="An ibpa.toml to read.")
]
Scenario = Annotated[
    str | None,
    typer.Option("--scenario", metavar="NAME", help="A what-if run, apart from the main one."),
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="A Dask scheduler to compute on, such as tcp://127.0.0.1:8786.",
    ),
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", min=1, help="Local processes to use. Defaults to every core."),
]

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def note(message: str) -> None:
    """Tell the user something without touching standard output."""
    print(printable(message), file=sys.stderr, flush=True)


def pass_on(context: typer.Context, **options: Any) -> None:
    """Let options that stand before a subcommand count as if they stood after it."""
    context.default_map = {str(context.invoked_subcommand): options}


def print_json(value: Any) -> None:
    """Print strict JSON. Numbers that JSON cannot hold (NaN, infinities) become null."""
    print(json.dumps(_plain(value), allow_nan=False), flush=True)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def print_table(
    rows: Iterable[Mapping[str, Any]],
    *,
    title: str | None = None,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    formats: Mapping[str, str] | None = None,
) -> None:
    """Print rows for a person to read.

    `columns` picks keys, or maps them to headings. `formats` maps keys to format specifications
    such as "+.1%". Cells are never cut short: a wide table runs past the edge of the terminal.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    records = [_plain(row) for row in rows]
    keys = list(columns if columns is not None else records[0] if records else ())
    headings = columns if isinstance(columns, Mapping) else {key: key for key in keys}
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for key in keys:
        numeric = any(type(record.get(key)) in (int, float) for record in records)
        table.add_column(Text(printable(headings[key])), justify="right" if numeric else "left")
    for record in records:
        table.add_row(*(Text(_cell(record.get(key), (formats or {}).get(key))) for key in keys))
    console = Console(width=1_000_000)
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table if keys else Text("(no rows)"))


def _cell(value: Any, specification: str | None) -> str:
    if value is None:
        return ""
    if specification is not None:
        return format(value, specification)
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"
    return printable(str(value))
