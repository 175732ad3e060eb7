"""Numbers and names as the report spells them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from ibpa_assets.auction.mechanisms import IBPA_PUBLISHED
from ibpa_assets.counterfactual.uplift import NEGLIGIBLE

MISSING = "n/a"

# Control characters, and those that reverse the direction of the text after them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def change(value: float | None, decimals: int = 1) -> str:
    """0.123 is +12.3%."""
    return MISSING if value is None else _signed(100 * value, decimals) + "%"


def points(value: float | None) -> str:
    """A difference of two shares, in percentage points."""
    return MISSING if value is None else _signed(100 * value, 1) + " pp"


def share(value: float | None, decimals: int = 1) -> str:
    return change(value, decimals).removeprefix("+")


def rough_change(value: float | None, decimals: int = 0) -> str:
    """For sentences: whole percents from 10% up, and enough digits below to keep the sign."""
    size = abs(value or 0)
    needed = 0 if size >= 0.0995 or size < NEGLIGIBLE else 1 if size >= 0.0005 else 2
    return change(value, max(decimals, needed))


def rough_share(value: float | None, decimals: int = 0) -> str:
    return rough_change(value, decimals).removeprefix("+")


def more_or_less(value: float, more: str = "more", less: str = "less", decimals: int = 0) -> str:
    """0.12 is "12% more"."""
    if abs(value) < NEGLIGIBLE:
        return f"no {more if value > 0 else less}"
    return f"{rough_share(abs(value), decimals)} {less if value < 0 else more}"


def decimals_between(least: float, most: float) -> int:
    """Enough that rounding does not hide the distance between two percentages."""
    return 0 if most - least >= 0.03 else 1 if most - least >= 0.002 else 2


def span(least: float, most: float) -> str:
    decimals = decimals_between(least, most)
    return f"{rough_change(least, decimals)} to {rough_change(most, decimals)}"


def count(value: float | None) -> str:
    return MISSING if value is None else f"{value:,.0f}"


def counted(value: int, noun: str) -> str:
    return f"{value:,} {noun}{'' if value == 1 else 's'}"


def amount(value: float | None) -> str:
    """Three significant digits, or all those before the point."""
    return amounts([value], digits=3)(value)


def signed(value: float, spell: Callable[[float], str]) -> str:
    """With a plus before any gain that shows."""
    text = spell(value)
    return f"+{text}" if value > 0 and text.strip("0.,") else text


def amounts(values: Iterable[float | None], digits: int = 4) -> Callable[[float | None], str]:
    """A format for a column: the same decimals throughout, for `digits` of the largest."""
    largest = max((abs(value) for value in values if value), default=0)
    decimals = min(max(digits - 1 - math.floor(math.log10(largest)), 0), 12) if largest else 0
    return lambda value: MISSING if value is None else _signed(value, decimals).removeprefix("+")


def mechanism_name(name: str) -> str:
    """In the tables the published rule is plain "IBPA", which a report uses for the whole idea."""
    return "IBPA as published" if name == IBPA_PUBLISHED else name


def yes_or_no(value: bool | None) -> str:
    return MISSING if value is None else "yes" if value else "no"


def printable(text: object) -> str:
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def shortened(text: object, longest: int) -> str:
    """Cut in the middle, since names often differ only at one end."""
    whole = printable(text)
    if len(whole) <= longest:
        return whole
    return f"{whole[: longest // 2]}…{whole[len(whole) - (longest - 1) // 2 :]}"


def quoted(name: object) -> str:
    """A user's name in a sentence, where right-to-left text must not reorder its neighbours."""
    text = shortened(name, 60)
    if any(unicodedata.bidirectional(character) in ("R", "AL") for character in text):
        text = f"\u2068{text}\u2069"
    return f"“{text}”"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _signed(value: float, decimals: int) -> str:
    digits = f"{abs(value):,.{decimals}f}"
    return digits if not digits.strip("0.,") else ("−" if value < 0 else "+") + digits
