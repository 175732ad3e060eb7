"""`--set KEY=VALUE`, by which a command takes any key of ibpa.toml."""

from __future__ import annotations

import tomllib
from typing import Annotated, Any

import typer

from ibpa_assets.errors import InputError

Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any key of ibpa.toml. Repeatable."),
]


def gather_flags(assignments: list[str] | None, **named: Any) -> dict[str, Any]:
    """The named flags that were given, and the keys that `--set` assigns."""
    flags = {key: value for key, value in named.items() if value not in (None, [])}
    for assignment in assignments or ():
        written, equals, value = assignment.partition("=")
        key = written.strip().replace("-", "_").lower()
        if not (key and equals):
            raise InputError(f"--set cannot be {assignment!r}", "Write KEY=VALUE, as in levels=50.")
        table, dot, entry = key.partition(".")
        if dot and isinstance(entries := flags.get(table, {}), dict):
            flags[table] = entries | {entry: _toml_or_text(value)}
        elif table in flags:
            raise InputError(f"{table} is given twice", "Keep one of them.")
        else:
            flags[key] = _toml_or_text(value)
    return flags


def _toml_or_text(value: str) -> Any:
    try:
        return tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return value
