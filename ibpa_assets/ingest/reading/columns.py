"""Which of a file's columns is which of ours."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.text import clean_label

CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CNY|INR|CAD|AUD|NZD|CHF|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|BRL|MXN|ARS"
    "|CLP|COP|KRW|HKD|TWD|SGD|IDR|MYR|THB|VND|PHP|ZAR|NGN|EGP|AED|SAR|ILS"
)
_UNIT = re.compile(
    rf"(?:[\s_(\[-]+(?:in[\s_]+)?|(?=(?-i:M)icros))"
    rf"({CURRENCY_CODES}|micros|cents|[$€£¥%])[)\]]?$",
    re.IGNORECASE,
)
_SCALES = {"micros": 1e6, "cents": 100.0, "%": 100.0}
_FLAGS = {"", "0", "1", "true", "false", "yes", "no", "y", "n"}
_DATED = re.compile(r"\d{4}|\d+[./-]\d+[./-]\d+|\d[ -][^\W\d]{3}|[^\W\d]{3} \d")

_ADVERTISER = (
    "advertiser id, advertiser name, bidder, bidder id, bidder name, bidder code, buyer, buyer id,"
    " seat, account, account id, account name, customer id"
)
_TIME = (
    "timestamp, date time, auction time, event time, auction date, event date, date, day, ts, dt"
)


@dataclass(frozen=True)
class Kind:
    """A kind of input: its columns, each with the other names that it goes by.

    `key` says whose row it is, and `amount` is the number that a row of totals adds up.
    """

    name: str
    required: tuple[str, ...]
    synonyms: Mapping[str, str]
    numbers: tuple[str, ...]
    money: tuple[str, ...]
    key: str
    amount: str
    date: str = ""

    def spellings(self, column: str) -> list[str]:
        return [header_key(name) for name in [column, *self.synonyms[column].split(",")] if name]


BIDS = Kind(
    name="bids",
    required=("auction_id", "bid"),
    synonyms={
        "auction_id": "auction, auction key, auction no, auction number, request id, impression id",
        "bid": "bid amount, bid price, bid value, max bid, max cpc, cpc bid, bid cpc, max cpc bid,"
        " cpm, bid cpm",
        "advertiser": _ADVERTISER,
        "quality": "quality score, qual score, qs, pctr, predicted ctr",
        "slots": "num slots, n slots, number of slots, slot count, ad slots, available slots",
        "reserve": "reserve price, floor, floor price, bid floor, price floor",
        "price_paid": "paid price, clearing price, winning price, win price, pay price,"
        " paying price, cpc paid, paid cpc, actual cpc, charged price, paid",
        "time": _TIME,
        "currency": "currency code, bid currency, cur, ccy",
    },
    numbers=("bid", "quality", "slots", "reserve", "price_paid"),
    money=("bid", "reserve", "price_paid"),
    key="auction_id",
    amount="bid",
    date="time",
)
CLICKS = Kind(
    name="clicks",
    required=("advertiser", "slot", "impressions", "clicks"),
    synonyms={
        "advertiser": _ADVERTISER,
        "slot": "position, pos, ad position, slot position, slot number, rank, ad slot",
        "impressions": "impr, imps, impression, impression count, num impressions, views",
        "clicks": "click, click count, num clicks, clks",
        "day": f"date, report date, time, {_TIME}",
    },
    numbers=("slot", "impressions", "clicks"),
    money=(),
    key="advertiser",
    amount="impressions",
    date="day",
)
BUDGETS = Kind(
    name="budgets",
    required=("advertiser", "daily_budget"),
    synonyms={
        "advertiser": _ADVERTISER,
        "daily_budget": "budget, budget per day, daily cap, daily spend cap, daily budget amount",
        "target_roas": "roas target, troas, min roas, minimum roas",
        "currency": "currency code, budget currency, cur, ccy",
    },
    numbers=("daily_budget", "target_roas"),
    money=("daily_budget",),
    key="advertiser",
    amount="daily_budget",
)
KINDS = {kind.name: kind for kind in (BIDS, CLICKS, BUDGETS)}


@dataclass(frozen=True)
class Layout:
    """Where our columns and the segment attributes stand in one file."""

    kind: Kind
    header: Sequence[str]
    columns: dict[str, int]
    attributes: dict[str, int]

    def scale(self, column: str) -> float | None:
        """What to divide by, when the header says so, as in `bid_micros`."""
        return _SCALES.get(self._unit(column).lower())

    def currency(self, column: str) -> str:
        """The currency in a header such as `Bid (EUR)`, or nothing."""
        return "" if self.scale(column) else self._unit(column).upper()

    def _unit(self, column: str) -> str:
        found = _UNIT.search(self.header[self.columns[column]]) if column in self.columns else None
        return found[1] if found else ""

    def unused(self) -> list[str]:
        used = {*self.columns.values(), *self.attributes.values()}
        return [name for i, name in enumerate(self.header) if name and i not in used]

    def near_misses(self) -> dict[str, str]:
        """Unused headers that look like a misspelling of an optional column that is absent."""
        unused = {header_key(name): name for name in self.unused()}
        absent = (column for column in self.kind.synonyms if column not in self.columns)
        close = {column: get_close_matches(column, unused, n=1, cutoff=0.8) for column in absent}
        return {column: unused[keys[0]] for column, keys in close.items() if keys}


@lru_cache(maxsize=4096)
def header_key(header: str) -> str:
    """A header without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def _without_unit(header: str) -> str:
    return header_key(_UNIT.sub("", header[:200]))


