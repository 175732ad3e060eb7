"""What a release says of itself. Reading that needs no database, so the server can."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ibpa_assets.errors import InputError

MANIFEST = "manifest.json"
REPUBLISH = "Run again to publish it afresh."


def read_manifest(release: Path) -> dict[str, Any]:
    """When a release was published, the SHA-256 of its `files`, and its `provenance`."""
    try:
        manifest = json.loads((release / MANIFEST).read_bytes())
        return {key: manifest[key] for key in ("published_at", "files", "provenance")}
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError("the file is damaged", REPUBLISH, release / MANIFEST) from None


def caution_on(plan: Path) -> str | None:
    """Why a published plan is not fit to deploy, if the run that wrote it said so."""
    try:
        cautions = read_manifest(plan.resolve().parent)["provenance"]["cautions"]
        return cautions[plan.resolve().name]
    except (InputError, KeyError, TypeError):  # a copy, or a plan of an earlier release
        return None
