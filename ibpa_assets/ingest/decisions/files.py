"""The files of a decision log, line by line. Replay and learning both read them through here."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

import msgspec

from ibpa_assets.core.text import marked_encoding, unreadable
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.formats import LOG_FORMAT, LOG_VERSION, check_format
from ibpa_assets.protocol.messages import Offer
from ibpa_assets.protocol.parsing import decode

RESTORE = "Restore the file from a backup, or move it out of the folder."

# As the server names them, with any ending that compression or rotation adds.
_LOG_NAME = re.compile(r"decisions-.*\.jsonl.*")
_NOT_LOGS = (".tmp", ".part", ".partial", ".filepart", ".md5", ".sha256")  # copies under way; sums
_RENAMED_LOG = re.compile(r".*\.(jsonl|ndjson|json|log)([.-]\d+)*(\.gz)?", re.IGNORECASE)
_GZIP_MARK = b"\x1f\x8b"
_HEAD_BYTES = 256
_LONGEST_COUNT = 18  # digits, so that a nonce's count fits 64 bits
_BROKEN_GZIP = (EOFError, gzip.BadGzipFile, zlib.error)


class Header(msgspec.Struct):
    """A file's first line. `secret` is the secret's fingerprint."""

    run: str
    secret: str
    seed: int | None = None


class Line(NamedTuple):
    """`torn` marks a last line that a killed server, or a copy of a live file, left incomplete."""

    number: int
    text: bytes
    torn: bool


def find_decision_files(folder: Path) -> list[Path]:
    """The decision logs in a folder and below it, known by their names or their first lines."""

    def refuse(error: OSError) -> None:
        raise unreadable(error.filename, error)

    files = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".")]
        files += [Path(parent, name) for name in names if not name.startswith(".")]
    return sorted(filter(is_decision_file, files))


def decision_files_at(path: Path) -> list[Path]:
    """One file, or those in a folder."""
    if not path.exists():
        raise InputError("there is no such file or folder", "Give the folder of serve --log.", path)
    return find_decision_files(path) if path.is_dir() else [path]


def is_decision_file(path: Path) -> bool:
    if _LOG_NAME.fullmatch(path.name):
        return path.suffix not in _NOT_LOGS
    if _RENAMED_LOG.fullmatch(path.name):
        with suppress(InputError, OSError, UnicodeError, *_BROKEN_GZIP), _opened(path) as stream:
            return f'"{LOG_FORMAT}"'.encode() in stream.read(_HEAD_BYTES)
    return False


def read_lines(file: Path) -> Iterator[Line]:
    """Each line that is not blank. Only the last can be torn."""
    number = 0
    try:
        with _opened(file) as stream:
            for number, written in enumerate(stream, 1):
                if text := written.strip().removeprefix(codecs.BOM_UTF8):
                    yield Line(number, text, not written.endswith(b"\n") and not _is_json(text))
    except (UnicodeError, *_BROKEN_GZIP) as error:
        raise InputError(f"the file is damaged: {error}", RESTORE, file, number + 1) from None


@contextmanager
def _opened(file: Path) -> Iterator[BinaryIO]:
    """The file's content as UTF-8, whether or not it has been gzipped or saved as UTF-16."""
    try:
        stored = file.open("rb")
    except OSError as error:
        raise unreadable(file, error) from None
    with stored:
        is_gzipped = stored.peek(len(_GZIP_MARK)).startswith(_GZIP_MARK)
        content = gzip.GzipFile(fileobj=stored) if is_gzipped else stored
        encoding = marked_encoding(content.peek(_HEAD_BYTES)[:_HEAD_BYTES])
        if encoding and not encoding.startswith("utf-8"):
            yield io.BytesIO(content.read().decode(encoding).encode())
        else:
            yield cast(BinaryIO, content)


def _is_json(text: bytes) -> bool:
    try:
        msgspec.json.decode(text)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return False
    return True


def read_header(text: bytes) -> Header:
    check_format(text, LOG_FORMAT, LOG_VERSION)
    return decode(text, msgspec.json.Decoder(Header))


def nonce_count(nonce: object, run: str) -> int:
    """The auction's number within its server's run."""
    prefix, _, count = str(nonce).rpartition("-")
    if prefix != run or not count.isdecimal() or len(count) > _LONGEST_COUNT:
        raise InputError("this line is damaged: its nonce is not of this file's run", RESTORE)
    return int(count)


def with_changes(
    standing_bids: Mapping[str, Offer], changes: Mapping[str, Offer | None]
) -> dict[str, Offer]:
    """The standing bids after a line of changes, in which None removes a bid."""
    return {name: offer for name, offer in {**standing_bids, **changes}.items() if offer}


def torn_note(file: Path, line: Line) -> str:
    return f"{file}: line {line.number} was cut short, and is left out."


def placed(error: InputError, file: Path, line: Line) -> InputError:
    """The error with the file and line that caused it, unless it names another file."""
    if error.file is not None:
        return error
    return InputError(error.cause, error.remedy, file, line.number)
