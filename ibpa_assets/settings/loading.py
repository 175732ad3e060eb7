"""Reading settings from ibpa.toml and the command line, with errors that name the line."""

from __future__ import annotations

import os
from collections.abc import Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from ibpa_assets.core.text import TomlFile, clean_label, read_toml
from ibpa_assets.errors import InputError
from ibpa_assets.settings.model import Settings
from ibpa_assets.warehouse.home import find_config

# Tables in which a flag adds to the file's entries.
_MERGED = ("columns", "rates", "units")


def load_settings(
    config: str | PathLike[str] | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """Read `config` (else IBPA_CONFIG, else ./ibpa.toml if there is one), then apply `overrides`.

    An override of None or an empty list is a flag that was left out. `model_fields_set` on the
    result tells which keys the user chose.
    """
    flags = _given(overrides or {})
    if home := os.environ.get("IBPA_HOME"):
        flags.setdefault("home", home)
    path = find_config(config)
    file = read_toml(path) if path else None
    written = _file_values(file) if file else {}
    for key in _MERGED:
        if key in written and key in flags:
            flags[key] = written[key] | getattr(_validated({key: flags[key]}, None), key)
    return _validated(written | flags, None)


def flag_settings(flags: Mapping[str, Any]) -> Settings:
    """Settings from the command line alone, whatever file is in force."""
    return _validated(_given(flags), None)


def chosen_values(settings: Settings) -> dict[str, Any]:
    """The keys that the user set, with their values."""
    return {key: getattr(settings, key) for key in settings.model_fields_set}


def changed(settings: Settings, changes: Mapping[str, Any], folder: Path) -> Settings:
    """`settings` with other values for some keys. Relative paths among them start at `folder`."""
    return _validated(chosen_values(settings) | dict(changes), None, folder)


def _given(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in flags.items() if value not in (None, [], ())}


def _file_values(file: TomlFile) -> dict[str, Any]:
    """The file's keys, checked by themselves so that its errors name its lines."""
    data: dict[str, Any] = {}
    for written in list(file.data):
        # `segment-by` is how the flag is spelled, so people write it here too.
        key = written.replace("-", "_").lower()
        if key in data:
            raise file.error([written], f"{key} is set twice", "Keep one of them.")
        data[key] = _as_meant(file.data[written], key)
    for table in _MERGED:
        _refuse_strays(file, table, data.get(table))
    settings = _validated(data, file)
    return {key: getattr(settings, key) for key in data}


def _as_meant(value: Any, key: str) -> Any:
    """Match a keyword to its choices whatever its case and padding."""
    if key not in Settings.model_fields or not isinstance(value, str):
        return value
    choices = {str(c).casefold(): c for c in choices_of(Settings.model_fields[key].annotation)}
    return choices.get(clean_label(value).casefold(), value)


def choices_of(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices_of(part)]


def _refuse_strays(file: TomlFile, table: str, entries: Any) -> None:
    """In TOML, a setting written below a [table] falls into it."""
    for key in entries if isinstance(entries, dict) else ():
        is_column = table == "columns" and key in ("clicks", "bids", "currency", "slots")
        if key in Settings.model_fields and not is_column:
            cause = f"{key} is below [{table}], so it is read as part of that table"
            raise file.error([table, key], cause, "Move it above the first [table].")


def _validated(data: dict[str, Any], file: TomlFile | None, folder: Path = Path()) -> Settings:
    context = {"folder": file.path.parent if file else folder}
    try:
        settings = Settings.model_validate(data, context=context)
    except ValidationError as error:
        problem = error.errors()[0]
        key, (cause, remedy) = problem["loc"], _explain(problem)
    else:
        # pydantic takes true for the number 1, which nobody means.
        truths = [k for k, v in data.items() if v is True or v is False]
        numbers = [k for k in truths if type(getattr(settings, k)) in (int, float)]
        if not numbers:
            return settings
        key, cause, remedy = (numbers[0],), f"{numbers[0]} is true or false", "Give a number."
    if file is None:
        raise InputError(cause, remedy)
    spelled = {written.replace("-", "_").lower(): written for written in file.data}
    start = str(key[0]) if key else cause.split()[0]
    raise file.error([spelled.get(start, start), *key[1:]], cause, remedy)


def _explain(problem: Mapping[str, Any]) -> tuple[str, str]:
    name = ".".join(part for part in problem["loc"] if isinstance(part, str) and part != "[key]")
    if problem["type"] == "extra_forbidden":
        return f"there is no setting {name!r}", _suggestion(problem["loc"], problem["input"])
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    reason = reason.replace("valid tuple", "list").replace("valid dictionary", "table")
    if not name:
        return reason, "Change one of them."
    value = problem["input"]
    shown = repr(value) if isinstance(value, str) else str(value)
    return f"{name} cannot be {shown[:80]}", f"{reason[0].upper()}{reason[1:].rstrip('.')}."


def _suggestion(key: tuple[Any, ...], value: Any) -> str:
    model: Any = Settings
    for part in key[:-1]:
        inner = model.model_fields[part].annotation if part in model.model_fields else None
        model = inner if isinstance(inner, type) and issubclass(inner, BaseModel) else model
    if isinstance(value, dict) and value and all(name in model.model_fields for name in value):
        return f"Remove the line [{key[-1]}]: its keys belong at the top of the file."
    if close := get_close_matches(str(key[-1])[:100], list(model.model_fields), n=1):
        return f"Did you mean {close[0]!r}?"
    return "`ibpa init` writes a file that lists every setting."
