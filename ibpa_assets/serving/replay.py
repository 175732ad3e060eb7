"""Running a decision log again, to show that each outcome follows from its request."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from ibpa_assets.auction import Plan
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.files import (
    RESTORE,
    Header,
    PlanHash,
    find_decision_files,
    nonce_count,
    placed,
    read_header,
    read_lines,
    torn_note,
    with_changes,
)
from ibpa_assets.protocol.formats import archived_plan
from ibpa_assets.protocol.messages import AuctionRequest, Offer
from ibpa_assets.protocol.parsing import decode
from ibpa_assets.serving.decisions import given_secret
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.loaded_plan import LoadedPlan

MOST_EXAMPLES = 20
_ROUNDING = 1e-12


class _Entry(msgspec.Struct):
    """A line after the header: what is now in force, or else one decision."""

    plan: PlanHash | None = None
    standing_bids: dict[str, Offer | None] = {}
    request: AuctionRequest | None = None
    outcome: dict[str, Any] = {}


_ENTRY = msgspec.json.Decoder(_Entry)


@dataclass
class Replay:
    """Of the `decisions` replayed, those not exactly as logged are `rounded` or `different`.

    Another kind of processor may round the last digits of a price differently. `missing` counts
    nonces that the log skips: auctions that were drawn but not recorded.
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
    if not path.exists():
        raise InputError("there is no such file or folder", "Give the folder of --log.", path)
    files = find_decision_files(path) if path.is_dir() else [path]
    if not files:
        raise InputError("the folder holds no decisions", "Give the folder of --log.", path)
    replayer = _Replayer()
    for file in files:
        replayer.replay_file(file)
    return replayer.result


class _Replayer:
    def __init__(self) -> None:
        self.result = Replay()
        self._in_force: LoadedPlan | None = None
        self._last_counts: dict[str, int] = {}  # by run

    def replay_file(self, file: Path) -> None:
        draws, self._in_force = None, None
        for line in read_lines(file):
            if line.torn and draws is not None:
                self.result.notes.append(torn_note(file, line))
                return
            try:
                if draws is None:
                    draws = self._draws(read_header(line.text), file.parent)
                    continue
                entry = decode(line.text, _ENTRY)
                if entry.plan is not None:
                    self._put_in_force(entry.plan, entry.standing_bids, file.parent)
                else:
                    self._decide_again(entry, draws, {"file": str(file), "line": line.number})
            except InputError as error:
                raise placed(error, file, line) from None
        if draws is None:
            self.result.notes.append(f"{file} is empty.")

    def _draws(self, header: Header, folder: Path) -> Draws:
        if header.seed is not None:
            # Runs with one seed share a name, so only counts within a file can be compared.
            self._last_counts.pop(header.run, None)
            return Draws.seeded(header.seed)
        secrets = [given_secret("IBPA_SECRET")]
        if (kept := folder / "secret").exists():
            secrets.append(kept.read_text(errors="replace").strip())
        for secret in filter(None, secrets):
            if (draws := Draws(secret, header.run)).fingerprint == header.secret:
                return draws
        raise InputError(
            "the secret that this log was written with is not at hand",
            "Set IBPA_SECRET as it was for the server, or restore the log's file named secret.",
        )

    def _put_in_force(self, plan_hash: str, changes: dict[str, Offer | None], folder: Path) -> None:
        before = self._in_force
        is_same_plan = before is not None and before.plan.hash == plan_hash
        plan = before.plan if before and is_same_plan else _load_archived(folder, plan_hash)
        standing_bids = with_changes(before.standing_bids if before else {}, changes)
        self._in_force = LoadedPlan(plan, standing_bids, before)

    def _decide_again(self, entry: _Entry, draws: Draws, place: dict[str, Any]) -> None:
        if entry.request is None or self._in_force is None:
            raise InputError("this line is damaged", RESTORE)
        count = nonce_count(entry.outcome.get("nonce"), draws.run)
        nonce = f"{draws.run}-{count}"
        last_count = self._last_counts.get(draws.run, count - 1)
        if count <= last_count:
            raise InputError(
                f"nonce {nonce} is repeated or out of order",
                "Remove copies of log files, or restore the log from a backup.",
            )
        self.result.missing += count - last_count - 1
        self._last_counts[draws.run] = count
        outcome = self._in_force.decide(self._in_force.check(entry.request), draws, nonce)
        self._compare(entry.outcome, msgspec.json.decode(msgspec.json.encode(outcome)), place)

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
