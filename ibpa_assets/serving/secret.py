"""The secrets of a server: from the environment, or kept in its log's folder."""

from __future__ import annotations

import hashlib
import os
import secrets
from pathlib import Path

from filelock import FileLock

from ibpa_assets.core.files import write_atomically
from ibpa_assets.errors import InputError

SHORTEST_SECRET = 16
_FILE, _LOCK = "secret", "secret.lock"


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
    with FileLock(folder / _LOCK):
        if not (folder / _FILE).exists():
            write_atomically(folder / _FILE, secrets.token_hex(32).encode())
    if len(secret := _read(folder / _FILE)) < SHORTEST_SECRET:
        raise InputError("the secret is damaged", "Restore it from a backup.", folder / _FILE)
    return secret


def restore_secret(folder: Path, secret: str) -> None:
    """Write a secret in use again if it is gone. One that has taken its place is left alone."""
    beside = folder / f"{_FILE}-{hashlib.sha256(secret.encode()).hexdigest()[:8]}"
    if _read(folder / _FILE) == secret or _read(beside) == secret:
        return
    with FileLock(folder / _LOCK, timeout=1):
        if (found := _read(folder / _FILE)) != secret:
            is_taken = len(found) >= SHORTEST_SECRET
            write_atomically(beside if is_taken else folder / _FILE, secret.encode())


def secrets_in(folder: Path) -> list[str]:
    return [_read(path) for path in (folder / _FILE, *folder.glob(f"{_FILE}-*"))]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except FileNotFoundError:
        return ""
