"""The label that starts each of the server's JSON files, and the names in a decision log."""

from __future__ import annotations

from pathlib import Path

import msgspec

from ibpa_assets.errors import InputError
from ibpa_assets.protocol.parsing import decode

# Version 2 only adds fields to requests and outcomes, so one reader takes both.
LOG_FORMAT, LOG_VERSION = "ibpa-decisions", 2


def archived_plan(folder: Path, plan_hash: str) -> Path:
    """Where a decision log keeps its copy of a plan."""
    return folder / "plans" / f"{plan_hash}.ibpa"


class _Label(msgspec.Struct):
    format: str = ""
    version: int = 0


def check_format(body: bytes, name: str, version: int) -> None:
    label = decode(body, msgspec.json.Decoder(_Label))
    if label.format != name or label.version < 1:
        raise InputError(
            f"this is not an {name} file",
            f'Such a file starts with {{"format": "{name}", "version": {version}.',
        )
    if label.version > version:
        raise InputError(
            f"this is version {label.version} of {name}, newer than this program's {version}",
            "Upgrade ibpa.",
        )
