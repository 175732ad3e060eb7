"""How a market file spells its segments, their attributes and their click effects."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from ibpa_assets.errors import did_you_mean
from ibpa_assets.market.file_entry import Entry
from ibpa_assets.market.segments import Segments

MOST_SEGMENTS = 10_000
MOST_ATTRIBUTES = 10
EXAMPLE = "[segments], and under it mobile = 0.7 and desktop = 0.3"


def read_segments(file: Entry) -> Segments:
    table = file.require("segments", EXAMPLE)
    entries = table.named(EXAMPLE)
    if not entries:
        raise table.error("there are no segments", f"Write them as in: {EXAMPLE}")
    table.limit(len(entries), MOST_SEGMENTS, "entries")
    probabilities = [_probability(entry) for entry in entries.values()]
    table.check_sum(probabilities)
    effects = dict.fromkeys(entries, 1.0)
    if "click_effects" in file:
        given = by_segment(file["click_effects"], entries, "[click_effects], then mobile = 1.2")
        effects |= {name: entry.positive() for name, entry in given.items()}
    return Segments(
        tuple(entries),
        np.array(probabilities),
        np.array(list(effects.values())),
        _attributes(file, entries),
    )


def by_segment(table: Entry, segments: Collection[str], example: str) -> dict[str, Entry]:
    """The entries of a table whose keys are segments."""
    entries = table.named(example)
    for name, entry in entries.items():
        if name not in segments:
            dotted = next((s for s in segments if s.startswith(f"{name}.")), None)
            remedy = f'Put "{dotted}" in quotes.' if dotted else did_you_mean(name, segments)
            raise entry.error(f"{name[:80]!r} is not one of the segments", remedy)
    return entries


def _probability(entry: Entry) -> float:
    if isinstance(entry.value, dict):
        raise entry.unexpected(
            "a probability", 'Put a name with dots in quotes, as in "example.com" = 0.3.'
        )
    return entry.positive("Leave out a segment that never occurs.")


def _attributes(file: Entry, segments: dict[str, Entry]) -> dict[str, tuple[str, ...]]:
    parts = [[value.strip() for value in name.split("|")] for name in segments]
    if "attributes" in file:
        names = _attribute_names(file["attributes"])
    elif len({len(values) for values in parts}) == 1 and 1 < len(parts[0]) <= MOST_ATTRIBUTES:
        names = [f"attribute_{number + 1}" for number in range(len(parts[0]))]
    else:
        return {"segment": tuple(segments)}
    for (name, entry), values in zip(segments.items(), parts, strict=True):
        if len(values) != len(names):
            raise entry.error(
                f"segment {name!r} does not give one value for each attribute",
                f'Name it in the form "{"|".join(names)}".',
            )
    return dict(zip(names, zip(*parts, strict=True), strict=True))


def _attribute_names(entry: Entry) -> list[str]:
    example = 'attributes = ["device", "region"]'
    names = [item.name() for item in entry.items(example, MOST_ATTRIBUTES)]
    if len(set(names)) != len(names):
        raise entry.error("an attribute is named twice", "Give each its own name.")
    return names
