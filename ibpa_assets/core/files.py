"""Reading JSON in any Unicode encoding, and replacing a file in one step."""

from __future__ import annotations

import io
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ibpa_assets.core.text import marked_encoding, unreadable
from ibpa_assets.errors import InputError


def read_json_bytes(path: Path) -> bytes:
    """A whole file as UTF-8, from any Unicode encoding."""
    with _open_text(path) as text:
        return _utf8(text.read())


def read_json_lines(path: Path, longest: int) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, with its number, as it arrives. `-` is standard input."""
    with _open_text(path) as text:
        for number, line in enumerate(iter(lambda: text.readline(longest + 1), ""), 1):
            if len(line) > longest:
                cause = f"the line is longer than {longest >> 20} MiB"
                raise InputError(cause, "Write one request a line.", path, number)
            # Joining files leaves byte-order marks in the middle.
            if line := line.strip().removeprefix("\ufeff"):
                yield number, _utf8(line)


@contextmanager
def _open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    piped = str(path) == "-"
    try:
        stream = open(sys.stdin.fileno() if piped else path, "rb", closefd=not piped)  # noqa: SIM115
    except OSError as error:
        raise unreadable(path, error) from None
    encoding = marked_encoding(stream.peek(4096)) or "utf-8"
    with io.TextIOWrapper(stream, encoding, "surrogateescape") as text:
        try:
            yield text
        except UnicodeError:
            raise InputError(f"this is not valid {encoding}", "Save it as UTF-8.", path) from None


def _utf8(text: str) -> bytes:
    # Bytes that were not UTF-8 go back as they came, for the parser to refuse with their line.
    return text.encode(errors="surrogateescape")


def write_atomically(path: Path, content: bytes, mode: int = 0o600) -> None:
    """Replace a file whole. By default only its owner may read it, as suits bids and secrets."""
    descriptor, temporary = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            os.fchmod(descriptor, mode)
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        os.replace(temporary, path)
        sync_path(path.parent)
    finally:
        Path(temporary).unlink(missing_ok=True)


def sync_path(path: Path) -> None:
    """Force a file to disk, or a folder's names, without which a power cut can lose a new file."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
