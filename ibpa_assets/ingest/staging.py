"""Reading each file once, and keeping the result under a name made from its content.

A staged file never changes, and appears by one rename. So staging needs no lock, a killed run
leaves nothing half done, and a corrected file is simply another file.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from pydantic import BaseModel

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.discovery import (
    file_digest,
    file_stamp,
    find_files,
    may_be_empty,
    partition_values,
)
from ibpa_assets.ingest.inspection import read_head
from ibpa_assets.ingest.matching import best_match, choices_in, may_name_advertisers
from ibpa_assets.ingest.platforms import platforms
from ibpa_assets.ingest.reading.cells import define_macros
from ibpa_assets.ingest.reading.columns import UnclearAdvertiser
from ibpa_assets.ingest.reading.files import read_file
from ibpa_assets.ingest.reading.kinds import BIDS, CLICKS, KINDS
from ibpa_assets.ingest.reading.profiling import Profile
from ibpa_assets.ingest.reading.raw import EmptyFile
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse.home import Home
from ibpa_assets.warehouse.sql import connect, plain_failures

# Raise this whenever a change to reading could alter a staged file.
STAGING_FORMAT = 5
_KEEP_UNUSED_SECONDS = 7 * 24 * 3600
_READING_KEYS = {
    "segment_by",
    "context_by",
    "columns",
    "header",
    "click_header",
    "where",
    "units",
    "time_digits",
    "micros",
    "encoding",
    "decimal",
    "date_order",
    "time_zone",
    "sheet",
    "first_slot",
}


@dataclass(frozen=True)
class StagedFile:
    """An input file as read. `key` changes with its content or the way it is read, not its name."""

    kind: str
    path: Path
    size: int
    sha256: str
    stamp: str
    folder: Path
    profile: Profile
    settings: Settings  # by which it was read

    @property
    def key(self) -> str:
        return self.folder.name

    def refuse_if_changed(self) -> None:
        _refuse_if_changed(self.path, self.stamp)


class _Entry(BaseModel):
    profile: Profile
    digests: dict[str, str]


def stage_logs(home: Home, settings: Settings) -> list[StagedFile]:
    """Stage every file of bids and clicks that the settings name.

    The empty parts of an export are passed over, unless there is nothing else. Where several
    columns could be the advertiser, those are read whose names the bids and the clicks share.
    """
    try:
        files = _stage_all(home, settings)
    except UnclearAdvertiser:
        if not (pair := _matching_advertisers(settings)):
            raise
    else:
        unread = (name for file in files for name in file.profile.others)
        pair = _matching_advertisers(settings) if any(map(may_name_advertisers, unread)) else None
        read = {(file.kind, file.profile.columns.get("advertiser")) for file in files}
        if not pair or {("bids", pair[0]), ("clicks", pair[1])} <= read:
            return files
    columns = settings.columns | {"bids.advertiser": pair[0], "clicks.advertiser": pair[1]}
    return _stage_all(home, settings.model_copy(update={"columns": columns}))


def _matching_advertisers(settings: Settings) -> tuple[str, str] | None:
    bids, clicks = (find_files(locations)[0] for locations in (settings.bids, settings.clicks))
    if not (bids and clicks):
        return None
    of_bids = choices_in(max(bids, key=os.path.getsize), settings, BIDS)
    return best_match(of_bids, choices_in(max(clicks, key=os.path.getsize), settings, CLICKS))


def _stage_all(home: Home, settings: Settings) -> list[StagedFile]:
    named = {"bids": settings.bids, "clicks": settings.clicks}
    paths = {kind: find_files(locations)[0] for kind, locations in named.items()}
    staged: list[StagedFile] = []
    for kind, locations in named.items():
        empty: list[EmptyFile] = []
        for path in paths[kind]:
            try:
                staged.append(stage_file(home, path, kind, settings))
            except EmptyFile as error:
                if not may_be_empty(path, locations):
                    raise
                empty.append(error)
        if empty and len(empty) == len(paths[kind]):
            raise empty[0]
    return staged


def stage_file(home: Home, path: Path, kind: str, settings: Settings) -> StagedFile:
    """Read one file of "bids" or "clicks", unless it has been read this way before."""
    if not settings.segment_by:
        # What is wrong with the file comes first, as its columns cannot be chosen from until then.
        read_head(path, settings, KINDS[kind])
        remedy = "Give --segment-by COL,COL, or set segment_by. `ibpa init FILE` suggests columns."
        raise InputError("no columns were named to segment by", remedy)
    with plain_failures(home.root):
        stamp = file_stamp(path)
        sha256 = file_digest(path, home.create().staged / "digests")
        how = settings.model_dump(mode="json", include=_READING_KEYS)
        rules = [STAGING_FORMAT, version("ibpa"), platforms()]
        key = fingerprint([rules, kind, sha256, partition_values(path), how])
        folder = home.staged / key
        profile = _staged_profile(folder) or _stage(home, path, stamp, kind, settings, folder)
    return StagedFile(kind, path, path.stat().st_size, sha256, stamp, folder, profile, settings)


def fingerprint(parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _staged_profile(folder: Path) -> Profile | None:
    """The profile of a staged file that is whole. One that is not gets staged again."""
    with suppress(OSError, ValueError):
        entry = _Entry.model_validate_json((folder / "entry.json").read_bytes())
        memory = folder.parent / "digests"
        if all(file_digest(folder / n, memory) == digest for n, digest in entry.digests.items()):
            os.utime(folder)
            return entry.profile
    return None


def _stage(home: Home, path: Path, stamp: str, kind: str, settings: Settings, to: Path) -> Profile:
    with home.scratch() as scratch:
        draft = scratch / "draft"
        draft.mkdir()
        with closing(connect(memory_limit=settings.memory_limit, spill=scratch / "spill")) as con:
            define_macros(con)
            profile = read_file(con, path, KINDS[kind], settings, scratch, draft)
        _refuse_if_changed(path, stamp)
        digests = {file.name: file_digest(file, scratch) for file in draft.iterdir()}
        entry = _Entry(profile=profile, digests=digests)
        (draft / "entry.json").write_text(entry.model_dump_json(), encoding="utf-8")
        home.staged.mkdir(exist_ok=True)
        with home.lock("staged", on_wait=lambda: None):
            # Another process may have got there first, and be reading its copy.
            if _staged_profile(to) is None:
                shutil.rmtree(to, ignore_errors=True)
                os.rename(draft, to)
    return profile


def _refuse_if_changed(path: Path, stamp: str) -> None:
    if file_stamp(path) != stamp:
        raise InputError(
            "the file changed while it was being read", "Run again once it is whole.", path
        )


def prune_staged(home: Home, in_use: Iterable[StagedFile]) -> None:
    """Remove what no run has wanted for a week."""
    keep = {file.folder for file in in_use} | {home.staged / "digests"}
    for path in [*home.staged.glob("*"), *home.staged.glob("digests/*")]:
        with suppress(OSError):
            if path not in keep and time.time() - path.stat().st_mtime > _KEEP_UNUSED_SECONDS:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
