"""The `ibpa` command. Command modules import heavy libraries inside their functions."""

from ibpa_assets.cli.app import main

__all__ = ["main"]
