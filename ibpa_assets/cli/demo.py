"""The demo's logs and settings."""

from __future__ import annotations

from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.settings import Settings
from ibpa_assets.settings.loading import flag_settings
from ibpa_assets.settings.pipeline import PRESETS
from ibpa_assets.synthetic import write_demo
from ibpa_assets.warehouse import Home, read_manifest

SIZES: dict[str, dict[str, Any]] = {
    "tiny": {
        "levels": 10,
        "draws": 256,
        "auctions": 10_000,
        "audit_types": 8,
        "audit_draws": 1000,
        "max_priors": 2,
        "bootstrap_replicates": 2,
    },
    "small": {"audit_types": 64, "audit_draws": 8000},
    "paper": {"auctions": 10_000_000},
}


def demo_settings(size: str, chosen: Settings) -> Settings:
    """Write the logs, and return settings that read them. The user's own choices come first."""
    logs = write_demo(chosen.home / "demo", size, chosen.seed)
    own = SIZES[size] | logs.settings | PRESETS.get(chosen.preset or "", {})
    return flag_settings(own | chosen.model_dump(exclude_unset=True) | {"synthetic": True})


def refuse_real_home(home: Home) -> None:
    if home.published.exists() and not read_manifest(home.published)["provenance"].get("synthetic"):
        cause = "this home holds results from real logs, which the demo would replace"
        raise InputError(cause, "Give the demo its own, as in --home demo-home.", home.root)
