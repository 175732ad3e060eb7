"""Making any text file plain UTF-8 with one kind of line end, copying it only when needed."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ibpa_assets.core.text import marked_encoding, reads_as_western
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.limits import (
    FREE_SWELLING_BYTES,
    MAX_LINE_BYTES,
    MAX_RECORD_BYTES,
    MAX_SWELLING,
)

HEAD_BYTES = 8 << 20
FORMATS = "CSV, JSON, Parquet, Avro, ORC or a workbook, plain or in gzip, zstd, bzip2 or xz"

# Shorter than the longest line allowed, so only lines that cross chunks need measuring.
_CHUNK = 1 << 19
_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.CompressedInputStream(path.open("rb"), "zstd"),
}
_OTHER_FORMATS = {
    b"\x04\x22\x4d\x18": "compressed with LZ4",
    b"\xff\x06\x00\x00sNaPpY": "compressed with Snappy",
    b"\x89LZO": "compressed with LZO",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"ARROW1": "an Arrow file",
    b"SEQ\x06": "a Hadoop sequence file",
    b"SQLite format 3\0": "an SQLite database",
}
# Control characters that text does not have. Ctrl-A and the unit separator part cells.
_CONTROLS = bytes([*range(2, 9), *range(14, 26), *range(28, 31)])
# A backslash before a letter, as in \N, escapes nothing that parts cells.
_ESCAPE = re.compile(rb"\\(\W|$)")
_JSON_OPENING = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"')
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")


@dataclass(frozen=True)
class PlainText:
    """`lines` leaves out empty ones at the end."""

    path: Path
    lines: int
    encoding: str
    guessed: bool = False
    may_escape: bool = False


class _NeedsCopy(Exception):
    """The file cannot be read where it lies."""


def _opener(path: Path) -> Callable[[Path], IO[bytes]] | None:
    with path.open("rb") as stream:
        start = stream.read(8)
    # The fourth byte of a bzip2 file is its block size.
    start = b"BZh9" + start[4:] if start.startswith(b"BZh") else start
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)


def chunks(path: Path) -> Iterator[bytes]:
    """The file's bytes, unpacked if it is compressed."""
    opener, size = _opener(path), 0
    with opener(path) if opener else path.open("rb") as stream:
        try:
            while chunk := stream.read(_CHUNK):
                size += len(chunk)
                refuse_swelling(path, size)
                yield chunk
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if opener is None:
                raise
            cause = f"the compressed file is cut short or damaged ({error})"
            raise InputError(cause, "Copy or export it again.", path) from None


def refuse_swelling(path: Path, size: int) -> None:
    """Stop a small file from filling the disk. `size` is what it has unpacked to so far."""
    if size > FREE_SWELLING_BYTES and size > MAX_SWELLING * path.stat().st_size:
        cause = f"the file unpacks to more than the limit of {MAX_SWELLING:,} times its size"
        raise InputError(cause, "If it is a real log, give it uncompressed, or as Parquet.", path)


def unpacked(path: Path, scratch: Path) -> Path:
    """The file itself, or an unpacked copy if it is compressed."""
    if _opener(path) is None:
        return path
    with (scratch / "unpacked").open("wb") as copy:
        copy.writelines(chunks(path))
    return scratch / "unpacked"


def plain_text(path: Path, scratch: Path, code_page: str | None, head_only: bool) -> PlainText:
    """A byte-order mark decides the encoding, then valid UTF-8, then `code_page`."""
    head = next(chunks(path), b"")
    marked = marked_encoding(head)
    for magic, form in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"this is {form}, which cannot be read", f"Give {FORMATS}.", path)
    if not marked and len(head.translate(None, _CONTROLS)) < 0.97 * len(head):
        cause = "this is not a table in any format that can be read"
        raise InputError(cause, f"Give {FORMATS}.", path)
    if marked in (None, "utf-8-sig") and not head_only and _opener(path) is None:
        try:
            lines, may_escape = _scan(_if_plain(chunks(path)), path)
            return PlainText(path, lines, "utf-8", may_escape=may_escape)
        except (_NeedsCopy, UnicodeDecodeError):
            pass
    copy = scratch / "plain.txt"
    attempts = [marked] if marked else ["utf-8", code_page or "cp1252"]
    for encoding in attempts:
        guessed = encoding == "cp1252" and not code_page
        try:
            text = _transcoded(chunks(path), encoding, guessed)
            lines, may_escape = _scan(_written(_head(text) if head_only else text, copy), path)
            return PlainText(copy, lines, encoding.removesuffix("-sig"), guessed, may_escape)
        except UnicodeError:
            continue
    raise _undecodable(path, marked or code_page or "utf-8", bool(marked))


