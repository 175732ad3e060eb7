"""The keys of ibpa.toml, and reading them from the file and the command line."""

from ibpa_assets.settings.loading import load_settings
from ibpa_assets.settings.model import Settings

__all__ = ["Settings", "load_settings"]
