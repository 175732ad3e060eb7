"""Signs, in the top rows of a file, that it is being read the wrong way.

A reserve or a status that goes unread changes the answer and breaks nothing. So each unread column
is held against each of ours that is absent, by its name and by what it holds.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from statistics import fmean
from typing import NamedTuple

from ibpa_assets.ingest.reading.eligibility import NEVER_COMPETED
from ibpa_assets.ingest.reading.headers import column_flag, quoted
from ibpa_assets.ingest.reading.kinds import (
    BIDS,
    CLICKS,
    CURRENCY_CODES,
    NAMES_ADVERTISERS,
    header_key,
)
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.raw import RawTable

# The share of cells or auctions that must fit a pattern, and the fewest auctions that show one.
_MOST, _FEWEST_AUCTIONS = 0.9, 5
# A floor under a hundredth of the top bid would change nothing.
_SMALLEST_FLOOR = 0.01
# Bidders repeat in this share of rows before merged auctions are suspected.
_MANY_REPEATS = 0.1
_COLUMNS_NAMED = 3
_BLANKS = ("", "\\N", "NULL", "null", "NA", "NaN", "None")
_MOMENT = re.compile(
    r"(19|20)\d\d[-/.]\d\d?[-/.]\d\d?(\D.*)?|\d\d?[-/. ](\d\d?|[^\W\d]{3,9})[-/. ]20\d\d(\D.*)?"
    r"|/Date\(.*|1[4-9]\d{8}(\d{3}){0,3}(\.\d+)?|20[12]\d[01]\d[0-3]\d(\d{2,9})?"
)
_TIMING = re.compile(r"metrics|latenc|timing|duration|elapsed|seconds|[._ ]ms$", re.IGNORECASE)
_FLOOR_AMOUNT = r"(floor|reserve)(price|value|amount)?(e?cp[mc]|micros)?$"
_AD_UNIT = re.compile(r"adunit|^imp(ression)?id$|placement|slotid|tagid|transactionid|zoneid")


@dataclass(frozen=True)
class _Column:
    """A column's top cells, with the rows of each auction among them and each row's bid."""

    cells: Sequence[str]
    auctions: Sequence[Sequence[int]]
    bids: Sequence[float]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell not in _BLANKS]

    def mostly(self, test: Callable[[str], object]) -> bool:
        return bool(self.filled) and fmean(bool(test(cell)) for cell in self.filled) >= _MOST

    def share_of_contests(self, test: Callable[[Sequence[int]], bool]) -> float:
        """The share of auctions with several bids that pass a test, or 0 if there are few."""
        contests = [rows for rows in self.auctions if len(rows) > 1]
        return fmean(map(test, contests)) if len(contests) >= _FEWEST_AUCTIONS else 0.0

    def values_in(self, rows: Sequence[int]) -> set[str]:
        return {self.cells[row] for row in rows}

    @property
    def is_constant_in_auctions(self) -> bool:
        return self.share_of_contests(lambda rows: len(self.values_in(rows)) == 1) >= _MOST

    @property
    def is_blank_for_winners(self) -> bool:
        def top_bid_alone_is_blank(rows: Sequence[int]) -> bool:
            top = max(rows, key=self.bids.__getitem__)
            return [row for row in rows if self.cells[row] in _BLANKS] == [top]

        return self.share_of_contests(top_bid_alone_is_blank) > 0.5


def _number(cell: str) -> float:
    """A rough reading, good enough to compare sizes. NaN if there is none."""
    digits = re.fullmatch(r"[^\w.]*(\d*[.,]?\d+(?:[eE][+-]?\d\d?)?)\s*(?:\W|[A-Z]{3})?", cell)
    return float(digits[1].replace(",", ".")) if digits else float("nan")


def _is_amounts(column: _Column) -> bool:
    return column.mostly(lambda cell: _number(cell) >= 0) and any(map(_number, column.filled))


def _is_floors(column: _Column) -> bool:
    """One amount an auction, below its top bid, and not the runner-up's bid, which is a price."""

    def fits(rows: Sequence[int]) -> bool:
        amount, bids = _number(column.cells[rows[0]]), [column.bids[row] for row in rows]
        return _SMALLEST_FLOOR * max(bids) <= amount < max(bids) and amount not in bids

    has_fractions = any(_number(cell) % 1 > 0 for cell in column.filled)
    return has_fractions and column.is_constant_in_auctions and column.share_of_contests(fits) > 0.6


def _may_be_bidders(column: _Column) -> bool:
    constant = column.is_constant_in_auctions
    return bool(column.filled) and not constant and not column.is_blank_for_winners


