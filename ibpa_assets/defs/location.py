"""The settings of runs that Dagster launches, which have no command line."""

from __future__ import annotations

import os

from ibpa_assets.settings import Settings, load_settings
from ibpa_assets.warehouse import Home, read_manifest
from ibpa_assets.warehouse.home import find_config


def location_settings() -> Settings:
    """IBPA_CONFIG, ./ibpa.toml or the home's ibpa.toml, whichever comes first.

    Unless that names logs, the settings of the last published run fill in what it leaves out, so
    that "Materialize all" repeats the last `ibpa run` or `ibpa demo`.
    """
    home = Home.find()
    config = find_config()
    if config is None and (home.root / "ibpa.toml").is_file():
        config = home.root / "ibpa.toml"
    settings = load_settings(config, {"home": home.root, "seed": os.environ.get("IBPA_SEED")})
    if settings.bids or settings.inbox or not home.published.exists():
        return settings
    last = read_manifest(home.published)["provenance"].get("settings", {})
    known = {key: value for key, value in last.items() if key in Settings.model_fields}
    # Where the last run computed is no guide to where this one can.
    known.pop("scheduler", None)
    return Settings.model_validate(known | settings.model_dump(exclude_unset=True))
