"""One value of a market file, which knows where it stands and so can refuse itself."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ibpa_assets.core.text import Key, TomlFile, clean_label
from ibpa_assets.errors import InputError, did_you_mean

LARGEST_NUMBER = 1e12
LONGEST_NAME = 256
# Wide enough for shares rounded to three decimals, and too narrow to hide a forgotten 1%.
SUM_TOLERANCE = 0.005


@dataclass(frozen=True)
class Entry:
    value: Any
    keys: Key
    source: TomlFile

    @property
    def label(self) -> str:
        """The dotted key. Positions in lists are left out, since the line tells them."""
        return ".".join(key[:80] for key in self.keys if isinstance(key, str)) or "the file"

    def error(self, cause: str, remedy: str = "") -> InputError:
        return self.source.error(self.keys, cause, remedy)

    def unexpected(self, wanted: str, remedy: str = "") -> InputError:
        shown = str(self.value).lower() if isinstance(self.value, bool) else repr(self.value)
        shown = shown if len(shown) <= 60 else f"{shown[:60]}..."
        return self.error(f"{self.label} must be {wanted}, not {shown}", remedy)

    def __contains__(self, key: str) -> bool:
        return key in self.value

    def __getitem__(self, key: str | int) -> Entry:
        return Entry(self.value[key], (*self.keys, key), self.source)

    def require(self, key: str, example: str) -> Entry:
        if key not in self.value:
            where = f" from {self.label}" if self.keys else ""
            raise self.error(f"{key} is missing{where}", f"Add it, as in: {example}")
        return self[key]

    def table(self, example: str, known: Collection[str] | None = None) -> dict[str, Entry]:
        """The entries of a table, whose keys must be among `known` if that is given."""
        if not isinstance(self.value, dict):
            raise self.unexpected("a table", f"Write it as in: {example}")
        for key in self.value:
            if known is not None and key not in known:
                raise self[key].error(f"unknown key {key[:80]!r}", did_you_mean(key, known))
        return {key: self[key] for key in self.value}

    def items(self, example: str, most: int) -> list[Entry]:
        """The entries of a list that is not empty."""
        if not isinstance(self.value, list) or not self.value:
            raise self.unexpected("a list with at least one entry", f"Write it as in: {example}")
        self.limit(len(self.value), most, "entries")
        return [self[position] for position in range(len(self.value))]

    def limit(self, size: int, most: int, what: str) -> None:
        if size > most:
            raise self.error(f"{self.label} has {size:,} {what}", f"Use at most {most:,}.")

    def number(self, least: float = 0.0, most: float = LARGEST_NUMBER) -> float:
        if isinstance(self.value, bool) or not isinstance(self.value, int | float):
            raise self.unexpected("a number", "Write it without quotes or units, as in 0.25.")
        if not least <= self.value <= most:
            raise self.unexpected(f"a number from {least:.4g} to {most:.4g}")
        return float(self.value)

    def positive(self, remedy: str = "") -> float:
        if self.number(-LARGEST_NUMBER) < 1 / LARGEST_NUMBER:
            raise self.unexpected("above 0", remedy)
        return float(self.value)

    def whole(self, least: int, most: int) -> int:
        if self.number(least, most) % 1:
            raise self.unexpected("a whole number")
        return int(self.value)

    def name(self) -> str:
        """Spelled as names from logs are: composed accents, and no padding."""
        if not isinstance(self.value, str) or not clean_label(self.value):
            raise self.unexpected("a name in quotes")
        self.limit(len(self.value), LONGEST_NAME, "characters")
        return clean_label(self.value)

    def named(self, example: str) -> dict[str, Entry]:
        """The entries of a table whose keys are names."""
        entries: dict[str, Entry] = {}
        for key, entry in self.table(example).items():
            if entries.setdefault(name := replace(entry, value=key).name(), entry) is not entry:
                raise entry.error(f"{name!r} appears twice in {self.label}", "Keep one.")
        return entries

    def check_sum(self, probabilities: Sequence[float]) -> None:
        total = math.fsum(probabilities)
        if abs(total - 1) > SUM_TOLERANCE:
            percent = abs(total - 100) <= 100 * SUM_TOLERANCE
            raise self.error(
                f"the probabilities in {self.label} sum to {total:.6g}, not 1",
                "Write 70% as 0.7." if percent else "Correct them, or add the one that is missing.",
            )
