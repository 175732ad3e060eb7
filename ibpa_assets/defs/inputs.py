"""Recording which settings an asset really reads, so that a scenario can tell what still holds."""

from __future__ import annotations

import json
from collections.abc import Iterator, Set
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.discovery import file_stamp, find_files
from ibpa_assets.settings import Settings
from ibpa_assets.settings.model import OPERATIONAL


class Inputs:
    """What one asset has read so far, besides the tables and files of other assets.

    `states` has the state of each key when it was first read. `outside` is set once the asset has
    looked at anything else, such as the plan in force, which nothing here can follow.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.states: dict[str, str] = {}
        self.outside = False

    def read(self, *keys: str) -> None:
        self.outside |= "home" in keys
        for key in set(keys) - OPERATIONAL - set(self.states):
            self.states[key] = state_of(self.settings, key)


def state_of(settings: Settings, key: str) -> str:
    """A key's value, whether the user chose it, and the stamps of any files that it names."""
    value = getattr(settings, key)
    items = value if isinstance(value, tuple) else (value,)
    stamps = [_stamps(item) for item in items if isinstance(item, Path)]
    return json.dumps([value, key in settings.model_fields_set, stamps], default=str)


def _stamps(location: Path) -> list[tuple[str, str]]:
    try:
        tables, others = find_files([location])
        return [(str(file), file_stamp(file)) for file in (*tables, *others)]
    except (InputError, OSError):  # the asset that reads them will say what is wrong
        return []


class WatchedSettings:
    """Stands in for `Settings`, and tells `inputs` of each key that is read.

    Whatever could show every key, such as dumping, copying or pickling, counts as reading all.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    def __getattr__(self, name: str) -> Any:
        if name in Settings.model_fields:
            self._inputs.read(name)
            return getattr(self._inputs.settings, name)
        if name == "model_fields_set":
            return _ChosenKeys(self._inputs)
        if not hasattr(BaseModel, name) and hasattr(Settings, name):
            # Our own properties and methods read their keys through this object too.
            member = getattr(Settings, name)
            return member.__get__(self) if isinstance(member, property) else partial(member, self)
        self._inputs.read(*Settings.model_fields)
        return getattr(self._inputs.settings, name)

    def __reduce__(self) -> Any:
        self._inputs.read(*Settings.model_fields)
        return Settings.model_copy, (self._inputs.settings,)


class _ChosenKeys(Set[str]):
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    def __contains__(self, key: Any) -> bool:
        if key in Settings.model_fields:
            self._inputs.read(key)
        return key in self._inputs.settings.model_fields_set

    def __iter__(self) -> Iterator[str]:
        self._inputs.read(*Settings.model_fields)
        return iter(self._inputs.settings.model_fields_set)

    def __len__(self) -> int:
        return sum(1 for _ in self)
