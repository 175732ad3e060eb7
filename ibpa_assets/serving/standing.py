"""The file of standing bids, which several servers may share."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

import msgspec
from filelock import FileLock

from ibpa_assets.core.files import read_json_bytes, write_atomically
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.bids import check_form
from ibpa_assets.protocol.formats import check_format
from ibpa_assets.protocol.messages import MOST_BIDS, Name, Offer
from ibpa_assets.protocol.parsing import decode, refuse_repeated_keys

FORMAT, VERSION = "ibpa-standing-bids", 1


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


def change_standing_bid(path: Path, name: str, offer: Offer | None) -> bool:
    """Store one advertiser's offer, or remove it. Returns whether it had one before."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path}.lock", timeout=10):
        try:
            offers = read_standing_bids(path) if os.path.lexists(path) else {}
        except InputError as error:
            # Not the caller's fault, and writing over the file would lose everyone else's bids.
            raise OSError(str(error)) from None
        had_one = offers.pop(name, None) is not None
        if offer is not None:
            offers[name] = offer
        if had_one or offer is not None:
            _write(path, offers)
    return had_one


def add_standing_bids(path: Path, offers: Mapping[str, Offer]) -> int:
    """Store the offers of those advertisers that have none. Returns how many that is."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path}.lock", timeout=10):
        kept = read_standing_bids(path) if os.path.lexists(path) else {}
        _write(path, merged := dict(offers) | kept)
    return len(merged) - len(kept)


def _write(path: Path, offers: dict[str, Offer]) -> None:
    _check_size(offers)
    write_atomically(path, msgspec.json.encode(_Stored(FORMAT, VERSION, offers)) + b"\n")


def _check_size(offers: Mapping[str, Offer]) -> None:
    if len(offers) > MOST_BIDS:
        raise InputError(f"there can be at most {MOST_BIDS:,} standing bids", "Remove some.")
