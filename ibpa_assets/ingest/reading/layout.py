"""Where our columns stand in one file, and the units that they are in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ibpa_assets.ingest.platforms import Platform
from ibpa_assets.ingest.reading.kinds import CLICKS, UNIT_IN_HEADER, Kind, header_key
from ibpa_assets.settings.phrases import PER_CLICK, PER_THOUSAND, SCALES, RowFilter, Unit

_HEADER_SCALES = SCALES | {"micro": SCALES["micros"], "%": 100.0}
# The letters that give a price's basis away, in a header or in a cell of `bid_type`.
BASIS_SIGNS = {"cpm": PER_THOUSAND, "cpc": PER_CLICK}


@dataclass(frozen=True)
class Layout:
    """Positions in `header` of our columns, those of segments and contexts, and the filters'.

    One of our columns may be made of several, as a compound key is. `renamed` are the names from
    the user's `columns` that this file has, and `units` is the setting. `shown_slot` is none of our
    columns: it is only consulted, to warn when a bid that won a slot is left out as a repeat.
    """

    kind: Kind
    header: Sequence[str]
    parts: Mapping[str, Sequence[int]]
    attributes: Mapping[str, int]
    filters: Sequence[tuple[RowFilter, int]] = ()
    platform: Platform | None = None
    renamed: Sequence[str] = ()
    units: Mapping[Any, str] = field(default_factory=dict)
    contexts: Mapping[str, int] = field(default_factory=dict)
    shown_slot: int | None = None

    @property
    def columns(self) -> dict[str, int]:
        """The position of each of our columns, or of its first part."""
        return {column: positions[0] for column, positions in self.parts.items()}

    @property
    def names(self) -> dict[str, str]:
        """The file's name for each of our columns, as `--column` would give it."""
        return {
            column: ",".join(self.header[i] for i in positions)
            for column, positions in self.parts.items()
        }

    @property
    def is_click_log(self) -> bool:
        """Whether each row is one impression, and says only whether it was clicked."""
        return self.kind is CLICKS and "impressions" not in self.parts

    @property
    def positions(self) -> set[int]:
        """Every column that is read."""
        return self._meant if self.shown_slot is None else self._meant | {self.shown_slot}

    @property
    def _meant(self) -> set[int]:
        ours = {i for positions in self.parts.values() for i in positions}
        labels = {*self.attributes.values(), *self.contexts.values()}
        return ours | labels | {i for _, i in self.filters}

    def unused(self) -> dict[int, str]:
        used = self._meant
        return {i: name for i, name in enumerate(self.header) if name and i not in used}

    def unit(self, column: str) -> Unit:
        """What the settings say of a column, then its header, then its platform's description."""
        if column not in self.parts:
            return Unit()
        unit = _unit_in_header(self.header[self.parts[column][0]])
        if column in self.units:
            unit = Unit.parse(self.units[column]).filled_from(unit)
        if self.platform and column in self.platform.units:
            unit = unit.filled_from(Unit.parse(self.platform.units[column]))
        return unit


def _unit_in_header(header: str) -> Unit:
    """As in `bid_micros`, `Bid (EUR)` or `floor_cpm`."""
    ending = UNIT_IN_HEADER.search(header)
    written = ending[1] if ending else ""
    scale = _HEADER_SCALES.get(written.lower())
    bases = [per for sign, per in BASIS_SIGNS.items() if sign in header_key(header)]
    return Unit(scale, "" if scale else written.upper(), bases[0] if len(bases) == 1 else None)
