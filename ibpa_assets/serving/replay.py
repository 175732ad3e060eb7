"""Running a decision log again, to show that each outcome follows from its request."""

from __future__ import annotations

import gzip
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import msgspec

from ibpa_assets.auction import Plan
from ibpa_assets.errors import InputError
from ibpa_assets.serving import decisions
from ibpa_assets.serving.desk import Desk
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.files import check_format
from ibpa_assets.serving.messages import AuctionRequest, Offer
from ibpa_assets.serving.parsing import decode

MOST_EXAMPLES = 20


class _Header(msgspec.Struct):
    run: str
    secret: str
    seed: int | None = None


class _Line(msgspec.Struct):
    plan: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]+$")] | None = None
    standing_bids: dict[str, Offer | None] = {}
    request: AuctionRequest | None = None
    outcome: dict[str, Any] = {}


_LINE = msgspec.json.Decoder(_Line)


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
    files = sorted(path.glob("decisions-*.jsonl*")) if path.is_dir() else [path]
    if not files:
        raise InputError("the folder holds no decisions", "Give the folder of --log.", path)
    replayer = _Replayer(files[0].parent)
    for file in files:
        replayer.replay_file(file)
    return replayer.result


class _Replayer:
    def __init__(self, folder: Path) -> None:
        self.result = Replay()
        self._folder = folder
        self._desk: Desk | None = None
        self._counts: dict[str, int] = {}

    def replay_file(self, file: Path) -> None:
        draws, self._desk = None, None
        for number, text in _lines(file):
            if draws is not None and not text.endswith(b"\n") and not _is_json(text):
                self.result.notes.append(f"{file}: line {number} was cut short, and is left out.")
                return
            try:
                if draws is None:
                    draws = self._draws(text)
                else:
                    self._follow(decode(text, _LINE), draws, {"file": str(file), "line": number})
            except InputError as error:
                if error.file is not None:
                    raise
                raise InputError(error.cause, error.remedy, file, number) from None
        if draws is None:
            self.result.notes.append(f"{file} is empty.")

    def _draws(self, text: bytes) -> Draws:
        check_format(text, decisions.FORMAT, decisions.VERSION)
        header = decode(text, msgspec.json.Decoder(_Header))
        if header.seed is not None:
            # Runs with one seed share a name, so only counts within a file can be compared.
            self._counts.pop(header.run, None)
            return Draws.seeded(header.seed)
        kept = self._folder / "secret"
        candidates = [decisions.given_secret("IBPA_SECRET")]
        candidates += [kept.read_text(errors="replace").strip()] if kept.exists() else []
        for secret in filter(None, candidates):
            if (draws := Draws(secret, header.run)).fingerprint == header.secret:
                return draws
        raise InputError(
            "the secret that this log was written with is not at hand",
            "Set IBPA_SECRET as it was for the server, or restore the log's file named secret.",
        )

    def _follow(self, line: _Line, draws: Draws, place: dict[str, Any]) -> None:
        if line.plan is not None:
            offers = (self._desk.offers if self._desk else {}) | line.standing_bids
            kept = {name: offer for name, offer in offers.items() if offer is not None}
            self._desk = Desk(self._plan(line.plan), kept, self._desk)
            return
        run, _, count = str(line.outcome.get("nonce")).rpartition("-")
        sound = run == draws.run and count.isdecimal() and len(count) < 20
        if line.request is None or self._desk is None or not sound:
            raise InputError("this line is damaged", "Restore the log from a backup.")
        last = self._counts.get(run, int(count) - 1)
        if int(count) <= last:
            raise InputError(
                f"nonce {run}-{count} is repeated or out of order",
                "Remove copies of log files, or restore the log from a backup.",
            )
        self.result.missing += int(count) - last - 1
        self._counts[run] = int(count)
        again = self._desk.settle(self._desk.check(line.request), draws, f"{run}-{count}")
        self._compare(line.outcome, msgspec.json.decode(msgspec.json.encode(again)), place)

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

    def _plan(self, plan_hash: str) -> Plan:
        if self._desk and self._desk.plan.hash == plan_hash:
            return self._desk.plan
        path = decisions.archived_plan(self._folder, plan_hash)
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
        return math.isclose(a, b, rel_tol=1e-12)
    return bool(a == b)


def _lines(file: Path) -> Iterator[tuple[int, bytes]]:
    try:
        with gzip.open(file) if file.suffix == ".gz" else open(file, "rb") as lines:
            yield from enumerate(lines, 1)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the file is damaged: {error}", "Restore it.", file) from None


def _is_json(text: bytes) -> bool:
    try:
        msgspec.json.decode(text)
    except (ValueError, RecursionError):
        return False
    return True