def recognised(cells: Iterable[str], settings: LogSettings, kind: Kind) -> int:
    """How many of our columns a row names. The header is the row that names most."""
    keys = {_without_unit(cell.strip()) for cell in cells if len(cell) < 200} - {""}
    named = {*settings.columns.values(), *settings.segment_by}
    known = sum(not keys.isdisjoint(kind.spellings(column)) for column in kind.synonyms)
    return known + len(keys & {_without_unit(name) for name in named})


def required_share(header: Iterable[str], settings: LogSettings, kind: Kind) -> float:
    """The share of a kind's required columns that a header has."""
    keys, theirs = {_without_unit(cell.strip()) for cell in header} - {""}, renames(settings, kind)
    found = [
        not keys.isdisjoint([*kind.spellings(column), _without_unit(theirs.get(column, ""))])
        for column in kind.required
    ]
    return sum(found) / len(found)


def renames(settings: LogSettings, kind: Kind) -> dict[str, str]:
    """The user's headers for this kind of file, by our name."""
    check_renames(settings)
    ours = {header_key(name): name for name in [*settings.segment_by, *kind.synonyms]}
    found = {}
    for name, theirs in sorted(settings.columns.items(), key=lambda pair: "." in pair[0]):
        key = header_key(name.removeprefix(f"{kind.name}."))
        if key in ours:
            found[ours[key]] = theirs
    return found


def check_renames(settings: LogSettings) -> None:
    known = [*BIDS.synonyms, *CLICKS.synonyms, *BUDGETS.synonyms, *settings.segment_by]
    known += [
        f"{k.name}.{name}" for k in KINDS.values() for name in [*k.synonyms, *settings.segment_by]
    ]
    keys = {header_key(name) for name in known}
    for name, theirs in settings.columns.items():
        if header_key(name) not in keys:
            swapped = f"Our name comes first: --column {theirs}={name}."
            remedy = swapped if header_key(theirs) in keys else did_you_mean(name, known)
            raise InputError(f"--column names {name!r}, which is not one of our columns", remedy)


