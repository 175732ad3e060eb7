"""Finding a column by a name that the user or a platform's description gives it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.ingest.platforms import Platform, platforms
from ibpa_assets.ingest.reading.kinds import BIDS, KINDS, Kind, header_key, key_without_unit
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.settings.logs import LogSettings


def column_flag(column: str, header: str) -> str:
    """The flag that reads a header as one of our columns, safe to paste into a shell."""
    return f"--column {column}={quoted(header)}"


def quoted(text: str) -> str:
    return "'" + text.replace("'", "'\\''") + "'"


def name_parts(name: str) -> list[str]:
    """The headers in a name such as `auctionId,adUnitCode`."""
    return [part.strip() for part in re.split("[,+]", name)]


def ends_path(name: str, header: str) -> bool:
    """Whether a dotted name is the end of a dotted header, as `bid.price` is of `a.bid.price`."""
    steps = [header_key(step) for step in name.split(".")]
    return any(steps) and [header_key(step) for step in header.split(".")[-len(steps) :]] == steps


def with_key(names: Sequence[str], name: str) -> list[int]:
    """The positions of a name, as written or else without case and punctuation."""
    label, key = clean_label(name), header_key(name)
    exact = [i for i, header in enumerate(names) if header and header == label]
    return exact or [i for i, header in enumerate(names) if key and header_key(header) == key]


def only_one(table: RawTable, positions: Sequence[int], name: str) -> int | None:
    if len(positions) > 1:
        headers = list(dict.fromkeys(table.header[i] for i in positions))
        nested = len(headers) > 1 and any("." in header for header in headers)
        remedy = f"Give the whole path: {' or '.join(headers[:5])}." if nested else ""
        cause = f"{len(positions)} columns are called {name!r}"
        raise table.error(cause, remedy or "Rename all but one.")
    return positions[0] if positions else None


def find_column(table: RawTable, name: str) -> int | None:
    """The column that the user means. In nested records, the end of its path is enough."""
    positions = with_key(table.header, name) or with_key(table.short_header, name)
    positions = positions or [i for i in table.derived if ends_path(name, table.header[i])]
    return only_one(table, positions, name)


def find_platform_field(table: RawTable, name: str) -> int | None:
    """The column for a field as `Platform` names them."""
    name, _, neighbour = name.partition(" beside ")
    if neighbour:
        paths = (header.split(".") for header in table.header)
        parent = next((path[: path.index(neighbour)] for path in paths if neighbour in path), None)
        positions = [] if parent is None else with_key(table.header, ".".join([*parent, name]))
    else:
        positions = with_key(table.short_header, name)
        if not positions and "." in name:
            # Only a dotted name is specific enough to be looked for anywhere in a record.
            ending = (i for i in table.derived if ends_path(name, table.header[i]))
            positions = sorted(ending, key=lambda i: len(table.header[i]))[:1]
    return only_one(table, positions, name)


def recognise_platform(table: RawTable) -> Platform | None:
    for platform in platforms():
        for signature in platform.signatures:
            if all(find_platform_field(table, name) is not None for name in signature):
                return platform
    return None


def recognised(cells: Iterable[str], settings: LogSettings, kind: Kind) -> int:
    """How many of our columns a row names. The header is the row that names most."""
    keys = {key_without_unit(cell.strip()) for cell in cells if len(cell) < 200} - {""}
    named = {*settings.columns.values(), *settings.segment_by, *settings.context_by}
    known = sum(not keys.isdisjoint(kind.spellings(column)) for column in kind.synonyms)
    return known + len(keys & {key_without_unit(name) for name in named})


def required_share(header: Iterable[str], settings: LogSettings, kind: Kind) -> float:
    """The share of a kind's required columns that a header has."""
    keys = {key_without_unit(cell.strip()) for cell in header} - {""}
    theirs = renames(settings, kind)
    present = 0
    for column in kind.required:
        names = [theirs.get(each, "") for each in kind.stand_ins(column)]
        given = [key_without_unit(part) for name in names for part in (name, *name_parts(name))]
        ours = [key for each in kind.stand_ins(column) for key in kind.spellings(each)]
        present += not keys.isdisjoint([*ours, *given])
    return present / len(kind.required)


def label_names(settings: LogSettings, kind: Kind) -> tuple[str, ...]:
    """The columns that describe an auction. Only bids are read for their context."""
    return (*settings.segment_by, *(settings.context_by if kind is BIDS else ()))


def renames(settings: LogSettings, kind: Kind) -> dict[str, str]:
    """The user's headers for this kind of file, by our name."""
    _check_renames(settings)
    ours = {header_key(name): name for name in [*label_names(settings, kind), *kind.synonyms]}
    headers = {}
    # Those for one kind of file come last, and so stand.
    for name, theirs in sorted(settings.columns.items(), key=lambda pair: "." in pair[0]):
        key = header_key(name.removeprefix(f"{kind.name}."))
        if key in ours:
            headers[ours[key]] = theirs
    return headers


def _check_renames(settings: LogSettings) -> None:
    names = {kind.name: [*kind.synonyms, *label_names(settings, kind)] for kind in KINDS.values()}
    known = list(dict.fromkeys(name for columns in names.values() for name in columns))
    known += [f"{kind}.{name}" for kind, columns in names.items() for name in columns]
    keys = {header_key(name) for name in known}
    for name, theirs in settings.columns.items():
        if header_key(name) not in keys:
            swapped = f"Our name comes first: --column {theirs}={name}."
            remedy = swapped if header_key(theirs) in keys else did_you_mean(name, known)
            raise InputError(f"--column names {name!r}, which is not one of our columns", remedy)
