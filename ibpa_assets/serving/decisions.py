"""The decision log: a folder with everything needed to run each auction again.

Each `decisions-*.jsonl` file stands alone. After its header, a line either says what is now in
force (the plan, and changes to standing bids) or holds one request with its outcome.
"""

from __future__ import annotations

import os
import secrets
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
from filelock import FileLock

from ibpa_assets.errors import InputError
from ibpa_assets.serving.desk import Desk
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.files import write_atomically

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan

FORMAT, VERSION = "ibpa-decisions", 1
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


def archived_plan(folder: Path, plan_hash: str) -> Path:
    return folder / "plans" / f"{plan_hash}.ibpa"


class DecisionLog:
    """Appends to one file at a time. Servers that share a folder each write their own files."""

    def __init__(self, folder: Path, draws: Draws, seed: int | None = None) -> None:
        self._folder, self._draws, self._seed = folder, draws, seed
        self._descriptor: int | None = None
        self._size = 0
        self._desk: Desk | None = None
        (folder / "plans").mkdir(parents=True, exist_ok=True)

    def archive(self, plan: Plan) -> None:
        """Keep a copy, since the served file will be replaced."""
        if not archived_plan(self._folder, plan.hash).exists():
            plan.save(archived_plan(self._folder, plan.hash))

    def record(self, desk: Desk, decisions: Sequence[tuple[bytes, bytes]]) -> None:
        """Write requests and outcomes, as JSON, all or none. Raises OSError if the disk refuses."""
        if self._size >= FILE_BYTES:
            self.close()
        lines = [] if self._size else [self._header()]
        if desk is not self._desk:
            lines.append(self._changes(desk))
        now = time.time()
        for request, outcome in decisions:
            # Line breaks in valid JSON are mere white space.
            request = request.replace(b"\n", b" ").replace(b"\r", b" ")
            lines.append(b'{"time":%.3f,"request":%b,"outcome":%b}\n' % (now, request, outcome))
        self._append(b"".join(lines))
        self._desk = desk

    def _header(self) -> bytes:
        header = {"format": FORMAT, "version": VERSION, "program": version("ibpa")}
        header |= {"run": self._draws.run, "secret": self._draws.fingerprint, "seed": self._seed}
        return msgspec.json.encode(header) + b"\n"

    def _changes(self, desk: Desk) -> bytes:
        before = self._desk.offers if self._desk else {}
        changed = {
            name: desk.offers.get(name)
            for name in before | desk.offers
            if before.get(name) != desk.offers.get(name)
        }
        return msgspec.json.encode({"plan": desk.plan.hash, "standing_bids": changed}) + b"\n"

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

    def _create(self) -> int:
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
        path = self._folder / f"decisions-{stamp}.{nanoseconds:09d}-{self._draws.run}.jsonl"
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o600)

    def close(self) -> None:
        descriptor, self._descriptor, self._size, self._desk = self._descriptor, None, 0, None
        if descriptor is not None:
            os.close(descriptor)