def _is_bidders(column: _Column) -> bool:
    """Names that turn up again and again, but once in each auction."""
    once_each = column.share_of_contests(lambda rows: len(column.values_in(rows)) == len(rows))
    recurring = 2 < len(set(column.filled)) < 0.7 * len(column.filled)
    # Ranks are also different within an auction, and amounts may be.
    is_name = column.mostly(lambda cell: not re.fullmatch(r"\d\d?|\d*[.,]\d+", cell))
    return once_each >= _MOST and recurring and is_name and _may_be_bidders(column)


def _is_rates(column: _Column) -> bool:
    varies = column.share_of_contests(lambda rows: len(column.values_in(rows)) > 1) >= _MOST
    return varies and column.mostly(lambda cell: 0 < _number(cell) < 1)


def _is_moments(column: _Column) -> bool:
    return column.mostly(_MOMENT.fullmatch)


def _is_currencies(column: _Column) -> bool:
    return column.mostly(lambda cell: re.fullmatch(CURRENCY_CODES, cell.upper()))


def _is_statuses(column: _Column) -> bool:
    values = set(column.filled)
    is_refusal = (len(v) < 40 and re.search(NEVER_COMPETED, v.lower()) for v in values)
    return len(values) <= 12 and not any("/" in value for value in values) and any(is_refusal)


class _Look(NamedTuple):
    """A column looks like ours if it has the `name` and `fits` it, or by its `contents` alone."""

    name: str
    fits: Callable[[_Column], bool]
    contents: Callable[[_Column], bool]


_LOOKS = {
    "reserve": _Look(
        r"floor|reserve|^min(imum)?(bid|price|cp[mc])|(start(ing)?|open(ing)?)(bid|price)",
        lambda column: _is_amounts(column) or not column.filled,
        _is_floors,
    ),
    "advertiser": _Look(NAMES_ADVERTISERS, _may_be_bidders, _is_bidders),
    "quality": _Look(
        r"ctr$|^p?ctr|quality|relevan|score$|pclick|clickprob", _is_amounts, _is_rates
    ),
    "time": _Look(
        r"time|date|created|^(day|hour)$",
        lambda column: column.mostly(lambda cell: re.search(r"^\d{8}|\d\W\w+\W\d\d", cell)),
        _is_moments,
    ),
    "currency": _Look(r"currenc|ccy$", lambda column: bool(column.filled), _is_currencies),
    "reserve_currency": _Look(r"(floor|reserve).*(cur|ccy)", _is_currencies, lambda _: False),
    "status": _Look(
        r"status|reject|reason|outcome|blocked|eligible|valid$|filtered|timedout|^(is)?late|nobid",
        lambda column: len(set(column.cells)) > 1,
        _is_statuses,
    ),
}
_LOOKS["day"] = _LOOKS["time"]


def reading_hints(table: RawTable, layout: Layout, theirs: Mapping[str, str]) -> list[str]:
    """Warnings about columns that went unread. `theirs` are the user's renames."""
    kind, unused, columns = layout.kind, layout.unused(), _sampled_columns(table, layout)
    read = {c for c, i in layout.columns.items() if c != "advertiser" or columns[i].filled}
    # Naming a column, even as nothing, shows that the user has thought about it.
    absent = [c for c in kind.synonyms if c not in read and theirs.get(c) != ""]
    keys = {header_key(name): position for position, name in unused.items()}
    suspects = {
        column: [keys[key] for key in get_close_matches(column, keys, n=1, cutoff=0.8)]
        for column in absent
        # An ad is missed only if bidders repeat, and a record's id only if rows do.
        if column not in ("ad", "record_id") and ("reserve" in read or "reserve_" not in column)
    }
    # A column is explained once, and by a name before any contents.
    for by_name in (True, False):
        for column in (column for column in _LOOKS if suspects.get(column) == []):
            explained = {position for positions in suspects.values() for position in positions}
            suspects[column] = [
                position
                for position, name in unused.items()
                if position not in explained
                and _resembles(_LOOKS[column], name, columns[position], by_name)
            ]
    hints = []
    for column, positions in suspects.items():
        if positions and column == "status" and not _is_statuses(columns[positions[0]]):
            hints.append(_unread_flag(unused[positions[0]], columns[positions[0]]))
        elif positions:
            hints.append(_unread(column, [unused[position] for position in positions]))
    return [*hints, *(_misread(layout, columns) if kind is BIDS else ())]


def _resembles(look: _Look, name: str, column: _Column, by_name: bool) -> bool:
    if by_name:
        return bool(re.search(look.name, header_key(name.rpartition(".")[2]))) and look.fits(column)
    return not _TIMING.search(name) and look.contents(column)


