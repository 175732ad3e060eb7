"""Which of a file's columns is which of ours."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import partial

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.ingest.platforms import Platform
from ibpa_assets.ingest.reading.headers import (
    column_flag,
    find_column,
    find_platform_field,
    name_parts,
    only_one,
    recognise_platform,
    recognised,
    renames,
    with_key,
)
from ibpa_assets.ingest.reading.kinds import BIDS, CLICKS, KINDS, Kind, header_key, key_without_unit
from ibpa_assets.ingest.reading.layout import BASIS_SIGNS, Layout
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.settings.phrases import RowFilter

Positions = Sequence[int]

_DATED = re.compile(r"\d{4}|\d+[./-]\d+[./-]\d+|\d[ -][^\W\d]{3}|[^\W\d]{3} \d")
FLAG = re.compile(r"|\\N|[01](\.0)?|t(rue)?|f(alse)?|y(es)?|no?", re.IGNORECASE)
_MARKUP = re.compile(r"<\w+[\s>]")
_MAY_BE_COMPOUND = ("auction_id", "time", "day", "status")
_DATE_PARTS = (("year", "month", "day"), ("yyyy", "mm", "dd"), ("y", "m", "d"))
# A column with more values than this near the top of a file is not a list of statuses.
_MOST_STATUSES = 20
# Ids of records are mostly different, even where each record was delivered twice.
_FEWEST_IDS = 0.3
# A column of ISO or Unix times dates a report, unless its name says that it dates something else.
_SURE_MOMENT = re.compile(r"20\d\d-\d\d-\d\d(\D.*)?|1[4-9]\d{8}(\d{3}){0,3}")
_OF_TIME = re.compile("time|date|day|hour|period|window|interval")
_OF_OTHER_EVENT = re.compile(
    "^start|end|stop|last|campaign|flight|creat|updat|modif|export|load|ingest|deliver|receiv|process"
)


class UnclearAdvertiser(InputError):
    """No column, or more than one, has a name that makes it the advertiser."""


def match_columns(table: RawTable, kind: Kind, settings: LogSettings) -> Layout:
    """Match by the user's renames, then the platform's names, then ours and their synonyms."""
    theirs = renames(settings, kind)
    platform = recognise_platform(table) if kind is BIDS else None
    given = {name: _given(table, name, header) for name, header in theirs.items() if header}
    attributes = _labels(table, settings.segment_by, given)
    parts = {column: given[column] for column in kind.synonyms if given.get(column)}
    if table.amount is not None:
        parts[kind.amount] = [table.amount]
    # An empty rename tells us to leave a column alone.
    open_columns = [c for c in kind.synonyms if c not in parts and theirs.get(c) != ""]
    if platform:
        parts |= _platform_columns(table, platform, open_columns)
    for column in (column for column in open_columns if column != "ad"):
        taken = {i for positions in parts.values() for i in positions}
        if column not in parts and (match := _recognise(table, kind, column, taken, attributes)):
            parts[column] = match
    contexts = _labels(table, settings.context_by if kind is BIDS else (), given)
    # Ads and slots serve only to tell apart the bids of one advertiser.
    shown_slot = None
    if kind is BIDS and "advertiser" in parts and "ad" not in parts:
        free = _free_columns(table, [*parts.values(), attributes.values(), contexts.values()])
        if "ad" in open_columns and (ad := _ad(table, free, platform)):
            parts["ad"] = ad
        else:
            shown_slot = next((free[key] for key in CLICKS.spellings("slot") if key in free), None)
    filters = list(_filters(table, kind, settings, platform, parts))
    renamed = [theirs[name] for name, positions in given.items() if positions]
    layout = Layout(
        kind,
        table.header,
        parts,
        attributes,
        filters,
        platform,
        renamed,
        units=settings.units,
        contexts=contexts,
        shown_slot=shown_slot,
    )
    _refuse_missing(table, layout, theirs, settings)
    if kind is BIDS:
        _refuse_unfit_contexts(table, layout, settings)
    return layout


def _labels(
    table: RawTable, names: Sequence[str], given: Mapping[str, Positions]
) -> dict[str, int]:
    """The positions of those of a segment's or a context's columns that the file has."""
    found = {n: given[n][0] if given.get(n) else find_column(table, n) for n in names}
    return {name: position for name, position in found.items() if position is not None}


def _given(table: RawTable, column: str, header: str) -> Positions:
    """The columns that a rename names: one, several joined by commas, or none in this file."""
    if (position := find_column(table, header)) is not None:
        return [position]
    if column not in _MAY_BE_COMPOUND:
        return []
    positions = {name: find_column(table, name) for name in name_parts(header)}
    present = [position for position in positions.values() if position is not None]
    for name in positions:
        if present and positions[name] is None:
            remedy = did_you_mean(name, filter(None, table.header))
            raise table.error(f"there is no column {name!r} to read as part of {column}", remedy)
    return present


def _platform_columns(
    table: RawTable, platform: Platform, wanted: Collection[str]
) -> dict[str, Positions]:
    """A column that has our own name stands, unless the platform's is made of several."""
    parts: dict[str, Positions] = {}
    for column, choices in platform.columns.items():
        for names in map(name_parts, choices if column in wanted else ()):
            positions = [find_platform_field(table, name) for name in names]
            present = [position for position in positions if position is not None]
            if len(present) == len(names):
                ours = with_key(table.short_header, column) if len(names) == 1 else []
                parts[column] = ours[:1] or present
                break
    return parts


