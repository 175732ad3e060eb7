"""One file of a decision log, which other programs may move, compress, empty or delete."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from pathlib import Path

_GZIP_LENGTH_BYTES = 4  # A gzip file ends with the length of its content.
_CACHED_END_BYTES = 2 * 2**20  # or the next write would have to read its first page back


class LogFile:
    """It stays open under whatever name it is given. `size` is how much has been written to it."""

    def __init__(self, path: Path) -> None:
        self.path, self.size, self.has_unsynced_lines = path, 0, False
        self.descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o600)
        self._name, self._created = os.fspath(path), os.fstat(self.descriptor)
        self._last_write = b""

    def append(self, content: bytes) -> None:
        """Write all of it, or else none and raise OSError."""
        written = 0
        try:
            while written < len(content):
                written += os.write(self.descriptor, content[written:])
        except OSError:
            os.ftruncate(self.descriptor, min(self.size, os.fstat(self.descriptor).st_size))
            raise
        self.size += written
        self._last_write, self.has_unsynced_lines = content, True

    def is_in_place(self) -> bool:
        """Whether its path still leads to it, as it was written. This takes one system call."""
        try:
            status = os.stat(self._name)
        except OSError:
            return False
        return status.st_size == self.size and os.path.samestat(status, self._created)

    def is_whole(self) -> bool:
        """Whether it still has all that was written, here or wherever it was moved."""
        if self.is_in_place():
            return True
        try:
            status = os.fstat(self.descriptor)
        except OSError:
            return False
        # NFS and FUSE give a file a hidden name if it is deleted while open.
        is_deleted = not status.st_nlink or any(map(self._is_at, self.path.parent.glob(".*")))
        return status.st_size == self.size and not is_deleted

    def lengths_of_copies(self) -> set[int]:
        """Of the files in its folder and below that are named after it, once decompressed."""
        lengths = set()
        for copy in self.path.parent.rglob(f"{self.path.stem}*"):
            if self._is_at(copy):
                continue
            with suppress(OSError), copy.open("rb") as stored:
                if copy.suffix == ".gz":
                    stored.seek(-_GZIP_LENGTH_BYTES, os.SEEK_END)
                    lengths.add(int.from_bytes(stored.read(), "little"))
                else:
                    lengths.add(stored.seek(0, os.SEEK_END))
        return lengths

    def discard(self) -> None:
        """Close a file that is no longer whole.

        If it was emptied just before the last write, that now stands in it without a header, and
        would make the log unreadable.
        """
        with suppress(OSError):
            size, length = os.fstat(self.descriptor).st_size, len(self._last_write)
            ending = os.pread(self.descriptor, length, max(size - length, 0))
            if size < self.size and ending == self._last_write:
                os.ftruncate(self.descriptor, size - length)
        with suppress(OSError):
            os.close(self.descriptor)

    def _is_at(self, path: Path) -> bool:
        try:
            return os.path.samestat(path.stat(), self._created)
        except OSError:
            return False


def uncache(descriptor: int) -> None:
    """Free the memory that holds lines already on disk, so that the next lines can reuse it.

    Otherwise a busy log fills the system's whole cache, and in a virtual machine each page of that
    must first be had from the host, which takes longer than the auction.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            if (length := os.fstat(descriptor).st_size - _CACHED_END_BYTES) > 0:
                os.posix_fadvise(descriptor, 0, length, os.POSIX_FADV_DONTNEED)
