"""The watched folder: which of its files are whole, and which hold bids, clicks or decisions."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ibpa_assets.errors import InputError
from ibpa_assets.ingest import sort_files
from ibpa_assets.ingest.decisions.files import (
    decision_files_at,
    find_decision_files,
    is_decision_file,
)
from ibpa_assets.ingest.discovery import file_stamp, find_files
from ibpa_assets.ingest.reading.raw import EmptyFile
from ibpa_assets.ingest.staging import fingerprint
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home


def look_in_inbox(settings: Settings) -> tuple[dict[Path, str], list[Path]]:
    """The stamp of each file that has settled, and the files that may still be growing."""
    settled: dict[Path, str] = {}
    growing = []
    if settings.inbox is None or not settings.inbox.is_dir():
        return {}, []
    for path in find_files([settings.inbox])[0]:
        with suppress(FileNotFoundError):
            status = path.stat()
            # The change time, because copying tools set the modification time to the original's.
            if status.st_size and time.time() - status.st_ctime >= settings.settle_seconds:
                settled[path] = file_stamp(path)
            else:
                growing.append(path)
    return settled, growing


def decision_files(settings: Settings) -> list[Path]:
    """The decision logs of the setting `decisions` and of the inbox.

    A server may still be writing to one, which is read as far as it goes. A gzipped one cannot be,
    so in the inbox it must have settled.
    """
    files = decision_files_at(settings.decisions) if settings.decisions else []
    if settings.inbox is not None:
        growing = set(filter(_must_settle, look_in_inbox(settings)[1]))
        files += [path for path in find_decision_files(settings.inbox) if path not in growing]
    return list({path.resolve(): path for path in files}.values())


def with_inbox(settings: Settings, loaded: Collection[str] = ()) -> tuple[Settings, list[Path]]:
    """The settings with the inbox's tables among their logs, and the files that were left out.

    Fresh files get time to settle. One that was `loaded` before cannot be left out, because its
    days would vanish from the estimates.
    """
    if settings.inbox is None:
        return settings, []
    if not settings.inbox.is_dir():
        raise InputError("the inbox is not a folder", "Create it, or correct it.", settings.inbox)
    deadline = time.monotonic() + settings.settle_seconds + 1
    while True:
        settled, growing = look_in_inbox(settings)
        growing = list(filter(_must_settle, growing))
        if not any(map(_has_content, growing)) or time.monotonic() > deadline:
            break
        time.sleep(0.25)
    for path in growing:
        if str(path) in loaded:
            cause = "this file was loaded before, and is now empty or being rewritten"
            raise InputError(cause, "Run again once it is whole, or delete it.", path)
    settled = {path: stamp for path, stamp in settled.items() if not is_decision_file(path)}
    kinds = _kinds(settled, settings)
    logs = {
        kind: (*getattr(settings, kind), *(path for path in settled if kinds[path] == kind))
        for kind in ("bids", "clicks")
    }
    if not logs["bids"] and not decision_files(settings):
        raise InputError("the inbox has no whole file of bids", "Put one there.", settings.inbox)
    return settings.model_copy(update=logs), growing


def _must_settle(path: Path) -> bool:
    return path.suffix == ".gz" or not is_decision_file(path)


def _has_content(path: Path) -> bool:
    with suppress(FileNotFoundError):
        return path.stat().st_size > 0
    return False


def _kinds(files: dict[Path, str], settings: Settings) -> dict[Path, str]:
    """Each file's header is read once, since an inbox keeps every day that it was ever sent."""
    home, known = Home(settings.home), {}
    memory = home.root / "work" / "inbox.json"
    with suppress(OSError, ValueError):
        known = json.loads(memory.read_text())
    how = [settings.columns, settings.encoding, settings.sheet, settings.segment_by]
    how += [settings.context_by, settings.header, settings.click_header]
    keys = {path: fingerprint([path, stamp, how]) for path, stamp in files.items()}
    for path, key in keys.items():
        if key not in known:
            known[key] = _kind(path, settings)
    with home.scratch() as scratch:
        (scratch / memory.name).write_text(json.dumps({key: known[key] for key in keys.values()}))
        memory.parent.mkdir(exist_ok=True)
        os.replace(scratch / memory.name, memory)
    return {path: known[key] for path, key in keys.items()}


def _kind(path: Path, settings: Settings) -> str:
    """A file can be whole and yet hold no row, as a quiet hour's events do."""
    try:
        return "bids" if sort_files([path], settings)["bids"] else "clicks"
    except EmptyFile:
        return "empty"