def _recognise(
    table: RawTable, kind: Kind, column: str, taken: set[int], attributes: Mapping[str, int]
) -> Positions:
    """The column with our name for it, or else with one of its usual names."""
    spellings = kind.spellings(column)
    ranked = sorted(
        (spellings.index(key), i)
        for i, key in enumerate(map(key_without_unit, table.short_header))
        if key in spellings and i not in taken and i not in attributes.values()
    )
    candidates = [i for _, i in ranked]
    exact = only_one(table, with_key(table.short_header, column), column)
    named = [] if exact is None or exact in taken else [exact]
    if column == kind.date:
        # `time` may hold only a clock beside a `date`, and `day` may hold weekdays.
        dated = [i for i in (*named, *candidates) if any(map(_DATED.search, table.sample_of(i)))]
        found = dated[:1] or _date_parts(table)
        if kind is CLICKS and not found:
            found = _dated_by_contents(table, {*taken, *attributes.values()})
        return found or [i for i in named if i not in attributes.values()]
    if column == "record_id":
        cells = {i: table.sample_of(i) for i in candidates}
        return [i for i in cells if len(set(cells[i])) > _FEWEST_IDS * len(cells[i])][:1]
    if column in ("start_date", "end_date"):
        return candidates[:1]
    if column == "status":
        plain = (i for i in candidates if i not in table.nested)
        return [i for i in plain if len(set(table.sample_of(i))) <= _MOST_STATUSES]
    if column == "bid_type":
        return [i for i in candidates if _names_a_basis(table.sample_of(i))][:1]
    if column == "price_paid":
        # `paid` may be a yes or no. Prices are optional, so a doubt leaves them unread.
        priced = [i for i in candidates if not holds_flags(table, i)]
        return named or (priced if len(priced) == 1 else [])
    if named or not candidates:
        return named
    # An id and a name beside it tell the same thing, and only the id is sure to be unique.
    stems = {re.sub("(id|name|code)$", "", spellings[rank]) for rank, _ in ranked}
    if len(candidates) > 1 and (column != "advertiser" or len(stems) > 1):
        raise rival_columns(table, column, [table.header[i] for i in candidates])
    return candidates[:1]


def _dated_by_contents(table: RawTable, taken: Collection[int]) -> Positions:
    found = []
    rows = [row for row in table.sample if sum(map(bool, row)) > 1]  # not the footers
    for position, key in enumerate(map(header_key, table.short_header)):
        if position not in taken and _OF_TIME.search(key) and not _OF_OTHER_EVENT.search(key):
            cells = [
                c.strip() for row in rows for c in row[position : position + 1] if _DATED.search(c)
            ]
            found += [position] if cells and all(map(_SURE_MOMENT.fullmatch, cells)) else []
    return found if len(found) == 1 else []


def _free_columns(table: RawTable, taken: Iterable[Iterable[int]]) -> dict[str, int]:
    """The positions of the other columns of plain values, by the keys of their names."""
    used = set(table.nested).union(*taken)
    return {header_key(name): i for i, name in enumerate(table.short_header) if i not in used}


def _ad(table: RawTable, free: Mapping[str, int], platform: Platform | None) -> Positions:
    """Any of an ad's names tells it from the others, so several are no reason to stop.

    Platforms use the same words for a bid's own id, and for the ad's markup.
    """
    spellings = ["ad"] if platform else BIDS.spellings("ad")
    named = (free[key] for key in spellings if key in free)
    return [i for i in named if not any(map(_MARKUP.search, table.sample_of(i)))][:1]


def roleless_columns(table: RawTable, layout: Layout) -> dict[int, str]:
    """The columns that are none of ours, and that could be named as a segment or a context."""
    ours = {i for positions in layout.parts.values() for i in positions}
    ours |= {*layout.attributes.values(), *layout.contexts.values()}
    return nameable_columns(table, set(range(len(table.header))) - ours)


def nameable_columns(table: RawTable, positions: Collection[int]) -> dict[int, str]:
    """Those of these columns that have a name of their own, and one plain value in each row."""
    times_named = Counter(table.header)
    return {
        i: table.header[i]
        for i in sorted(positions)
        if table.header[i]
        and times_named[table.header[i]] == 1
        and i not in table.nested
        # The sample leaves out fields with several values for a row.
        and (i not in table.derived or any(table.sample_of(i)))
    }


