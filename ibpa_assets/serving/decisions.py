"""The decision log: a folder with everything needed to run each auction again.

Each `decisions-*.jsonl` file stands alone. After its header, a line either says what is now in
force (the plans, and changes to standing bids) or holds one request with its outcome.

A program that rotates a file copies it, and then deletes or empties it. Lines written between those
two steps are in neither place, and nothing shows that the first has happened. So the newest lines
are also kept in memory, and are written again if their file is lost.
"""

from __future__ import annotations

import asyncio
import logging
import os
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ibpa_assets.auction import Plan
from ibpa_assets.core.files import sync_path, write_atomically
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.formats import (
    LOG_FORMAT,
    LOG_VERSION,
    InForce,
    archived_pilot,
    archived_plan,
)
from ibpa_assets.protocol.messages import Offer
from ibpa_assets.protocol.pilot_file import PilotFile
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.lineup import Decision, Lineup
from ibpa_assets.serving.log_file import LogFile, uncache
from ibpa_assets.serving.secret import restore_secret

FILE_BYTES = 256 * 2**20
RECENT_SECONDS, RECENT_BYTES = 600.0, 64 * 2**20
_BYTES_BESIDE_LINES, _BYTES_PER_STANDING_BID = 200, 30

logger = logging.getLogger("ibpa.serve")

Copies = Mapping[Path, Plan | PilotFile]


class _State(NamedTuple):
    """What the log needs of a `Lineup`, which is too large to keep for each change of a bid."""

    line: InForce
    standing_bids: Mapping[str, Offer]
    copies: Copies


class _Write(msgspec.Struct, gc=False):  # There are too many for the garbage collector to visit.
    """The lines of some decisions, which `end` at that byte of their file."""

    file: LogFile
    end: int
    state: _State
    lines: bytes
    time: float
    memory: int


