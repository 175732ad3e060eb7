"""Numbering segments and advertisers. Spellings are tidied once each, never once a row."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from ibpa_assets.core.text import clean_label
from ibpa_assets.warehouse.sql import Connection, registered

BLANK = "(blank)"
ANONYMOUS = -1
# How warehouses write a null. Words such as NULL and NA can be real names.
_NULL = "\\N"

Attributes = tuple[str, ...]


def _name(spelling: str) -> str:
    name = clean_label(spelling)
    return "" if name == _NULL else name


def attribute_values(spellings: Iterable[str]) -> Attributes:
    return tuple(_name(spelling) or BLANK for spelling in spellings)


def segment_name(values: Sequence[str]) -> str:
    r"""Values joined by `|`. Within several values `|` is written `\|`, so that none merge."""
    if len(values) == 1:
        return values[0]
    return "|".join(value.replace("\\", "\\\\").replace("|", "\\|") for value in values)


@dataclass(frozen=True)
class Names:
    """Segments and advertisers in the order of their codes, which is that of their names."""

    segments: list[Attributes]
    advertisers: list[str]

    def look_alikes(self, attributes: Sequence[str], reported: Iterable[str]) -> list[str]:
        """Warnings about names that may be one. `reported` are the click reports' advertisers."""
        columns = dict(zip(attributes, zip(*self.segments, strict=True), strict=True))
        warnings = []
        for column, values in [*columns.items(), ("advertiser", (*self.advertisers, *reported))]:
            first: dict[str, str] = {}
            twins = [v for v in values if first.setdefault(_skeleton(v), v) != v]
            if twins:
                pair = f"{first[_skeleton(twins[0])]!r} and {twins[0]!r}"
                warnings.append(f"The {column} values {pair} look alike, and are kept apart.")
        return warnings


def _skeleton(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("’", "'")
    return " ".join(plain.rstrip(".").split())


def number_names(con: Connection, rows: str) -> Names:
    """Fill `segment_codes` and `advertiser_codes`, which give the code for each spelling.

    The table `spellings` holds each combination of attributes in `rows`.
    """
    spelled = con.sql("FROM spellings").to_arrow_table()
    values = [attribute_values(row.values()) for row in spelled.to_pylist()]
    segments = sorted(set(values), key=segment_name)
    code = {segment: n for n, segment in enumerate(segments)}
    codes = pa.array([code[segment] for segment in values], pa.int16())
    store_codes(con, "segment_codes", spelled.append_column("segment", codes))

    spelled = con.sql(f"SELECT DISTINCT advertiser FROM ({rows})").to_arrow_table()
    names = [_name(spelling) for spelling in spelled["advertiser"].to_pylist()]
    advertisers = sorted(set(names) - {""})
    number = {name: n for n, name in enumerate(advertisers)}
    codes = pa.array([number.get(name, ANONYMOUS) for name in names], pa.int32())
    store_codes(con, "advertiser_codes", spelled.append_column("code", codes))
    return Names(segments, advertisers)


def store_codes(con: Connection, name: str, table: pa.Table) -> None:
    with registered(con, table) as source:
        con.execute(f"CREATE OR REPLACE TEMP TABLE {name} AS FROM {source}")
