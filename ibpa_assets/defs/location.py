"""The settings of runs that Dagster launches, which have no command line."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.settings import Settings, load_settings
from ibpa_assets.settings.loading import changed, chosen_values
from ibpa_assets.warehouse import Home, read_manifest
from ibpa_assets.warehouse.home import find_config


def location_settings() -> Settings:
    """IBPA_CONFIG, ./ibpa.toml or the home's ibpa.toml, whichever comes first.

    Unless that names logs, the settings of the last published run fill in what it leaves out, so
    that "Materialize all" repeats the last `ibpa run` or `ibpa demo`.
    """
    home = Home.find()
    overrides = {"home": home.root, "seed": os.environ.get("IBPA_SEED")}
    return with_last_run(load_settings(_config_of(home), overrides))


def launched_settings(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """With the launchpad's changes, whose paths start where those of the settings file do."""
    config = _config_of(Home(settings.home))
    return changed(settings, changes, config.parent if config else settings.home.parent)


def with_last_run(settings: Settings) -> Settings:
    """Unless `settings` name logs, those of the last published run fill in the rest."""
    home = Home(settings.home)
    if settings.bids or settings.inbox or settings.decisions or not home.published.exists():
        return settings
    last = read_manifest(home.published)["provenance"].get("settings", {})
    known = {key: value for key, value in last.items() if key in Settings.model_fields}
    # Where the last run computed is no guide to where this one can.
    known.pop("scheduler", None)
    known.pop("decision_only", None)  # so that materializing an asset adds what that run left out
    return Settings.model_validate(known | chosen_values(settings))


def fallback_settings() -> Settings:
    """What shapes the graph while the settings cannot be read. Runs fail until they can."""
    home = Home(Path("ibpa-home"))
    with suppress(InputError):
        home = Home.find()
    with suppress(InputError, ValueError):
        return with_last_run(Settings(home=home.root))  # type: ignore[call-arg]
    return Settings(home=home.root)  # type: ignore[call-arg]


def _config_of(home: Home) -> Path | None:
    in_home = home.root / "ibpa.toml"
    return find_config() or (in_home if in_home.is_file() else None)
