"""The file of standing bids, which several servers may share."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec
from filelock import BaseFileLock, FileLock

from ibpa_assets.core.files import read_json_bytes, sync_path, write_atomically
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.bids import check_form
from ibpa_assets.protocol.formats import check_format
from ibpa_assets.protocol.messages import MOST_BIDS, Name, Offer
from ibpa_assets.protocol.parsing import decode, refuse_repeated_keys

FORMAT, VERSION = "ibpa-standing-bids", 1

logger = logging.getLogger("ibpa.serve")


class _Stored(msgspec.Struct, forbid_unknown_fields=True):
    format: str
    version: int
    bids: dict[Name, Offer]


def read_standing_bids(path: Path) -> dict[str, Offer]:
    body = read_json_bytes(path)
    try:
        check_format(body, FORMAT, VERSION)
        offers = decode(body, msgspec.json.Decoder(_Stored)).bids
        refuse_repeated_keys(body)
        _check_size(offers)
        for name, offer in offers.items():
            check_form(name, offer)
    except InputError as error:
        raise InputError(error.cause, error.remedy, path) from None
    return offers


class StandingBids:
    """A server's hold on the file. If that is moved or deleted, it is written again from `offers`.

    Each change also sets the time of a hidden file beside it. By that a server knows whether
    another has changed a bid since it last read them, and so whether its own are fit to write back.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.offers: dict[str, Offer] = {}
        self._last_change = _last_change(path)
        self._read()
        if self._last_change and not os.path.lexists(path):
            logger.warning("%s once held standing bids, and is gone. There are none now.", path)

    def reload(self) -> None:
        if not os.path.lexists(self.path) and self.offers:
            with _lock(self.path):
                self._restore()
        self._read()

    def change(self, name: str, offer: Offer | None) -> bool:
        """Store one advertiser's offer, or remove it. Returns whether it had one before."""
        with _lock(self.path):
            self._restore()
            try:
                self._read()
            except InputError as error:
                # Not the caller's fault, and writing over the file would lose everyone else's bids.
                raise OSError(str(error)) from None
            offers = dict(self.offers)
            had_one = offers.pop(name, None) is not None
            if offer is not None:
                offers[name] = offer
            if had_one or offer is not None:
                _write(self.path, offers)
                self.offers, self._last_change = offers, _last_change(self.path)
        return had_one

    def _read(self) -> None:
        if self.offers or os.path.lexists(self.path):
            self._last_change, self.offers = _last_change(self.path), read_standing_bids(self.path)

    def _restore(self) -> None:
        if os.path.lexists(self.path):
            return
        if _last_change(self.path) not in (None, self._last_change):
            raise OSError(f"{self.path} is gone, with changes that this server has not read.")
        if not self.offers:
            return
        draft = self.path.with_name(f".{self.path.name}.restored")
        write_atomically(draft, _encoded(self.offers))
        try:
            # Unlike a rename, this gives way to a file that somebody has put there meanwhile.
            with suppress(FileExistsError):
                os.link(draft, self.path)
                logger.warning("%s was gone, and is written again as it was.", self.path)
        finally:
            draft.unlink(missing_ok=True)
        sync_path(self.path.parent)


def add_standing_bids(path: Path, offers: Mapping[str, Offer]) -> int:
    """Store the offers of those advertisers that have none. Returns how many that is."""
    with _lock(path):
        kept = read_standing_bids(path) if os.path.lexists(path) else {}
        _write(path, merged := dict(offers) | kept)
    return len(merged) - len(kept)


def _lock(path: Path) -> BaseFileLock:
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(f"{path}.lock", timeout=10)


def _write(path: Path, offers: dict[str, Offer]) -> None:
    _check_size(offers)
    write_atomically(path, _encoded(offers))
    mark, now = _change_mark(path), time.time_ns()  # finer than the file system's own clock
    with suppress(OSError):  # The change is made, and must not be reported as refused.
        mark.touch()
        os.utime(mark, ns=(now, now))


def _encoded(offers: dict[str, Offer]) -> bytes:
    return msgspec.json.encode(_Stored(FORMAT, VERSION, offers)) + b"\n"


def _change_mark(path: Path) -> Path:
    return path.with_name(f".{path.name}.changed")


def _last_change(path: Path) -> int | None:
    try:
        return _change_mark(path).stat().st_mtime_ns
    except OSError:
        return None


def _check_size(offers: Mapping[str, Offer]) -> None:
    if len(offers) > MOST_BIDS:
        raise InputError(f"there can be at most {MOST_BIDS:,} standing bids", "Remove some.")
