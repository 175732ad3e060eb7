"""The answers to recent requests that had an idempotency key."""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from ibpa_assets.errors import InputError
from ibpa_assets.protocol.parsing import decode

if TYPE_CHECKING:
    from ibpa_assets.ingest.decisions.files import Line

KEPT_SECONDS, MOST_BYTES = 600.0, 128 * 2**20
_BYTES_BESIDE_ANSWER = 500
_KEY = b'"idempotency_key"'


class _Keyed(msgspec.Struct):
    idempotency_key: str | None = None


class _Logged(msgspec.Struct):
    time: float
    request: msgspec.Raw
    outcome: msgspec.Raw


class Answer(NamedTuple):
    time: float
    request: bytes  # a digest
    outcome: bytes


_KEYED, _LOGGED = msgspec.json.Decoder(_Keyed), msgspec.json.Decoder(_Logged)


class Retries:
    """An answer is kept for ten minutes, or until newer ones fill `MOST_BYTES`."""

    def __init__(self) -> None:
        self._answers: OrderedDict[str, Answer] = OrderedDict()
        self._bytes = 0

    def claimed(self, keys: Collection[str]) -> AbstractContextManager[None]:
        """Look up and keep these keys within it, so that no other worker decides them meanwhile."""
        return nullcontext()

    def answers_to(self, keys: Iterable[str]) -> dict[str, Answer]:
        return {key: self._answers[key] for key in keys if key in self._answers}

    def answer(self, key: str, body: bytes, now: float) -> bytes | None:
        """The outcome that this request had before, if any."""
        known = self._answers.get(key)
        if known is None or now - known.time > KEPT_SECONDS:
            return None
        require_same(key, known.request == _digest(body))
        return known.outcome

    def keep(self, key: str, body: bytes, outcome: bytes, time: float) -> None:
        self.add(key, Answer(time, _digest(body), outcome))

    def add(self, key: str, answer: Answer) -> None:
        if key in self._answers:
            self._forget(key)
        self._answers[key] = answer
        self._bytes += len(answer.outcome) + _BYTES_BESIDE_ANSWER
        while True:
            oldest, first = next(iter(self._answers.items()))
            is_recent = answer.time - first.time <= KEPT_SECONDS
            if oldest == key or (self._bytes <= MOST_BYTES and is_recent):
                return
            self._forget(oldest)

    def recall(self, log: Path, now: float) -> None:
        """Take up the answers in a log, as a server may be killed between logging and answering."""
        from ibpa_assets.ingest.decisions.files import find_decision_files, read_lines

        for file in find_decision_files(log):
            with suppress(InputError, OSError):  # replay and learning report a damaged file
                if now - file.stat().st_mtime <= KEPT_SECONDS:
                    self._recall_lines(read_lines(file), now)

    def _recall_lines(self, lines: Iterable[Line], now: float) -> None:
        for line in lines:
            if line.text.startswith(b'{"time"') and _KEY in line.text and not line.torn:
                logged = decode(line.text, _LOGGED)
                body = bytes(logged.request)
                if abs(now - logged.time) <= KEPT_SECONDS and (key := key_of(body)):
                    self.keep(key, body, bytes(logged.outcome), logged.time)

    def _forget(self, key: str) -> None:
        self._bytes -= len(self._answers.pop(key).outcome) + _BYTES_BESIDE_ANSWER


def key_of(body: bytes) -> str | None:
    """Found apart from the rest, since a retry must be answered even if the plan has changed."""
    if _KEY not in body:
        return None
    with suppress(InputError):
        return decode(body, _KEYED).idempotency_key
    return None


def require_same(key: str, is_same: bool) -> None:
    if not is_same:
        raise InputError(
            f"the idempotency_key {key[:80]!r} was used for another request",
            "Send a retry exactly as it was, and give every other request a key of its own.",
        )


def _digest(body: bytes) -> bytes:
    """Without white space, which the log does not keep as it was."""
    return hashlib.sha256(body.translate(None, b" \t\r\n")).digest()
