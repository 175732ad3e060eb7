"""A first pass over decision logs: when each decision was made, by which plan, and for how much."""

from __future__ import annotations

import hashlib
import os
from array import array
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from ibpa_assets.core.archive import Format
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.files import (
    RESTORE,
    Line,
    nonce_count,
    placed,
    read_header,
    read_lines,
    torn_note,
)
from ibpa_assets.ingest.discovery import file_stamp
from ibpa_assets.pilot.split import OUTSIDE, TREATMENT
from ibpa_assets.protocol.formats import Hash, InForce
from ibpa_assets.protocol.messages import Offer, ValueLevel
from ibpa_assets.protocol.parsing import decode

_LATEST_TIME = 2.5e11  # seconds since 1970, a little before the year 10000
_LONGEST_HEADER = 256  # bytes
_CACHED = Format("decision index", 1, compressed=False)

STAGES = (None, "shadow", "pilot", "holdout", "stopped")
_NAMED = ("run", "plan", "segment", "context", "pilot")
_AMOUNTS = ("time", "revenue", "value_level", "clicks")
_CODES = ("count", "first_ad", *_NAMED, "line", "ads", "unit", "stage", "treated", "fallback")
# One decision. The `_NAMED` fields are places in an `Index`'s names, or -1 for none, and `stage` is
# one in `STAGES`. It shows `ads` ads, from number `first_ad` on. An absent `value_level` is 0.
DECISION = np.dtype(
    [(name, np.float64) for name in _AMOUNTS]
    + [(name, np.int64) for name in _CODES[:2]]
    + [(name, np.int32) for name in (*_CODES[2:-3], "file")]
    + [("stage", np.int8), ("treated", bool), ("fallback", bool)]
)
# One ad: its advertiser's place, its price per impression, and the clicks that its prices imply.
_OF_AN_AD = ("advertiser", "spend", "clicks")
AD = np.dtype(list(zip(_OF_AN_AD, (np.int32, np.float32, np.float32), strict=True)))


class _Request(msgspec.Struct, gc=False):
    segment: str
    context: str | None = None
    value_level: ValueLevel | None = None


class _Ad(msgspec.Struct, gc=False):
    advertiser: str
    price_per_click: float
    price_per_impression: Annotated[float, msgspec.Meta(ge=0)]


class _Leniency(msgspec.Struct, gc=False):
    fallback: bool = False


class _Outcome(msgspec.Struct, gc=False):
    winners: list[_Ad]
    plan: str
    nonce: str
    arm: str | None = None
    lenient: _Leniency | None = None


class _Entry(InForce, kw_only=True):
    """Any line: a header, what is now in force, or a decision. Its bids are passed over."""

    format: str | None = None
    shadow: Hash | _Leniency | None = None  # type: ignore[assignment]  # any object will do
    time: Annotated[float, msgspec.Meta(ge=0, le=_LATEST_TIME)] | None = None
    request: _Request | None = None
    outcome: _Outcome | None = None
    unit: Annotated[int, msgspec.Meta(ge=OUTSIDE, lt=2**31)] = OUTSIDE
    clicks: Annotated[float, msgspec.Meta(ge=0)] = 0.0


_ENTRY = msgspec.json.Decoder(_Entry)

# What a line does to the standing bids: a header (None) clears them, and other lines change some.
StandingChanges = dict[int, dict[str, Offer | None] | None]


class _FileIndex(NamedTuple):
    """One file's part of an `Index`, with names of its own."""

    decisions: np.ndarray
    ads: np.ndarray
    names: dict[str, list[str]]
    changes: StandingChanges
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Index:
    """Every decision in some files, in order of time and each once.

    Attributes:
        names: By field of `DECISION` or `AD`, such as "plan".
        standing_changes: For each file, by line number.
        repeats: How many decisions were left out as copies of others.
        cache: A folder for what has been read, so that a file is read again only if it changes.
    """

    files: Sequence[Path]
    decisions: np.ndarray
    ads: np.ndarray
    names: dict[str, list[str]]
    standing_changes: list[StandingChanges]
    repeats: int
    notes: list[str]
    cache: Path | None

    def at_stage(self, *stages: str | None) -> np.ndarray:
        return np.isin(self.decisions["stage"], [STAGES.index(stage) for stage in stages])

    def beside_logs(self, file: int) -> list[Path]:
        """Where a file's plans and pilots may be. Old files are often moved to a folder below."""
        folders = [*self.files[file].parents[:3], *(other.parent for other in self.files)]
        return list(dict.fromkeys(folders))


def cached_at(cache: Path, file: Path, kind: str) -> Path:
    """Named by path, so that a growing file replaces what it had there."""
    return cache / f"{kind}-{hashlib.sha256(os.fsencode(file.absolute())).hexdigest()[:32]}"