def _unread(column: str, names: Sequence[str]) -> str:
    others = " or ".join(map(repr, names[1:_COLUMNS_NAMED]))
    return (
        f"the column {names[0]!r} was not read{f', nor was {others}' if others else ''}. If it is"
        f" the {column}, say so with {column_flag(column, names[0])}."
        f" If there is none, --column {column}= ends this warning."
    )


def _unread_flag(name: str, column: _Column) -> str:
    values = ", ".join(repr(value[:40]) for value in sorted(set(column.cells))[:5])
    return (
        f"the column {name!r} ({values}) was not read. If it marks bids that never competed, leave"
        f" them out with --where {quoted(name + '!=VALUE')}."
        " If there are none, --column status= ends this warning."
    )


def _sampled_columns(table: RawTable, layout: Layout) -> list[_Column]:
    width = len(table.header)
    rows = [[cell[:200].strip() for cell in row] for row in table.sample if len(row) >= width]
    amount = layout.columns[layout.kind.amount]
    rows = [row for row in rows if _number(row[amount]) >= 0]
    auctions = defaultdict(list)
    for number, row in enumerate(rows):
        auctions[tuple(row[i] for i in layout.parts[layout.kind.key])].append(number)
    bids = [_number(row[amount]) for row in rows]
    members = list(auctions.values())
    return [_Column([row[i] for row in rows], members, bids) for i in range(width)]


def _misread(layout: Layout, columns: Sequence[_Column]) -> Iterator[str]:
    """Signs that a column that was read, or a default, does not fit the file."""
    names = layout.names
    bidders = columns[layout.columns["advertiser"]] if "advertiser" in names else None
    if bidders and bidders.is_blank_for_winners:
        yield (
            f"{names['advertiser']!r} is empty for winning bids, so winners are anonymous. Name a"
            " column that every bid has, with --column advertiser=THEIRS."
        )
    if bidders and "ad" in names:
        pairs = zip(bidders.cells, columns[layout.columns["ad"]].cells, strict=True)
        bidders = replace(bidders, cells=[name and f"{name}\0{ad}" for name, ad in pairs])
    for position, name in (*layout.unused().items(), *_attribute_names(layout)):
        if _splits_auctions(name, columns[position], bidders):
            key = f"{names['auction_id']},{name}"
            yield (
                f"{name!r} varies within an auction, so one id may cover several auctions. If so,"
                f" give both columns: {column_flag('auction_id', key)}."
            )
            break
    if "reserve" in names:
        yield from _second_floors(layout, columns)
    ranks = [n for n in layout.unused().values() if header_key(n) in CLICKS.spellings("slot")]
    if ranks and "slots" not in names:
        yield (
            f"it has a column {ranks[0]!r} but none for the number of slots, so every auction"
            " is taken to have one. If some have more, add a column slots."
        )


def _second_floors(layout: Layout, columns: Sequence[_Column]) -> Iterator[str]:
    """Floors in an unread column, in auctions to which the column that was read gives none."""
    read = columns[layout.columns["reserve"]]
    without = [r for r in read.auctions if not any(_number(read.cells[row]) > 0 for row in r)]
    for position, name in layout.unused().items():
        column = columns[position]
        has_floors = any(_number(column.cells[rows[0]]) > 0 for rows in without)
        if has_floors and re.search(_FLOOR_AMOUNT, header_key(name.rpartition(".")[2])):
            yield (
                f"{name!r} gives a floor to auctions in which {layout.names['reserve']!r} has none."
                f" It was not read, so they have no reserve. With {column_flag('reserve', name)} it"
                " is read in place of the other."
            )


def _attribute_names(layout: Layout) -> list[tuple[int, str]]:
    positions = (*layout.attributes.values(), *layout.contexts.values())
    return [(position, layout.header[position]) for position in positions]


def _splits_auctions(name: str, column: _Column, bidders: _Column | None) -> bool:
    """Whether a column names the ad unit, or parts the bids of bidders that bid more than once."""
    parts = [
        [row for row in rows if column.cells[row] == value]
        for rows in column.auctions
        for value in column.values_in(rows)
    ]
    # A column that differs on every row is the bid's own id, or its amount.
    if len(parts) == len(column.auctions) or len(parts) > 0.7 * len(column.cells):
        return False
    if _AD_UNIT.search(header_key(name.rpartition(".")[2])):
        return True
    if bidders is None:
        return False

    def repeats(groups: Sequence[Sequence[int]]) -> int:
        named = ([bidders.cells[row] for row in rows if bidders.cells[row]] for rows in groups)
        return sum(len(names) - len(set(names)) for names in named)

    before = repeats(column.auctions)
    is_common = before >= max(_MANY_REPEATS * len(column.cells), _FEWEST_AUCTIONS)
    return is_common and repeats(parts) <= (1 - _MOST) * before
