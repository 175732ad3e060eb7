"""What a file leaves unsaid: its decimal mark and the order of its dates.

Both are decided once for the whole file, from the cells that can be read only one way. Where no
cell settles it, the user must.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from ibpa_assets.errors import InputError
from ibpa_assets.settings.logs import LogSettings

# A few cells that disagree with the rest are slips, to be rejected. More are a second convention.
_SLIPS = 0.01

_MONTHS = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_HOUR_STAMP = re.compile(r"\d{10}")
_THREE_NUMBERS = re.compile(r"(\d{1,2})([./ -]) ?(\d{1,2})\2 ?(\d{4}|\d\d)\.?")
_YEAR_FIRST = re.compile(
    r"(\d{4})[./ 年년-] ?(\d{1,2})[./ 月월-] ?(\d{1,2})[.日일]?|(\d{4})(\d\d)(\d\d)(?:\d\d)?"
)


@dataclass(frozen=True)
class Sighting:
    """How many cells are written some way, and the first of them."""

    count: int
    line: int
    cell: str


def decimal_mark(
    sightings: Mapping[str, Sighting],
    path: Path,
    separator: str | None,
    counts: bool,
    setting: str | None,
) -> str:
    """`sightings` are of cells that prove "." or ",", fit both ("?." and "?,"), or have "none".

    `separator` is None in formats whose own numbers always have a point. `counts` says that every
    number is whole, so that 25,881 can only be in the thousands.
    """
    tally = {key: sightings[key].count if key in sightings else 0 for key in (".", ",", "?.", "?,")}
    if separator is None:
        tally["."], tally["?."] = tally["."] + tally["?."], 0
    common, rare = sorted(".,", key=lambda mark: -tally[mark])
    unclear = tally["?."] + tally["?,"]
    if setting:
        overruled = tally[setting] == 0 and tally[common] > unclear
        return common if overruled else setting
    if tally[rare] > max(_SLIPS * tally[common], tally[common] > 4):
        one, other = (
            sightings.get(common) or sightings["?."],
            sightings.get(rare) or sightings["?."],
        )
        cause = f"{other.cell!r} and {one.cell!r} on line {one.line} have different decimal marks"
        raise InputError(cause, 'Use one, or set decimal = "." or ",".', path, other.line)
    if tally[common] or not unclear:
        return common
    if counts and not (tally["?."] and tally["?,"]):
        return "." if tally["?,"] else ","
    # Decimal commas and comma-separated files rarely meet, and 1.234 beside 2.500 is no thousand.
    if not tally["?,"] and (separator == "," or (separator != ";" and "none" not in sightings)):
        return "."
    doubt = sightings.get("?,") or sightings["?."]
    cause = f"{doubt.cell!r} could have a decimal mark or a thousands separator"
    raise InputError(cause, 'Set decimal = "." or decimal = ",".', path, doubt.line)


def read_days(
    lines: Mapping[str, int], path: Path, settings: LogSettings
) -> dict[str, date | None]:
    """The day that each spelling means. `lines` gives the first line of each."""
    order = _date_order(lines, path, settings.date_order)
    if settings.time_digits is None:
        _refuse_two_moments(lines, path)
    return {written: _read_day(_WEEKDAY.sub("", written), order) for written in lines}


def _refuse_two_moments(lines: Mapping[str, int], path: Path) -> None:
    """2025051713 is an hour in 2025, and a Unix time in 2034. No log is from the future."""
    tomorrow = date.today() + timedelta(days=1)
    for written in sorted(filter(_HOUR_STAMP.fullmatch, lines), key=lines.__getitem__):
        on_calendar = _read_day(written, "year-first")
        as_unix = datetime.fromtimestamp(int(written), UTC).date()
        if on_calendar and not on_calendar <= tomorrow < as_unix:
            cause = f"{written!r} could be an hour on {on_calendar} or a Unix time on {as_unix}"
            remedy = 'Set time_digits = "calendar" or time_digits = "unix".'
            raise InputError(cause, remedy, path, lines[written])


def _date_order(lines: Mapping[str, int], path: Path, setting: str | None) -> str:
    matches = {text: _THREE_NUMBERS.fullmatch(_WEEKDAY.sub("", text)) for text in lines}
    doubtful = {text: parts for text, parts in matches.items() if parts}
    if not doubtful:
        return "day-first"
    short_years = any(len(parts[4]) == 2 for parts in doubtful.values())
    orders = ["day-first", "month-first", *(["year-first"] if short_years else [])]
    days = {order: [_read_day(parts[0], order) for parts in doubtful.values()] for order in orders}
    readable = [any(each) for each in zip(*days.values(), strict=True)]
    fitting = [order for order in orders if list(map(bool, days[order])) == readable]
    if setting and (setting in fitting or len(fitting) != 1):
        return setting
    if fitting and all(days[order] == days[fitting[0]] for order in fitting):
        return fitting[0]
    if "day-first" in fitting and all(parts[2] == "." for parts in doubtful.values()):
        return "day-first"
    text = min(doubtful, key=lambda text: (doubtful[text][1] == doubtful[text][3], lines[text]))
    cause = (
        f"{text!r} could be read {' or '.join(fitting)}"
        if fitting
        else "the dates mix day-first and month-first"
    )
    choices = " or ".join(f'"{order}"' for order in fitting or orders)
    raise InputError(cause, f"Set date_order = {choices}.", path, lines[text])


def _read_day(text: str, order: str) -> date | None:
    if re.fullmatch(r"[3-7]\d{4}", text):
        return date(1899, 12, 30) + timedelta(days=int(text))  # as spreadsheets count days
    if match := _YEAR_FIRST.fullmatch(text):
        return _day(filter(None, match.groups()))
    if match := _THREE_NUMBERS.fullmatch(text):
        places = {"day-first": (4, 3, 1), "month-first": (4, 1, 3), "year-first": (1, 3, 4)}
        return _day(match[place] for place in places[order])
    words = re.findall(r"[^\W\d_]{3,}", text.casefold())
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or len(numbers) != 2:
        return None
    months = [n for n, names in enumerate(_MONTHS, 1) if re.search(rf"\b{words[0]}", names)]
    day, year = numbers[::-1] if len(numbers[0]) == 4 or order == "year-first" else numbers
    return _day([year, str(months[0]), day]) if len(months) == 1 else None


def _day(year_month_day: Iterable[str]) -> date | None:
    try:
        year, month, day = map(int, year_month_day)
        return date(year + (2000 if year < 90 else 1900 if year < 100 else 0), month, day)
    except (ValueError, OverflowError):
        return None
