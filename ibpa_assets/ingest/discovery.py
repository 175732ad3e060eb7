"""Finding the files that paths, folders and globs name, and telling when one has changed."""

from __future__ import annotations

import glob
import hashlib
import os
import re
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from ibpa_assets.core.text import unreadable
from ibpa_assets.errors import InputError, did_you_mean

_TABLE = re.compile(
    r"\.(csv|tsv|psv|tab|txt|parquet|pq|avro|orc|jsonl|ndjson|json|xlsx|xlsm|xls|ods)(\.(bz2|xz))?$"
    r"|\.(gz|zstd?)$",
    re.IGNORECASE,
)
# Warehouses number the parts of an export, and may give them no ending: 000000_0, part-00001.c000.
_PART = re.compile(r"[^.]*\d[^.]*(\.c?\d+)?(\.(bz2|xz))?")
_PART_WITH_ENDING = re.compile(r"(^|[-_])part[-_]\d|\d{12}|_\d+_\d+_\d+\.|^\d{6,8}_\d")
# What they write beside the parts to list them.
_MANIFEST = re.compile(r"(^|[-_.])manifest(\.csv|\.json)?$|_\$folder\$$", re.IGNORECASE)
_BINARY_TABLES = (b"PAR1", b"ORC", b"Obj\x01")
# Hidden files, markers such as _SUCCESS, office lock files and downloads under way.
_PASSING = re.compile(r"^([._]|~\$)|\.(tmp|part|partial|crdownload|filepart|swp)$", re.IGNORECASE)
_DOCUMENT = re.compile(r"(readme|licen[cs]e|source|notes?)\.(txt|md)$", re.IGNORECASE)


def find_files(locations: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The tables that the locations name, once each and in order, and the files beside them."""
    tables: dict[Path, Path] = {}
    others = []
    for location in locations:
        for match in _matches(location):
            for path in _walk(match) if match.is_dir() else [match]:
                if path == match or _is_table(path):
                    tables.setdefault(path.resolve(), path)
                else:
                    others.append(path)
    return sorted(tables.values()), others


def _is_table(path: Path) -> bool:
    """Whether a file that was found in a folder is one to read."""
    if _MANIFEST.search(path.name):
        return False
    if _TABLE.search(path.name) or _PART.fullmatch(path.name):
        return True
    with suppress(OSError):
        if "." not in path.name and path.is_file():
            with path.open("rb") as stream:
                return stream.read(4).startswith(_BINARY_TABLES)
    return False


def may_be_empty(path: Path, locations: Collection[Path]) -> bool:
    """Whether a file with no rows is a quiet part of an export, and not a copy that failed."""
    is_part = _PART.fullmatch(path.name) or _PART_WITH_ENDING.search(path.name)
    return path not in locations and (bool(is_part) or path.stat().st_size > 0)


def _matches(location: Path) -> list[Path]:
    if os.path.exists(location):
        return [location]
    # The folders that exist are meant as they are, brackets and all.
    base = next(parent for parent in location.parents if os.path.isdir(parent))
    if glob.has_magic(pattern := str(location.relative_to(base))):
        names = glob.glob(pattern, root_dir=base, recursive=True)
        if paths := [base / name for name in sorted(names) if not _PASSING.search(Path(name).name)]:
            return paths
        raise InputError("no file matches this pattern", "Check the path.", location)
    beside = os.listdir(base) if base == location.parent and os.access(base, os.R_OK) else []
    hint = did_you_mean(location.name, beside)
    remedy = hint if hint.endswith("?") else "Check the path."
    raise InputError("there is no such file", remedy, location)


def _walk(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise unreadable(error.filename, error)

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not _PASSING.search(name)]
        # A home inside the folder holds our own copies of the logs.
        if "warehouse.duckdb" in names or {"staged", "scratch"} <= set(folders):
            folders.clear()
            continue
        for name in sorted(names):
            if not _PASSING.search(name) and not _DOCUMENT.match(name):
                yield Path(parent, name)


def partition_values(path: Path) -> dict[str, str]:
    """The columns that a partitioned export keeps in its folder names, as in day=2025-05-17/."""
    values = {}
    for folder in path.parents:
        name, equals, value = folder.name.partition("=")
        if not equals or not name:
            break
        values[unquote(name)] = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return dict(reversed(values.items()))


def file_stamp(path: Path) -> str:
    """Something that changes whenever the file does."""
    try:
        status = path.stat()
    except OSError as error:
        raise unreadable(path, error) from None
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


def require_regular_file(path: Path) -> None:
    """Files are read more than once, which a pipe does not allow."""
    file_stamp(path)
    if path.is_dir():
        raise unreadable(path, IsADirectoryError())
    if not path.is_file():
        raise InputError("this is not a regular file", "Save the data to a file first.", path)


def file_digest(path: Path, memory: Path) -> str:
    """A file's SHA-256, which is remembered in the folder `memory` until the file changes."""
    stamp = file_stamp(path)
    note = memory / hashlib.sha256(os.fsencode(path)).hexdigest()[:32]
    with suppress(OSError, ValueError):
        known, digest = note.read_text().split("\n")
        if known == stamp and len(digest) == 64:
            return digest
    require_regular_file(path)
    # File times are coarse, so a file written just now could change again unnoticed.
    settled = time.time() - path.stat().st_ctime > 2
    try:
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise unreadable(path, error) from None
    if settled:
        memory.mkdir(parents=True, exist_ok=True)
        note.write_text(f"{stamp}\n{digest}")
    return digest