def _if_plain(source: Iterable[bytes]) -> Iterator[bytes]:
    """Pass on UTF-8 that has no NUL and whose lines all end in LF, or all in CRLF."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    returns = feeds = pairs = 0
    last = b""
    for chunk in source:
        decoder.decode(chunk)
        if b"\0" in chunk or b"\x1a" in chunk or (b"\r" in chunk[:-1] and b"\n" not in chunk):
            raise _NeedsCopy
        feeds += chunk.count(b"\n")
        if b"\r" in chunk or last == b"\r":
            returns += chunk.count(b"\r")
            pairs += (last + chunk).count(b"\r\n")
        last = chunk[-1:]
        yield chunk
    decoder.decode(b"", True)
    if returns and not returns == feeds == pairs:
        raise _NeedsCopy


def _transcoded(source: Iterable[bytes], encoding: str, guessed: bool) -> Iterator[bytes]:
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    for chunk in source:
        if guessed and not reads_as_western(chunk):
            raise UnicodeError
        yield decoder.decode(chunk).encode().translate(None, b"\0\x1a")
    yield decoder.decode(b"", True).encode()


def _head(source: Iterable[bytes]) -> Iterator[bytes]:
    size = 0
    for chunk in source:
        size += len(chunk)
        if size > HEAD_BYTES and b"\n" in chunk:
            yield chunk[: chunk.index(b"\n") + 1]
            return
        yield chunk


def _written(source: Iterable[bytes], to: Path) -> Iterator[bytes]:
    with to.open("wb") as copy:
        for chunk in source:
            copy.write(chunk)
            yield chunk


def _scan(source: Iterable[bytes], path: Path) -> tuple[int, bool]:
    """The number of lines, and whether a backslash may escape. Refuses lines that are too long."""
    ends = filled = open_line = 0
    longest, may_escape = None, False
    for chunk in source:
        longest = longest or _longest_line(chunk)
        may_escape = may_escape or (b"\\" in chunk and bool(_ESCAPE.search(chunk)))
        first = chunk.find(b"\n")
        open_line += len(chunk) if first < 0 else first
        if open_line > longest:
            cause = f"the line is longer than the limit of {longest:,} bytes"
            raise InputError(cause, "Check that the file has one row a line.", path, ends + 1)
        if first >= 0:
            open_line = len(chunk) - chunk.rfind(b"\n") - 1
        ends += chunk.count(b"\n")
        if content := len(chunk.rstrip(b"\r\n")):
            filled = ends - chunk.count(b"\n", content) + 1
    return filled, may_escape


def _longest_line(start: bytes) -> float:
    """One JSON array may be a single line. Its records are measured as they are parsed."""
    opening = _JSON_OPENING.match(start)
    if opening is None:
        return MAX_LINE_BYTES
    return float("inf") if opening[2] else MAX_RECORD_BYTES


def _undecodable(path: Path, encoding: str, marked: bool) -> InputError:
    """Name the first line that does not decode, and show how each code page would read it."""
    decoder, line, pending = codecs.getincrementaldecoder(encoding)(), 1, b""
    for chunk in chunks(path):
        try:
            line += decoder.decode(chunk).count("\n")
        except UnicodeDecodeError as error:
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
            start = max(error.object.rfind(b"\n", 0, error.start) + 1, error.start - 8)
            pending = error.object[start : error.start + 16].splitlines()[0]
            break
    name = encoding.removesuffix("-sig").upper()
    if marked or not pending:
        return InputError(
            f"the text is not valid {name}", "Save the file again as UTF-8.", path, line
        )
    readings = "; ".join(f"{page}: {pending.decode(page, 'replace')!r}" for page in _CODE_PAGES)
    remedy = (
        'Mend the line or save the file as UTF-8, or set its code page, as in encoding = "cp1252".'
        f" It would read as {readings}."
    )
    return InputError(
        f"the text is not {name}, and its encoding cannot be told", remedy, path, line
    )
