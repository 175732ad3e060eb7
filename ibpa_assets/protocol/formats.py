"""The label that starts each of the server's JSON files, and the names in a decision log."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal

import msgspec

from ibpa_assets.errors import InputError
from ibpa_assets.protocol.messages import Offer
from ibpa_assets.protocol.parsing import decode

# Version 2 only adds fields, so one reader takes both.
LOG_FORMAT, LOG_VERSION = "ibpa-decisions", 2

Hash = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]+$")]


def archived_plan(folder: Path, plan_hash: str) -> Path:
    """Where a decision log keeps its copy of a plan."""
    return folder / "plans" / f"{plan_hash}.ibpa"


def archived_pilot(folder: Path, pilot_id: str) -> Path:
    return folder / "pilots" / f"{pilot_id}.json"


class Fallback(msgspec.Struct, frozen=True):
    """Today's auction for a segment that no plan has: its pricing, and its reserve per click."""

    pricing: Literal["gsp", "first-price"] = "gsp"
    reserve: Annotated[float, msgspec.Meta(ge=0)] = 0.0


class InForce(msgspec.Struct, kw_only=True, omit_defaults=True):
    """The line of a decision log that holds for the decisions below it.

    Attributes:
        standing_bids: The changes since the line before, in which None removes a bid.
        control, pilot: The control plan's hash and the pilot's id.
        stage: "shadow" where today's auction decides beside a shadow plan, or else that of a pilot.
    """

    plan: Hash | None = None
    standing_bids: dict[str, Offer | None] | None = None
    control: Hash | None = None
    pilot: Hash | None = None
    shadow: Hash | None = None
    stage: Literal["shadow", "pilot", "holdout", "stopped"] | None = None
    lenient: Fallback | None = None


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
