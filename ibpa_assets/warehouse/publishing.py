"""Publishing tables, report and plan as one set, and reading what was published.

A release is a folder that never changes once written. Publishing finishes the folder and then
swaps one link, so a reader sees the old set or the new one, and never holds up a writer.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import duckdb

from ibpa_assets.core.files import sync_path
from ibpa_assets.errors import InputError
from ibpa_assets.warehouse.database import is_held, open_failure, refusing_damage, stored_format
from ibpa_assets.warehouse.home import Home
from ibpa_assets.warehouse.manifest import MANIFEST, REPUBLISH, read_manifest
from ibpa_assets.warehouse.sql import (
    Connection,
    connect,
    identifier,
    literal,
    path_text,
    plain_failures,
    table_names,
    transaction,
    write_table,
)

RELEASES_KEPT = 5
# As large as the logs, so they stay in the working warehouse unless asked for by name.
UNPUBLISHED = frozenset({"bids", "auctions"})

_RESULTS = "results.duckdb"
# Analysts' tools embed DuckDB 1.x, which cannot open the storage format of 2.0.
_READABLE_BY_OLD_CLIENTS = "STORAGE_VERSION 'v1.0.0'"

Files = Mapping[str, Path | bytes]


def publish(
    home: Home,
    con: Connection,
    files: Files,
    *,
    tables: Iterable[str] | None = None,
    keep: Iterable[str] = (),
    provenance: Mapping[str, Any] | None = None,
) -> Path:
    """Publish the warehouse's tables with `files`, such as report.html, and return the release.

    `tables` defaults to all but the per-bid ones and those whose names start with an underscore.
    Files named in `keep` and not given carry over from the last release, as a plan does when its
    successor fails promotion. `provenance` goes into the release's manifest.json.
    """
    if tables is None:
        tables = [t for t in table_names(con) if t not in UNPUBLISHED and not t.startswith("_")]
    names = list(tables)
    with home.lock("publish", on_wait=lambda: None):
        kept = {n: home.published / n for n in keep if (home.published / n).exists()}
        return _release(home, kept | dict(files), provenance, lambda to: _copy(con, names, to))


def republish(
    home: Home,
    files: Files,
    *,
    tables: Mapping[str, Any] | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> Path:
    """Publish the last release again with some files or tables replaced, as a rollback does."""

    def copy_results(to: Path) -> None:
        shutil.copyfile(last / _RESULTS, to)
        with closing(connect(to)) as con:
            stored_format(con, last / _RESULTS, REPUBLISH)
            for name, data in (tables or {}).items():
                write_table(con, name, data)
            con.execute("CHECKPOINT")

    with home.lock("publish", on_wait=lambda: None):
        last = current_release(home)
        manifest = read_manifest(last)
        for name, digest in manifest["files"].items():
            if name not in files and not (
                (last / name).exists() and _digest(last / name) == digest
            ):
                raise InputError(
                    "the file has changed since it was published", REPUBLISH, last / name
                )
        kept = {name: last / name for name in manifest["files"] if name != _RESULTS}
        origin = manifest["provenance"] | dict(provenance or {})
        return _release(home, kept | dict(files), origin, copy_results)


def current_release(home: Home) -> Path:
    """The newest release. Read several files through this path, and they belong together."""
    if not (home.published / _RESULTS).exists():
        remedy = "Run `ibpa run` or `ibpa demo` first, or point --home at the home that they used."
        raise InputError("nothing has been published here", remedy, home.root)
    return home.published.resolve()


@contextmanager
def open_published(home: Home) -> Iterator[Connection]:
    """The published tables, read-only. They stay as they are while newer runs publish."""
    path = current_release(home) / _RESULTS
    with ExitStack() as stack, refusing_damage(path, REPUBLISH):
        try:
            con = stack.enter_context(closing(_open_or_copy(path, stack)))
        except duckdb.Error as error:
            raise open_failure(path, error, REPUBLISH) from error
        stored_format(con, path, REPUBLISH)
        yield con


def _open_or_copy(path: Path, stack: ExitStack) -> Connection:
    """An analyst who has opened the file for writing shuts out other readers, but not a copy."""
    try:
        return connect(path, read_only=True)
    except duckdb.Error as error:
        if not is_held(error):
            raise
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), _RESULTS)
    shutil.copyfile(path, copy)
    return connect(copy, read_only=True)


def _copy(con: Connection, tables: list[str], to: Path) -> None:
    con.execute(f"ATTACH {literal(path_text(to))} AS next_release ({_READABLE_BY_OLD_CLIENTS})")
    try:
        with transaction(con):
            con.execute("CREATE SCHEMA next_release.meta")
            for name in ["meta.format", *map(identifier, tables)]:
                con.execute(f"CREATE TABLE next_release.{name} AS FROM {name}")
        # Detaching would do this too, but would not report a full disk.
        con.execute("CHECKPOINT next_release")
    finally:
        con.execute("DETACH next_release")


def _release(
    home: Home,
    files: Files,
    provenance: Mapping[str, Any] | None,
    write_results: Callable[[Path], None],
) -> Path:
    with home.scratch() as scratch, plain_failures(home.root):
        draft = scratch / "release"
        draft.mkdir()
        write_results(draft / _RESULTS)
        for name, content in files.items():
            if isinstance(content, bytes):
                (draft / name).write_bytes(content)
            else:
                shutil.copyfile(content, draft / name)
        _seal(draft, provenance or {})
        home.releases.mkdir(exist_ok=True)
        numbers = [int(folder.name) for folder in _releases(home)]
        release = home.releases / f"{max(numbers, default=0) + 1:06d}"
        os.rename(draft, release)
        sync_path(home.releases)
        _point_at(home, release, [_RESULTS, *files], scratch)
    for old in _releases(home)[:-RELEASES_KEPT]:
        shutil.rmtree(old, ignore_errors=True)
    return release


def _seal(draft: Path, provenance: Mapping[str, Any]) -> None:
    """Write the manifest, then make every file read-only and safe against a power cut."""
    digests = {file.name: _digest(file) for file in sorted(draft.iterdir())}
    now = datetime.now(UTC).isoformat(timespec="seconds")
    manifest = {"published_at": now, "files": digests, "provenance": dict(provenance)}
    (draft / MANIFEST).write_text(json.dumps(manifest, indent=2, default=str), encoding="utf-8")
    for file in draft.iterdir():
        file.chmod(file.stat().st_mode & 0o444)
        sync_path(file)
    sync_path(draft)


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _point_at(home: Home, release: Path, names: list[str], scratch: Path) -> None:
    """Swap the one link that matters. Links are relative, so a home can be moved or mounted."""

    def link(path: Path, target: Path) -> None:
        (scratch / "link").symlink_to(target)
        os.replace(scratch / "link", path)

    through = Path(home.published.name)
    for name in names:
        if not os.path.lexists(home.root / name):
            link(home.root / name, through / name)
    if home.published.is_dir() and not home.published.is_symlink():
        # A backup that followed links has turned this one into a folder.
        os.rename(home.published, scratch / "copied")
    link(home.published, release.relative_to(home.root))
    for name in names:
        if not (home.root / name).is_symlink():
            link(home.root / name, through / name)
    sync_path(home.root)


def _releases(home: Home) -> list[Path]:
    folders = (folder for folder in home.releases.iterdir() if folder.name.isdecimal())
    return sorted(folders, key=lambda folder: int(folder.name))
