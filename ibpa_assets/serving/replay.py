"""Running a decision log again, to show that each outcome follows from its request."""

from __future__ import annotations

import math
import sys
from array import array
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from ibpa_assets.auction import Plan
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.files import (
    RESTORE,
    Header,
    decision_files_at,
    nonce_count,
    placed,
    read_header,
    read_lines,
    torn_note,
    with_changes,
)
from ibpa_assets.protocol.formats import Hash, InForce, archived_pilot, archived_plan
from ibpa_assets.protocol.parsing import decode
from ibpa_assets.protocol.pilot_file import PilotFile
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.lineup import Lineup
from ibpa_assets.serving.loaded_plan import LoadedPlan
from ibpa_assets.serving.secret import given_secret, secrets_in

MOST_EXAMPLES = 20
_ROUNDING = 1e-12
_BLOCK = 1024


class _Entry(InForce, kw_only=True):
    """A line after the header: what is now in force, or else one decision.

    `shadow` is a plan's hash in the first, and its outcome in the second.
    """

    shadow: Hash | dict[str, Any] | None = None  # type: ignore[assignment]
    time: float = 0.0
    request: msgspec.Raw = msgspec.Raw()
    outcome: dict[str, Any] = {}
    unit: int | None = None
    clicks: float | None = None


_ENTRY = msgspec.json.Decoder(_Entry)


@dataclass
class Replay:
    """Of the `decisions` replayed, those not exactly as logged are `rounded` or `different`.

    Another kind of processor may round the last digits of a price differently. `missing` counts
    nonces that the log skips: auctions that were drawn but not recorded. A decision that is in
    several files counts once.
    """

    decisions: int = 0
    rounded: int = 0
    different: int = 0
    missing: int = 0
    examples: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def reproduced(self) -> bool:
        return not self.different and not self.missing


def replay_log(path: Path) -> Replay:
    """Replay one file of a decision log, or a folder of them."""
    if not (files := decision_files_at(path)):
        raise InputError("the folder holds no decisions", "Give the folder of --log.", path)
    replayer = _Replayer()
    for file in files:
        replayer.replay_file(file)
    return replayer.finish()


class _Run:
    """The decisions of one server's run that have been met, in files of any order.

    Each is kept as the hash of its line, in eight bytes, since a run can have millions.
    """

    def __init__(self) -> None:
        self._hashes: dict[int, array[int]] = defaultdict(lambda: array("q", [0]) * _BLOCK)
        self._first, self._last, self._met = sys.maxsize, 0, 0

    def meet(self, count: int, line_hash: int) -> int:
        """Returns the hash that this count had before, or 0."""
        block, place = divmod(count, _BLOCK)
        before, self._hashes[block][place] = self._hashes[block][place], line_hash
        self._first, self._last = min(self._first, count), max(self._last, count)
        self._met += not before
        return before

    @property
    def missing(self) -> int:
        return self._last - self._first + 1 - self._met


