"""The two settings that are written as short phrases: row filters and units of money."""

from __future__ import annotations

import re
from typing import NamedTuple

from ibpa_assets.core.text import clean_label

PER_CLICK, PER_THOUSAND = "click", "thousand"
SCALES = {"whole": 1.0, "cents": 100.0, "micros": 1e6}

_FILTER = re.compile(r"(.+?)(!=|<>|<=|>=|==|=|<|>)(.*)", re.DOTALL)
_SAME_OPERATOR = {"==": "=", "<>": "!="}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?")
_UNIT = re.compile(
    rf"(?:({'|'.join(SCALES)})\b ?)?(?:(?!per|cp[mc])([a-z]{{3}})\b ?)?"
    rf"(?:per ({PER_CLICK}|{PER_THOUSAND}))?"
)


class RowFilter(NamedTuple):
    """A condition that a row must meet to be used, such as `status!=blocked,late`."""

    column: str
    operator: str
    value: str

    @classmethod
    def parse(cls, text: str) -> RowFilter:
        parts = _FILTER.fullmatch(text)
        if not parts or not clean_label(parts[1]):
            raise ValueError("write each as COLUMN=VALUE, COLUMN!=VALUE or COLUMN<NUMBER")
        operator = _SAME_OPERATOR.get(parts[2], parts[2])
        condition = cls(clean_label(parts[1]), operator, clean_label(parts[3]))
        if condition.compares_numbers and not _NUMBER.fullmatch(condition.value):
            raise ValueError(f"{operator} compares with a number, such as 500 or 0.25")
        return condition

    @property
    def compares_numbers(self) -> bool:
        return self.operator not in ("=", "!=")

    @property
    def choices(self) -> list[str]:
        """The values between commas, and the whole, which may be one value with a comma in it."""
        parts = [part.strip().strip("'\"") for part in self.value.split(",")]
        return list(dict.fromkeys([*parts, self.value]))


class Unit(NamedTuple):
    """What is known of a column of money. `scale` is the number of its units in a whole one."""

    scale: float | None = None
    currency: str = ""
    per: str | None = None

    @classmethod
    def parse(cls, text: str) -> Unit:
        parts = _UNIT.fullmatch(" ".join(text.lower().split()))
        if not parts or not parts[0]:
            raise ValueError(
                'write any of a scale, a currency and a basis, in that order: "micros", "JPY",'
                ' "per click" or "cents USD per thousand"'
            )
        return cls(SCALES.get(parts[1]), (parts[2] or "").upper(), parts[3])

    def filled_from(self, other: Unit) -> Unit:
        """This unit, with what it leaves unsaid taken from another."""
        scale, currency = self.scale or other.scale, self.currency or other.currency
        return Unit(scale, currency, self.per or other.per)
