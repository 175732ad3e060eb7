"""A budget's period and its switch, which say what its amount allows in a day."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.reading.columns import FLAG
from ibpa_assets.ingest.reading.headers import column_flag
from ibpa_assets.ingest.reading.kinds import BUDGETS, header_key
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.raw import RawTable

Row = Mapping[str, Any]

UNLIMITED = "unlimited"
_DAYS = {"daily_budget": 1.0, "weekly_budget": 7.0, "monthly_budget": 365.25 / 12}
# Each period goes by the name of its column of amounts.
_PERIODS = {
    "daily_budget": "day|daily",
    "weekly_budget": "week|weekly",
    "monthly_budget": "month|monthly",
    "lifetime_budget": "lifetime|total|flight|customperiod|overall",
    UNLIMITED: "unlimited|infinite|uncapped|no|off",
}
_FILLERS = "budget|mode|campaign|per|average|limit|cap|standard|accelerated|spend|until|depleted"
_OF_PERIOD = re.compile(r"period|interval|recurr|renew|(budget|cap|limit).*(typ|mode|kind|freq)")
_OF_SWITCH = re.compile(r"budget|cap|limit|enabl|disabl|activ|status|state|paus|switch")
# In a column such as `unlimited`, it is a yes that switches a budget off.
_NEGATED = re.compile(r"^(is|has)?(un|no)|disabl|paus|off$")
_SAYS_OFF = re.compile(r"(?i)off|disabled|inactive|paused|removed|deleted|ended|archived")
_SAYS_YES, _SAYS_NO = re.compile(r"(?i)[1ty].*"), re.compile(r"(?i)[0fn].*")
_LONGER = r"week|month|life|total|quarter|annual|year"
_MEANINGS = {
    "budget_on": "its yes or no says whether an advertiser may spend without limit",
    "budget_period": "it says whether a budget is daily, weekly, monthly or lifetime",
}


def period_named(text: str) -> str | None:
    """The period in words such as `Campaign total` or `BUDGET_MODE_DAY`, if they say no more."""
    key = header_key(text)[:80]
    for period, words in _PERIODS.items():
        if re.fullmatch(f"({_FILLERS})*({words})({_FILLERS})*", key):
            return period
    return None


def refuse_unread_terms(
    table: RawTable, layout: Layout, rows: Sequence[Row], theirs: Mapping[str, str]
) -> None:
    """Stop at an unread column that may give a period, a switch or another limit."""
    if re.search(_LONGER, key := header_key(layout.names.get("daily_budget", ""))):
        name = layout.names["daily_budget"]
        remedy = f"In place of that, give {column_flag(_amount_named(key), name)}, or rename it."
        raise table.error(f"{name!r} is named as the daily_budget, but is for longer", remedy)
    for position, name in layout.unused().items():
        key, cells = header_key(name), {row["all_cells"][position] for row in rows} - {None}
        periods = set(map(period_named, cells))
        if all(map(FLAG.fullmatch, cells)) or any(map(_SAYS_OFF.fullmatch, cells)):
            as_usual = _SAYS_NO if _NEGATED.search(key) else _SAYS_YES
            column = "budget_on"
            may_matter = bool(_OF_SWITCH.search(key)) and not all(map(as_usual.fullmatch, cells))
        elif re.search(f"({_LONGER}).*(budget|cap|limit)(amount)?$", key):
            column, may_matter = _amount_named(key), True
        else:
            says_period = bool(_OF_PERIOD.search(key)) or None not in periods
            column, may_matter = "budget_period", says_period and periods != {"daily_budget"}
        if cells and may_matter and column not in layout.parts and theirs.get(column) != "":
            shown = ", ".join(repr(cell[:30]) for cell in sorted(cells)[:4])
            cause = f"the column {name!r} ({shown}) may change what the budgets mean, and is unread"
            remedy = (
                f"If {_MEANINGS.get(column, f'it is the {column}')}, give"
                f" {column_flag(column, name)}. If it has no bearing on them, give"
                f" --column {column}= to leave it unread."
            )
            raise table.error(cause, remedy)


def _amount_named(key: str) -> str:
    """Any period but a week or a month is a lifetime, which its dates measure."""
    return next((c for c in BUDGETS.other_amounts if c[:4] in key), "lifetime_budget")


def is_unlimited(row: Row, layout: Layout) -> bool:
    off = bool(_NEGATED.search(header_key(layout.names.get("budget_on", ""))))
    if row["budget_on"] == off or period_named(row["budget_period_cell"] or "") == UNLIMITED:
        return True
    amounts = [row[f"{column}_cell"] for column in BUDGETS.money]
    return {period_named(str(cell)) for cell in amounts if cell is not None} == {UNLIMITED}


def is_lifetime(row: Row) -> bool:
    period = period_named(row["budget_period_cell"] or "")
    return period == "lifetime_budget" or bool(row["lifetime_budget"])


def amounts_by_period(row: Row, layout: Layout) -> dict[str, float]:
    """A row's amounts. Platforms write 0 in the columns of the periods that are not in use."""
    names, written = layout.names, row["budget_period_cell"]
    if "budget_on" in names and row["budget_on"] is None:
        cause = f"{names['budget_on']!r} is neither yes nor no ({row['budget_on_cell'] or ''!r})"
        raise InputError(
            cause, "Write one of them. Remove the row of an advertiser that no longer bids."
        )
    amounts = {column: row[column] for column in BUDGETS.money if row[column] is not None}
    amounts = {column: amount for column, amount in amounts.items() if amount} or amounts
    if "budget_period" not in names:
        return amounts
    if (period := period_named(written or "")) is None:
        cause = f"{names['budget_period']!r} does not name a period ({written or ''!r})"
        remedy = (
            "Write daily, weekly, monthly, lifetime or unlimited. If the column means something"
            " else, give --column budget_period= to leave it unread."
        )
        raise InputError(cause, remedy)
    if period in amounts:
        return {period: amounts[period]}
    column, amount = next(iter(amounts.items()))
    if re.search(f"da(y|ily)|{_LONGER}", header_key(names[column])):
        cause = f"the budget is in {names[column]!r}, but {names['budget_period']!r} is {written!r}"
        raise InputError(cause, "Call the column `budget` if its period differs between rows.")
    return {period: amount}


def daily_budget(amounts: Mapping[str, float], first: date | None, last: date | None) -> float:
    """The least of amount / days. A lifetime runs from its first day to its last, both included."""
    days = _DAYS | ({"lifetime_budget": (last - first).days + 1} if first and last else {})
    rates = [amount / days[period] for period, amount in amounts.items() if days.get(period, 0) > 0]
    if not rates:
        cause = "a lifetime budget needs a start date, and an end date that is not before it"
        remedy = "Fill them in, or name their columns with --column start_date=THEIRS and end_date."
        raise InputError(cause, remedy)
    return min(rates)