def match_columns(table: RawTable, kind: Kind, settings: LogSettings) -> Layout:
    """Match by the user's renames first, then by our own names, then by their usual synonyms."""
    theirs = renames(settings, kind)
    attributes = {}
    for name in settings.segment_by:
        position = _find(table, theirs.get(name, name))
        position = _find(table, name) if position is None else position
        if position is not None:
            attributes[name] = position
    renamed = {column: _find(table, theirs[column]) for column in kind.synonyms if column in theirs}
    columns = {column: position for column, position in renamed.items() if position is not None}
    for column in kind.synonyms:
        # An empty rename tells us to leave a column alone.
        if column not in columns and theirs.get(column) != "":
            position = _recognise(table, kind, column, set(columns.values()), attributes)
            if position is not None:
                columns[column] = position
    layout = Layout(kind, table.header, columns, attributes)
    for column in kind.required:
        if column not in columns:
            raise _missing(table, layout, column, theirs.get(column), settings)
    for name in settings.segment_by:
        if kind is BIDS and name not in attributes:
            remedy = did_you_mean(name, filter(None, table.header))
            raise table.error(f"there is no column {name!r} to segment by", remedy)
    if len(units := {layout.currency(column) for column in kind.money} - {""}) > 1:
        cause = f"the columns of money are in different currencies ({', '.join(sorted(units))})"
        raise table.error(cause, "Export both in one currency.")
    return layout


def _find(table: RawTable, name: str) -> int | None:
    exact = [i for i, header in enumerate(table.header) if header and header == clean_label(name)]
    key = header_key(name)
    found = exact or [
        i for i, header in enumerate(table.header) if key and header_key(header) == key
    ]
    if len(found) > 1:
        raise table.error(f"{len(found)} columns are called {name!r}", "Rename all but one.")
    return found[0] if found else None


def _recognise(
    table: RawTable, kind: Kind, column: str, taken: set[int], attributes: Mapping[str, int]
) -> int | None:
    own = _find(table, column)
    own = None if own in taken else own
    spellings = kind.spellings(column)
    ranked = sorted(
        (spellings.index(key), i)
        for i, key in enumerate(map(_without_unit, table.header))
        if key in spellings and i not in taken and i not in attributes.values()
    )
    candidates = [i for _, i in ranked]
    if column == kind.date:
        # `time` may hold only a clock beside a `date`, and `day` may hold weekdays.
        ordered = candidates if own is None else [own, *candidates]
        dated = [i for i in ordered if any(_DATED.search(cell) for cell in table.sample_of(i))]
        return dated[0] if dated else own if own not in attributes.values() else None
    if column == "price_paid":
        # `paid` may be a yes or no. Prices are optional, so a doubt leaves them unread.
        priced = [i for i in candidates if not {c.lower() for c in table.sample_of(i)} <= _FLAGS]
        return priced[0] if own is None and len(priced) == 1 else own
    if own is not None or not candidates:
        return own
    # An id and a name beside it tell the same thing, and only the id is sure to be unique.
    stems = {re.sub("(id|name|code)$", "", spellings[rank]) for rank, _ in ranked}
    if len(candidates) > 1 and (column != "advertiser" or len(stems) > 1):
        names = [table.header[i] for i in candidates]
        cause = f"{' and '.join(map(repr, names))} could each be the {column} column"
        raise table.error(cause, f"Say which, as in --column {column}={names[0]!r}.")
    return candidates[0]


def _missing(
    table: RawTable, layout: Layout, column: str, theirs: str | None, settings: LogSettings
) -> InputError:
    cause = f"there is no {theirs or column!r} column"
    other = CLICKS if layout.kind is BIDS else BIDS
    if recognised(table.header, settings, other) > recognised(table.header, settings, layout.kind):
        return table.error(
            cause, f"This looks like a file of {other.name}: give it to --{other.name}."
        )
    shown = ", ".join(repr(name[:40]) for name in table.header[:20])
    more = ", ..." if len(table.header) > 20 else ""
    close = get_close_matches(theirs or column, layout.unused(), n=1)
    example = repr(close[0]) if close else "THEIRS"
    remedy = f"Add it, or name yours with --column {column}={example}."
    return table.error(f"{cause} among {shown}{more}" if shown else cause, remedy)