class DecisionLog:
    """Appends to one file at a time. Servers that share a folder each write their own files.

    A `secret` is kept in the folder.
    """

    def __init__(
        self, folder: Path, draws: Draws, seed: int | None = None, secret: str | None = None
    ) -> None:
        self._folder, self._run, self._secret = folder, draws.run, secret
        header = {"format": LOG_FORMAT, "version": LOG_VERSION, "program": version("ibpa")}
        header |= {"run": draws.run, "secret": draws.fingerprint, "seed": seed}
        self._header = msgspec.json.encode(header) + b"\n"
        self._file: LogFile | None = None
        self._finished: list[LogFile] = []  # watched for as long as they have recent lines
        self._recent: deque[_Write] = deque()
        self._recent_bytes = 0
        self._lineup: Lineup | None = None
        self._state = _State(InForce(), {}, {})
        self._archived: Copies = {}
        (folder / "plans").mkdir(parents=True, exist_ok=True)

    def archive(self, lineup: Lineup) -> None:
        """Keep copies, since the served files will be replaced."""
        copies = self._copies(lineup)
        for path, original in copies.items():
            if isinstance(original, PilotFile) or not path.exists():  # a pilot can be stopped
                original.save(path)
        self._archived = copies

    def record(
        self, in_force: Lineup, decisions: Sequence[Decision], outcomes: Sequence[bytes]
    ) -> None:
        """Write all or none, with their `outcomes` as JSON. Raises OSError if the disk refuses."""
        file = self._file
        if file is None or file.size >= FILE_BYTES or not file.is_in_place():
            file = self._start_file()
        lines = b"".join(chain.from_iterable(map(_line_parts, decisions, outcomes)))
        state, memory = self._state, len(lines) + _BYTES_BESIDE_LINES
        if in_force is not self._lineup:
            state = self._state_of(in_force)
            memory += _BYTES_PER_STANDING_BID * len(state.standing_bids)
            _save_missing(state.copies)
        file.append(self._preamble(self._state if file.size else None, state) + lines)
        self._lineup, self._state = in_force, state
        self._recent.append(_Write(file, file.size, state, lines, time.monotonic(), memory))
        self._recent_bytes += memory
        while self._recent_bytes > RECENT_BYTES:
            self._recent_bytes -= self._recent.popleft().memory

    def mend(self) -> None:
        """Put back what the folder has lost: recent lines, the plans in force and the secret.

        After an OSError, nothing more is recorded until this has succeeded.
        """
        if self._file and not self._file.is_in_place():
            logger.warning("%s was moved, changed or deleted. A new file follows.", self._file.path)
            self._finish_file()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if self._secret:
                restore_secret(self._folder, self._secret)
            _save_missing(self._archived)
            for file in [each for each in self._finished if not each.is_whole()]:
                self._rescue(file)
        except OSError:
            self._finish_file()
            raise
        self._forget_old_lines()

    async def sync(self) -> bool:
        """Force new lines to disk, in a thread so that no auction waits. False if none are."""
        files = [each for each in (*self._finished, self._file) if each and each.has_unsynced_lines]
        if not files:
            return False
        # Descriptors of its own, since a file may be closed meanwhile.
        descriptors = [os.dup(file.descriptor) for file in files]
        for file in files:
            file.has_unsynced_lines = False
        await asyncio.to_thread(self._sync_and_close, descriptors)
        return True

    def close(self) -> None:
        """Finish the file. The next decision starts another."""
        self._finish_file()
        try:
            self.mend()
        finally:
            files, self._finished = self._finished, []
            self._recent, self._recent_bytes = deque(), 0
            self._sync_and_close([file.descriptor for file in files])

    def _start_file(self) -> LogFile:
        self.mend()
        self._finish_file()
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
        name = f"decisions-{stamp}.{nanoseconds:09d}-{self._run}.jsonl"
        self._file = LogFile(self._folder / name)
        return self._file

    def _finish_file(self) -> None:
        if self._file:
            self._finished.append(self._file)
            self._file = None

    def _rescue(self, lost: LogFile) -> None:
        """Write a lost file's recent lines again, but for those that a copy of it holds."""
        writes = [each for each in self._recent if each.file is lost]
        # A length that is not the end of a write is no sign of a sound copy.
        copied = max(lost.lengths_of_copies() & {each.end for each in writes}, default=0)
        if writes := [each for each in writes if each.end > copied]:
            parts: list[bytes] = []
            state = None
            for write in writes:
                if write.state is not state:
                    _save_missing(write.state.copies)
                parts += self._preamble(state, write.state), write.lines
                state = write.state
            path = lost.path.with_suffix(".rest.jsonl")
            write_atomically(path, b"".join(parts))
            logger.warning("The last decisions of %s were written again, to %s.", lost.path, path)
        self._recent = deque(each for each in self._recent if each.file is not lost)
        self._recent_bytes = sum(each.memory for each in self._recent)
        self._finished.remove(lost)
        lost.discard()

    def _forget_old_lines(self) -> None:
        recent, long_ago = self._recent, time.monotonic() - RECENT_SECONDS
        while recent and recent[0].time < long_ago:
            self._recent_bytes -= recent.popleft().memory
        while self._finished and not (recent and recent[0].file is self._finished[0]):
            self._sync_and_close([self._finished.pop(0).descriptor])

    def _copies(self, lineup: Lineup) -> Copies:
        plans = [each.plan for each in lineup.roles.values()]
        copies: dict[Path, Plan | PilotFile] = {
            archived_plan(self._folder, plan.hash): plan for plan in plans
        }
        if file := lineup.pilot_file:
            copies[archived_pilot(self._folder, file.pilot.id)] = file
        return copies

    def _state_of(self, lineup: Lineup) -> _State:
        """It shares each offer that is unchanged with the state before, to save memory."""
        before = self._state.standing_bids
        bids = {
            name: before[name] if before.get(name) == offer else offer
            for name, offer in lineup.main.standing_bids.items()
        }
        return _State(lineup.line, bids, self._copies(lineup))

    def _preamble(self, before: _State | None, state: _State) -> bytes:
        """The lines that put `state` in force. With no state `before`, they start a file."""
        if state is before:
            return b""
        old, new = before.standing_bids if before else {}, state.standing_bids
        changed = {name: new.get(name) for name in {**old, **new} if old.get(name) != new.get(name)}
        line = msgspec.json.encode(replace(state.line, standing_bids=changed)) + b"\n"
        return line if before else self._header + line

    def _sync_and_close(self, descriptors: Sequence[int]) -> None:
        try:
            for descriptor in descriptors:
                os.fsync(descriptor)
                uncache(descriptor)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        with suppress(FileNotFoundError):  # `mend` makes the folder again
            sync_path(self._folder)


def _line_parts(decision: Decision, outcome: bytes) -> tuple[bytes, bytes, bytes]:
    """The request is most of a line, and stays apart so that it is copied only once."""
    routed, _, remarks = decision
    # Line breaks in valid JSON are mere white space.
    request = routed.body.replace(b"\n", b" ").replace(b"\r", b" ")
    end = b"," + msgspec.json.encode(remarks)[1:] if remarks else b"}"
    return b'{"time":%.3f,"request":' % routed.time, request, b',"outcome":%b%b\n' % (outcome, end)


def _save_missing(copies: Copies) -> None:
    for path, original in copies.items():
        if not path.exists():
            try:
                original.save(path)
            except InputError as error:  # which is no fault of the request in hand
                raise OSError(str(error)) from error