class _Replayer:
    def __init__(self) -> None:
        self.result = Replay()
        self._in_force: Lineup | None = None
        self._runs: dict[str, _Run] = defaultdict(_Run)
        self._seeded: set[str] = set()
        self._last_count: int | None = None  # in the file at hand
        self._copies = 0

    def finish(self) -> Replay:
        runs = [run for name, run in self._runs.items() if name not in self._seeded]
        self.result.missing += sum(run.missing for run in runs)
        if self._copies:
            self.result.notes.append(f"{self._copies:,} copies of decisions are left out.")
        return self.result

    def replay_file(self, file: Path) -> None:
        draws, self._in_force, self._last_count = None, None, None
        # Old files are often moved to a folder below.
        folders = file.absolute().parents[:3]
        folder = next((each for each in folders if (each / "plans").is_dir()), file.parent)
        for line in read_lines(file):
            if line.torn and draws is not None:
                self.result.notes.append(torn_note(file, line))
                return
            try:
                if draws is None:
                    draws = self._draws(read_header(line.text), folder)
                    continue
                entry = decode(line.text, _ENTRY)
                if entry.plan is not None:
                    self._put_in_force(entry, folder)
                elif self._is_copy(entry, draws.run, line.text):
                    self._copies += 1
                else:
                    self._decide_again(entry, draws, {"file": str(file), "line": line.number})
            except InputError as error:
                raise placed(error, file, line) from None
        if draws is None:
            self.result.notes.append(f"{file} is empty.")

    def _draws(self, header: Header, folder: Path) -> Draws:
        if header.seed is not None:
            self._seeded.add(header.run)
            return Draws.seeded(header.seed)
        for secret in filter(None, [given_secret("IBPA_SECRET"), *secrets_in(folder)]):
            if (draws := Draws(secret, header.run)).fingerprint == header.secret:
                return draws
        raise InputError(
            "the secret that this log was written with is not at hand",
            "Set IBPA_SECRET as it was for the server, or restore the log's file named secret.",
        )

    def _put_in_force(self, entry: _Entry, folder: Path) -> None:
        assert entry.plan is not None
        before = self._in_force.roles if self._in_force else {}
        bids = before["main"].standing_bids if before else {}
        bids = with_changes(bids, entry.standing_bids or {})

        def loaded(role: str, plan_hash: object) -> LoadedPlan | None:
            if not isinstance(plan_hash, str):
                return None
            last = before.get(role)
            is_same = last is not None and last.plan.hash == plan_hash
            plan = last.plan if last and is_same else _load_archived(folder, plan_hash)
            return LoadedPlan(plan, bids, last)

        main, pilot_file = loaded("main", entry.plan), self._pilot_file(entry, folder)
        assert main is not None
        control, shadow = loaded("control", entry.control), loaded("shadow", entry.shadow)
        self._in_force = Lineup(main, control, pilot_file, shadow, entry.lenient)

    def _pilot_file(self, entry: _Entry, folder: Path) -> PilotFile | None:
        """As it was then: the log's copy may have been stopped since."""
        if entry.pilot is None:
            return None
        if self._in_force and (self._in_force.line.pilot, self._in_force.line.stage) == (
            entry.pilot,
            entry.stage,
        ):
            return self._in_force.pilot_file
        pilot, control = PilotFile.load(archived_pilot(folder, entry.pilot))
        stopped = "It was stopped." if entry.stage == "stopped" else None
        return PilotFile(replace(pilot, stopped=stopped), control)

    def _is_copy(self, entry: _Entry, run: str, text: bytes) -> bool:
        """Whether another file had this very line. No other two decisions may share a nonce."""
        if not entry.request or self._in_force is None:
            raise InputError("this line is damaged", RESTORE)
        count, line_hash = nonce_count(entry.outcome.get("nonce"), run), hash(text)
        before = self._runs[run].meet(count, line_hash)
        step = 1 if self._last_count is None else count - self._last_count
        self._last_count = count
        # Runs with one seed share a name, so only counts within a file can be compared.
        is_seeded = run in self._seeded
        if step < 1 or (before not in (0, line_hash) and not is_seeded):
            raise InputError(f"nonce {run}-{count} is repeated or out of order", RESTORE)
        if is_seeded:
            self.result.missing += step - 1
        return before == line_hash

    def _decide_again(self, entry: _Entry, draws: Draws, place: dict[str, Any]) -> None:
        assert self._in_force is not None
        nonce = f"{draws.run}-{self._last_count}"
        routed = self._in_force.read(bytes(entry.request), entry.time)
        routed.checked.request.explain |= "explanation" in entry.outcome
        _, outcome, remarks = self._in_force.decide(routed, draws, nonce)
        logged = {"unit": entry.unit, "clicks": entry.clicks, "shadow": entry.shadow}
        logged = {key: value for key, value in logged.items() if value is not None}
        replayed = msgspec.json.decode(msgspec.json.encode({**outcome, **remarks}))
        self._compare(entry.outcome | logged, replayed, place)

    def _compare(self, logged: Any, replayed: Any, place: dict[str, Any]) -> None:
        self.result.decisions += 1
        if logged == replayed:
            return
        if _equal_but_for_rounding(logged, replayed):
            self.result.rounded += 1
        else:
            self.result.different += 1
            if len(self.result.examples) < MOST_EXAMPLES:
                self.result.examples.append(place | {"logged": logged, "replayed": replayed})


def _load_archived(folder: Path, plan_hash: str) -> Plan:
    path = archived_plan(folder, plan_hash)
    if not path.exists() or (plan := Plan.load(path)).hash != plan_hash:
        raise InputError(
            f"the log needs plan {plan_hash}", "Restore it from a backup or the registry.", path
        )
    return plan


def _equal_but_for_rounding(a: Any, b: Any) -> bool:
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_equal_but_for_rounding(a[k], b[k]) for k in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_equal_but_for_rounding, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=_ROUNDING)
    return bool(a == b)