def rival_columns(table: RawTable, column: str, names: Sequence[str]) -> InputError:
    cause = f"{' and '.join(map(repr, names[:8]))} could each be the {column} column"
    return _column_error(table, column, cause, f"Say which, as in {column_flag(column, names[0])}.")


def _column_error(table: RawTable, column: str, cause: str, remedy: str) -> InputError:
    error = UnclearAdvertiser if column == "advertiser" else InputError
    return error(cause, remedy, table.path, table.header_line)


def holds_flags(table: RawTable, position: int) -> bool:
    return all(FLAG.fullmatch(cell.strip()) for cell in table.sample_of(position))


def _names_a_basis(cells: Sequence[str]) -> bool:
    return any(cell.strip().lower() in BASIS_SIGNS for cell in cells)


def _date_parts(table: RawTable) -> Positions:
    """A year, a month and a day in columns of their own, as partitioned exports have them."""
    for names in _DATE_PARTS:
        positions = [i for name in names for i in with_key(table.header, name)[:1]]
        is_whole = len(positions) == len(names)
        if is_whole and any(re.fullmatch(r"\d{4}", year) for year in table.sample_of(positions[0])):
            return positions
    return []


def _filters(
    table: RawTable,
    kind: Kind,
    settings: LogSettings,
    platform: Platform | None,
    parts: Mapping[str, Positions],
) -> Iterator[tuple[RowFilter, int]]:
    """Bids must have a filter's column. Click reports are filtered only if they have it."""
    for condition in map(RowFilter.parse, platform.where if platform else ()):
        if (position := find_platform_field(table, condition.column)) is not None:
            yield condition, position
    for condition in map(RowFilter.parse, settings.where):
        name = condition.column
        prefix, _, rest = name.partition(".")
        if prefix in KINDS and prefix != kind.name:
            continue
        position = find_column(table, name)
        if position is None and prefix == kind.name:
            name, position = rest, find_column(table, rest)
        if position is None and len(parts.get(name, ())) == 1:
            position = parts[name][0]
        if position is not None:
            yield condition, position
        elif kind is BIDS or prefix == kind.name:
            remedy = did_you_mean(name, filter(None, table.header))
            raise table.error(f"there is no column {name!r} to filter by", remedy)


def _refuse_missing(
    table: RawTable, layout: Layout, theirs: Mapping[str, str], settings: LogSettings
) -> None:
    columns = layout.columns
    # A log with a row for each impression says only whether it was clicked.
    is_click_log = "clicks" in columns and holds_flags(table, columns["clicks"])
    for column in layout.kind.required:
        is_there = not columns.keys().isdisjoint(layout.kind.stand_ins(column))
        if not is_there and not (column == "impressions" and is_click_log):
            raise _missing(table, layout, column, theirs.get(column), settings)
    for name in settings.segment_by:
        if layout.kind is BIDS and name not in layout.attributes:
            remedy = did_you_mean(name, filter(None, table.header))
            raise table.error(f"there is no column {name!r} to segment by", remedy)


def _refuse_unfit_contexts(table: RawTable, layout: Layout, settings: LogSettings) -> None:
    for name in settings.context_by:
        if name not in layout.contexts:
            hint = did_you_mean(name, filter(None, table.header))
            remedy = f"{hint} Every file of bids needs each column of --context-by.".strip()
            raise table.error(f"there is no column {name!r} to take the context from", remedy)
        if layout.contexts[name] in layout.attributes.values():
            remedy = (
                "Keep it in --context-by if advertisers know it when they bid, and in --segment-by"
                " if only you do."
            )
            raise table.error(f"the column {name!r} is in both context_by and segment_by", remedy)


def _missing(
    table: RawTable, layout: Layout, column: str, theirs: str | None, settings: LogSettings
) -> InputError:
    cause = f"there is no {theirs or column!r} column"
    other = max((layout.kind, *KINDS.values()), key=partial(recognised, table.header, settings))
    if other is not layout.kind:
        remedy = f"This looks like a file of {other.name}: give it to --{other.name}."
        return table.error(cause, remedy)
    shown = ", ".join(repr(name[:40]) for name in table.header[:20])
    more = ", ..." if len(table.header) > 20 else ""
    unused = list(layout.unused().values())
    close = get_close_matches(theirs or column, unused, n=1)
    if column == "auction_id":
        close = close or [name for name in unused if name.lower() == "id"]
    flag = column_flag(column, close[0]) if close else f"--column {column}=THEIRS"
    remedy = f"Add it, or name yours with {flag}."
    return _column_error(table, column, f"{cause} among {shown}{more}" if shown else cause, remedy)
