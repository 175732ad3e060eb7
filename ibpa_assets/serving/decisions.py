"""The decision log: a folder with everything needed to run each auction again.

Each `decisions-*.jsonl` file stands alone. After its header, a line either says what is now in
force (the plans, and changes to standing bids) or holds one request with its outcome.
"""

from __future__ import annotations

import asyncio
import os
import secrets
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import msgspec
from filelock import FileLock
from msgspec.structs import replace

from ibpa_assets.core.files import sync_path, write_atomically
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.formats import LOG_FORMAT, LOG_VERSION, archived_pilot, archived_plan
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.lineup import Decision, Lineup

FILE_BYTES = 256 * 2**20
SHORTEST_SECRET = 16


def given_secret(variable: str) -> str | None:
    """A secret from the environment, refused if it is short enough to guess."""
    secret = os.environ.get(variable, "").strip()
    if secret and len(secret) < SHORTEST_SECRET:
        raise InputError(
            f"{variable} has fewer than {SHORTEST_SECRET} characters",
            "Make one with: openssl rand -hex 32",
        )
    return secret or None


def kept_secret(folder: Path) -> str:
    """The secret kept beside a log, made on first use."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "secret.lock"):
        if not (folder / "secret").exists():
            write_atomically(folder / "secret", secrets.token_hex(32).encode())
    secret = (folder / "secret").read_text(errors="replace").strip()
    if len(secret) < SHORTEST_SECRET:
        raise InputError("the secret is damaged", "Restore it from a backup.", folder / "secret")
    return secret


class DecisionLog:
    """Appends to one file at a time. Servers that share a folder each write their own files."""

    def __init__(self, folder: Path, draws: Draws, seed: int | None = None) -> None:
        self._folder, self._draws, self._seed = folder, draws, seed
        self._descriptor: int | None = None
        self._size = 0
        self._has_unsynced_lines = False
        self._in_force: Lineup | None = None
        (folder / "plans").mkdir(parents=True, exist_ok=True)

    def archive(self, lineup: Lineup) -> None:
        """Keep copies, since the served files will be replaced."""
        for plan in (each.plan for each in lineup.roles.values()):
            if not archived_plan(self._folder, plan.hash).exists():
                plan.save(archived_plan(self._folder, plan.hash))
        if file := lineup.pilot_file:
            file.save(archived_pilot(self._folder, file.pilot.id))

    def record(
        self, in_force: Lineup, decisions: Sequence[Decision], outcomes: Sequence[bytes]
    ) -> None:
        """Write all or none, with their `outcomes` as JSON. Raises OSError if the disk refuses."""
        if self._size >= FILE_BYTES:
            self.close()
        lines = [] if self._size else [self._header()]
        if in_force is not self._in_force:
            lines.append(self._changes(in_force))
        for (routed, _, remarks), outcome in zip(decisions, outcomes, strict=True):
            # Line breaks in valid JSON are mere white space.
            request = routed.body.replace(b"\n", b" ").replace(b"\r", b" ")
            end = b"," + msgspec.json.encode(remarks)[1:] if remarks else b"}"
            fields = routed.time, request, outcome, end
            lines.append(b'{"time":%.3f,"request":%b,"outcome":%b%b\n' % fields)
        self._append(b"".join(lines))
        self._in_force = in_force

    def _header(self) -> bytes:
        header = {"format": LOG_FORMAT, "version": LOG_VERSION, "program": version("ibpa")}
        header |= {"run": self._draws.run, "secret": self._draws.fingerprint, "seed": self._seed}
        return msgspec.json.encode(header) + b"\n"

    def _changes(self, in_force: Lineup) -> bytes:
        before = self._in_force.main.standing_bids if self._in_force else {}
        now = in_force.main.standing_bids
        changed = {
            name: now.get(name) for name in before | now if before.get(name) != now.get(name)
        }
        return msgspec.json.encode(replace(in_force.line, standing_bids=changed)) + b"\n"

    def _append(self, content: bytes) -> None:
        if self._descriptor is None:
            self._descriptor = self._create()
        try:
            rest = memoryview(content)
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
        except OSError:
            os.ftruncate(self._descriptor, self._size)
            raise
        self._size += len(content)
        self._has_unsynced_lines = True

    def _create(self) -> int:
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
        path = self._folder / f"decisions-{stamp}.{nanoseconds:09d}-{self._draws.run}.jsonl"
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o600)

    async def sync(self) -> bool:
        """Force new lines to disk, in a thread so that no auction waits. False if none are."""
        if self._descriptor is None or not self._has_unsynced_lines:
            return False
        self._has_unsynced_lines = False
        # A descriptor of its own, since the file may roll over meanwhile.
        await asyncio.to_thread(self._sync_and_close, os.dup(self._descriptor))
        return True

    def close(self) -> None:
        """Finish the file. The next decision starts another."""
        descriptor = self._descriptor
        self._descriptor, self._size, self._in_force = None, 0, None
        if descriptor is not None:
            self._sync_and_close(descriptor)

    def _sync_and_close(self, descriptor: int) -> None:
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
        sync_path(self._folder)