def index_decisions(files: Sequence[Path], cache: Path | None = None) -> Index:
    """Read every line. Any damage but a torn last line raises `InputError`, with file and line."""
    codes: dict[str, dict[str, int]] = {key: {} for key in (*_NAMED, "advertiser")}
    parts, first_ad = [_index_of(file, cache) for file in files], 0
    for place, part in enumerate(parts):
        for key, known in codes.items():
            table = part.ads if key == "advertiser" else part.decisions
            shared = [known.setdefault(name, len(known)) for name in part.names.get(key, ())]
            table[key] = np.array([*shared, -1])[table[key]]
        part.decisions["file"] = place
        part.decisions["first_ad"] += first_ad
        first_ad += len(part.ads)
    decisions = np.concatenate([np.empty(0, DECISION), *(part.decisions for part in parts)])
    decisions = decisions[np.lexsort([decisions[key] for key in ("count", "run", "time")])]
    # Servers that share a seed share their nonces too, so the time is part of a decision's name.
    is_copy = _equals_previous(decisions, "time", "run", "count")
    conflicts = is_copy & ~_equals_previous(decisions, "revenue", "plan", "segment", "context")
    for place in np.flatnonzero(conflicts).tolist():
        first, second = decisions[place - 1], decisions[place]
        cause = (
            f"this decision differs from its copy in {files[first['file']]}, line {first['line']}"
        )
        raise InputError(cause, RESTORE, files[second["file"]], int(second["line"]))
    return Index(
        files=files,
        decisions=decisions[~is_copy],
        ads=np.concatenate([np.empty(0, AD), *(part.ads for part in parts)]),
        names={key: list(known) for key, known in codes.items()},
        standing_changes=[part.changes for part in parts],
        repeats=int(is_copy.sum()),
        notes=[note for part in parts for note in part.notes],
        cache=cache,
    )


def _equals_previous(decisions: np.ndarray, *keys: str) -> np.ndarray:
    equal = np.zeros(len(decisions), bool)
    equal[1:] = np.all([decisions[key][1:] == decisions[key][:-1] for key in keys], axis=0)
    return equal


def _index_of(file: Path, cache: Path | None) -> _FileIndex:
    if cache is None:
        return _FileIndexer(file).read()
    stamp, kept = file_stamp(file), cached_at(cache, file, "index")
    with suppress(InputError):
        header, arrays = _CACHED.read(kept)
        if header["stamp"] == stamp:
            kept.touch()  # what no run has used for a week is removed
            changes = msgspec.json.decode(header["changes"], type=StandingChanges)
            decisions, ads = arrays["decisions"], arrays["ads"]
            return _FileIndex(decisions, ads, header["names"], changes, header["notes"])
    part = _FileIndexer(file).read()
    header = {"stamp": stamp, "names": part.names, "notes": part.notes}
    header["changes"] = msgspec.json.encode(part.changes).decode()
    _CACHED.write(kept, header, {"decisions": part.decisions, "ads": part.ads})
    return part


class _FileIndexer:
    """Follows one file. Files that were joined end to end have a header in the middle."""

    def __init__(self, file: Path) -> None:
        self._file, self._in_force = file, InForce()
        self._run: str | None = None
        self._changes: StandingChanges = {}
        self._names: dict[str, dict[str, int]] = defaultdict(dict)
        self._amounts, self._codes, self._ads = array("d"), array("q"), array("d")

    def read(self) -> _FileIndex:
        notes = []
        for line in read_lines(self._file):
            # A whole file of something else can also be one line that is not JSON.
            if line.torn and (self._run is not None or len(line.text) < _LONGEST_HEADER):
                notes.append(torn_note(self._file, line))
                continue
            try:
                self._follow(line)
            except InputError as error:
                raise placed(error, self._file, line) from None
        decisions = np.zeros(len(self._amounts) // len(_AMOUNTS), DECISION)
        ads = np.zeros(len(self._ads) // len(_OF_AN_AD), AD)
        _fill(decisions, _AMOUNTS, self._amounts)
        _fill(decisions, _CODES, self._codes)
        _fill(ads, _OF_AN_AD, self._ads)
        names = {key: list(known) for key, known in self._names.items()}
        return _FileIndex(decisions, ads, names, self._changes, notes)

    def _follow(self, line: Line) -> None:
        """A line is a server's header, a change of plan, or a decision under that plan."""
        try:
            entry = decode(line.text, _ENTRY)
        except InputError as error:
            raise InputError(error.cause, RESTORE) from None
        in_force, request, outcome = self._in_force, entry.request, entry.outcome
        if self._run is None or entry.format is not None:
            self._run, self._in_force = read_header(line.text).run, InForce()
            self._changes[line.number] = None
        elif entry.plan is not None:
            self._in_force, self._changes[line.number] = entry, entry.standing_bids or {}
        elif entry.time is None or request is None or outcome is None:
            raise InputError("a decision needs a time, a request and an outcome", RESTORE)
        elif outcome.plan not in (in_force.plan, in_force.control):
            raise InputError("this decision names a plan that no line above it sets", RESTORE)
        else:
            revenue = sum([ad.price_per_impression for ad in outcome.winners])
            self._amounts.extend((entry.time, revenue, request.value_level or 0.0, entry.clicks))
            named = self._run, outcome.plan, request.segment, request.context, in_force.pilot
            self._codes.extend(
                (nonce_count(outcome.nonce, self._run), len(self._ads) // len(_OF_AN_AD))
            )
            self._codes.extend(map(self._code, _NAMED, named))
            self._codes.extend((line.number, len(outcome.winners), entry.unit))
            fell_back = outcome.lenient is not None and outcome.lenient.fallback
            self._codes.extend((STAGES.index(in_force.stage), outcome.arm == TREATMENT, fell_back))
            for ad in outcome.winners:
                spend, price = ad.price_per_impression, ad.price_per_click
                advertiser = self._code("advertiser", ad.advertiser)
                self._ads.extend((advertiser, spend, spend / price if price else 0.0))

    def _code(self, key: str, name: str | None) -> int:
        if name is None or (key == "context" and not name):
            return -1
        known = self._names[key]
        return known.setdefault(name, len(known))


def _fill(table: np.ndarray, keys: Sequence[str], rows: array[Any]) -> None:
    for key, column in zip(keys, np.reshape(rows, (-1, len(keys))).T, strict=True):
        table[key] = column
