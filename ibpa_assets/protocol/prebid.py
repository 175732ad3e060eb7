"""Floors in schema 2 of Prebid's price floors format."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.rehearsal.floors import ANY, Rules

MOST_RULES, MOST_FIELDS = 100, 3  # in a model group, by Prebid Server's defaults
JS_FIELDS = ("gptSlot", "adUnitCode", "size", "domain", "mediaType")
SERVER_FIELDS = (
    *(*JS_FIELDS, "country", "deviceType", "channel"),
    *("bundle", "siteDomain", "pubDomain"),
)
_DELIMITERS = "|~^;#"
_DEVICES = {"mobile": "phone", "smartphone": "phone", "computer": "desktop", "pc": "desktop"}


class ModelGroup(NamedTuple):
    version: str
    weight: int  # percent of auctions
    rules: Rules


def fields_of(columns: Sequence[str], given: Sequence[str]) -> dict[str, str]:
    """Each column's field, from pairs COLUMN=FIELD or else its own name. `COLUMN=` drops it."""
    known = {name.lower(): name for name in SERVER_FIELDS}
    fields = {column: column for column in columns}
    for pair in given:
        column, has_field, field = pair.rpartition("=")
        if not has_field:
            raise InputError(f"--field {pair!r} names no field", "Write it as COLUMN=FIELD.")
        if column not in fields:
            raise InputError(f"the floors have no column {column!r}", did_you_mean(column, columns))
        fields[column] = field
    fields = {
        column: known.get(field.lower().replace("_", ""), field)
        for column, field in fields.items()
        if field
    }
    if len(set(fields.values())) < len(fields):
        raise InputError("two columns have the same field", "Give each its own, with --field.")
    return fields


def floors_data(
    groups: Sequence[ModelGroup], fields: Mapping[str, str], to_cpm: float, currency: str
) -> dict[str, Any]:
    """The `data` of a floors configuration, which is also what a floors endpoint returns."""
    return {
        "floorsSchemaVersion": 2,
        "floorProvider": "ibpa",
        "currency": currency,
        "skipRate": 0,
        "modelGroups": [_group(group, fields, to_cpm) for group in groups if group.weight],
    }


def per_thousand(floor: float, to_cpm: float) -> float:
    """Rounded down to the four decimals that bidders see, since Prebid would round up."""
    return math.floor(round(floor * to_cpm * 10_000, 6)) / 10_000


def cautions(data: Mapping[str, Any]) -> list[str]:
    """One field that Prebid does not know voids the whole file."""
    used = dict.fromkeys(
        name for group in data["modelGroups"] for name in group["schema"]["fields"]
    )
    lines = []
    if unknown := [name for name in used if name not in JS_FIELDS]:
        lines.append(
            "Prebid.js ignores the whole file unless floors.additionalSchemaFields has a function"
            f" for each of: {', '.join(unknown)}. Or map columns to its fields, with --field."
        )
    if unknown := [name for name in used if name not in SERVER_FIELDS]:
        lines.append(f"Prebid Server cannot use the file, as it lacks: {', '.join(unknown)}.")
    return lines


def _group(group: ModelGroup, fields: Mapping[str, str], to_cpm: float) -> dict[str, Any]:
    rules = group.rules
    # A schema needs a field, and Prebid Server ignores a default that has no rule beside it.
    names = [fields[column] for column in rules.columns] or ["mediaType"]
    text = "".join(value for key in rules.floors for value in key)
    if (delimiter := next((each for each in _DELIMITERS if each not in text), None)) is None:
        cause = f"the names hold every delimiter that a rule could use: {_DELIMITERS}"
        raise InputError(cause, "Leave that column out, with --field COLUMN=")
    values: dict[str, float] = {}
    for key, floor in (rules.floors or {(): rules.default}).items():
        parts = [
            _DEVICES.get(value, value) if name == "deviceType" else value
            for name, value in zip(names, key, strict=False)
        ]
        rule, cpm = (
            delimiter.join(parts + [ANY] * (len(names) - len(key))),
            per_thousand(floor, to_cpm),
        )
        values[rule] = min(cpm, values.get(rule, cpm))
    return {
        "modelWeight": group.weight,
        "modelVersion": group.version,
        "schema": {"fields": names, "delimiter": delimiter},
        "values": values,
        "default": per_thousand(rules.default, to_cpm),
    }
