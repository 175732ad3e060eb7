"""The random numbers of one auction, derived from a secret and a nonce.

Decision logs are replayed from this derivation, so changing it needs a new log version.
"""

from __future__ import annotations

import copy
import hashlib
import itertools
import secrets

import numpy as np


class Draws:
    """Hands out nonces, and turns each into uniforms that nobody without the secret can foresee.

    A nonce is the run's name and a count. Nothing in a request plays any part, so neither a chosen
    id nor a slightly changed bid steers the draw, and identical requests draw independently.
    """

    def __init__(self, secret: str, run: str | None = None) -> None:
        self.run = secrets.token_hex(8) if run is None else run
        self._key = hashlib.sha256(b"ibpa draws\0" + secret.encode(errors="surrogatepass")).digest()
        self._count = itertools.count(1)

    @classmethod
    def seeded(cls, seed: int | None) -> Draws:
        """Reproducible draws, or unforeseeable ones if `seed` is None."""
        return cls(secrets.token_hex(32)) if seed is None else cls(str(seed), f"seed{seed}")

    def another_run(self) -> Draws:
        """With the same secret, and nonces of its own."""
        other = copy.copy(self)
        other.run, other._count = secrets.token_hex(8), itertools.count(1)
        return other

    @property
    def fingerprint(self) -> str:
        """Commits to the secret without revealing it."""
        return hashlib.sha256(b"ibpa fingerprint\0" + self._key).hexdigest()

    def next_nonce(self) -> str:
        return f"{self.run}-{next(self._count)}"

    def rewind(self, nonce: str) -> None:
        """Hand out this nonce next. Safe only if no outcome from it onwards has been revealed."""
        self._count = itertools.count(int(nonce.rpartition("-")[2]))

    def uniforms(self, nonce: str, rows: int, columns: int) -> np.ndarray:
        """[rows, columns] independent numbers in [0, 1), with 53 random bits each."""
        stream = hashlib.shake_256(self._key + nonce.encode()).digest(8 * rows * columns)
        return (np.frombuffer(stream, "<u8") >> 11).reshape(rows, columns) * 2.0**-53
