"""A first pass over decision logs: when each decision was made, by which plan, and for how much."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.files import (
    RESTORE,
    Line,
    PlanHash,
    nonce_count,
    placed,
    read_header,
    read_lines,
    torn_note,
)
from ibpa_assets.protocol.messages import Offer, ValueLevel
from ibpa_assets.protocol.parsing import decode

_LATEST_TIME = 2.5e11  # seconds since 1970, a little before the year 10000
_LONGEST_HEADER = 256  # bytes

# One decision. `run`, `plan`, `segment` and `context` are places in the lists of an `Index`. It
# shows `ads` ads, which start at number `first_ad` there. It has a `context` of -1, or a
# `value_level` of 0, if its request gave none.
DECISION = np.dtype(
    [(name, np.float64) for name in ("time", "revenue", "value_level")]
    + [(name, np.int64) for name in ("count", "first_ad")]
    + [(name, np.int32) for name in ("run", "plan", "segment", "context", "file", "line", "ads")]
)


class _Request(msgspec.Struct, gc=False):
    segment: str
    context: str | None = None
    value_level: ValueLevel | None = None


class _Ad(msgspec.Struct, gc=False):
    advertiser: str
    price_per_click: float
    price_per_impression: Annotated[float, msgspec.Meta(ge=0)]


class _Outcome(msgspec.Struct, gc=False):
    winners: list[_Ad]
    plan: str
    nonce: str


class _Entry(msgspec.Struct, gc=False):
    """Any line: a header, what is now in force, or a decision. Its bids are passed over."""

    format: str | None = None
    plan: PlanHash | None = None
    standing_bids: dict[str, Offer | None] = {}
    time: Annotated[float, msgspec.Meta(ge=0, le=_LATEST_TIME)] | None = None
    request: _Request | None = None
    outcome: _Outcome | None = None


_ENTRY = msgspec.json.Decoder(_Entry)

# What a line does to the standing bids: a header (None) clears them, and other lines change some.
StandingChanges = dict[int, dict[str, Offer | None] | None]


@dataclass
class Index:
    """Every decision in some files, in order of time and each once.

    `standing_changes` has an entry for each file, by line number. `repeats` counts the decisions
    that were left out as copies of others. Each ad has its advertiser's place in `advertisers`, and
    two `ad_amounts`: its price per impression, and the clicks that its two prices imply.
    """

    files: Sequence[Path]
    decisions: np.ndarray = field(default_factory=lambda: np.empty(0, DECISION))
    runs: dict[str, int] = field(default_factory=dict)
    plans: dict[str, int] = field(default_factory=dict)
    segments: dict[str, int] = field(default_factory=dict)
    contexts: dict[str, int] = field(default_factory=dict)
    advertisers: dict[str, int] = field(default_factory=dict)
    ad_owners: array[int] = field(default_factory=lambda: array("i"))
    ad_amounts: array[float] = field(default_factory=lambda: array("f"))
    standing_changes: list[StandingChanges] = field(default_factory=list)
    repeats: int = 0
    notes: list[str] = field(default_factory=list)


def index_decisions(files: Sequence[Path]) -> Index:
    """Read every line. Any damage but a torn last line raises `InputError`, with file and line."""
    index = Index(files)
    by_file = [_FileIndexer(index, place).read() for place in range(len(files))]
    decisions = np.concatenate([index.decisions, *by_file])
    decisions = decisions[np.lexsort([decisions[key] for key in ("count", "run", "time")])]
    # Servers that share a seed share their nonces too, so the time is part of a decision's name.
    is_copy = _equals_previous(decisions, "time", "run", "count")
    conflicts = is_copy & ~_equals_previous(decisions, "revenue", "plan", "segment", "context")
    for place in np.flatnonzero(conflicts):
        first, second = decisions[place - 1], decisions[place]
        cause = (
            f"this decision differs from its copy in {files[first['file']]}, line {first['line']}"
        )
        raise InputError(cause, RESTORE, files[second["file"]], int(second["line"]))
    index.decisions, index.repeats = decisions[~is_copy], int(is_copy.sum())
    return index


def _equals_previous(decisions: np.ndarray, *keys: str) -> np.ndarray:
    equal = np.zeros(len(decisions), bool)
    equal[1:] = np.all([decisions[key][1:] == decisions[key][:-1] for key in keys], axis=0)
    return equal


class _FileIndexer:
    """Follows one file. Files that were joined end to end have a header in the middle."""

    def __init__(self, index: Index, place: int) -> None:
        self._index, self._place, self._file = index, place, index.files[place]
        self._run: str | None = None
        self._plan: str | None = None
        self._changes: StandingChanges = {}
        self._amounts, self._codes = array("d"), array("q")

    def read(self) -> np.ndarray:
        for line in read_lines(self._file):
            # A whole file of something else can also be one line that is not JSON.
            if line.torn and (self._run is not None or len(line.text) < _LONGEST_HEADER):
                self._index.notes.append(torn_note(self._file, line))
                continue
            try:
                self._follow(line)
            except InputError as error:
                raise placed(error, self._file, line) from None
        self._index.standing_changes.append(self._changes)
        amounts = np.reshape(self._amounts, (-1, 3))
        decisions = np.empty(len(amounts), DECISION)
        decisions["time"], decisions["revenue"], decisions["value_level"] = amounts.T
        keys = ("count", "run", "plan", "segment", "context", "line", "first_ad", "ads")
        for key, column in zip(keys, np.reshape(self._codes, (-1, len(keys))).T, strict=True):
            decisions[key] = column
        decisions["file"] = self._place
        return decisions

    def _follow(self, line: Line) -> None:
        """A line is a server's header, a change of plan, or a decision under that plan."""
        try:
            entry = decode(line.text, _ENTRY)
        except InputError as error:
            raise InputError(error.cause, RESTORE) from None
        if self._run is None or entry.format is not None:
            self._run, self._plan = read_header(line.text).run, None
            self._changes[line.number] = None
        elif entry.plan is not None:
            self._plan, self._changes[line.number] = entry.plan, entry.standing_bids
        elif entry.time is None or entry.request is None or entry.outcome is None:
            raise InputError("a decision needs a time, a request and an outcome", RESTORE)
        elif entry.outcome.plan != self._plan:
            raise InputError("this decision names a plan that no line above it sets", RESTORE)
        else:
            revenue = sum([ad.price_per_impression for ad in entry.outcome.winners])
            self._amounts.extend((entry.time, revenue, entry.request.value_level or 0.0))
            context = entry.request.context
            self._codes.extend(
                (
                    nonce_count(entry.outcome.nonce, self._run),
                    _code(self._index.runs, self._run),
                    _code(self._index.plans, entry.outcome.plan),
                    _code(self._index.segments, entry.request.segment),
                    _code(self._index.contexts, context) if context else -1,
                    line.number,
                    len(self._index.ad_owners),
                    len(entry.outcome.winners),
                )
            )
            self._add_ads(entry.outcome.winners)

    def _add_ads(self, ads: list[_Ad]) -> None:
        for ad in ads:
            clicks = ad.price_per_impression / ad.price_per_click if ad.price_per_click else 0.0
            self._index.ad_owners.append(_code(self._index.advertisers, ad.advertiser))
            self._index.ad_amounts.extend((ad.price_per_impression, clicks))


def _code(codes: dict[str, int], name: str) -> int:
    return codes.setdefault(name, len(codes))
