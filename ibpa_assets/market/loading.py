"""Opening a market from either kind of file."""

from __future__ import annotations

import zipfile
from os import PathLike
from pathlib import Path

from ibpa_assets.market.file import read_market
from ibpa_assets.market.market import Market


def load_market(path: str | PathLike[str]) -> Market:
    """From a market file in TOML, or from what `Market.save` wrote."""
    is_saved = Path(path).suffix == ".npz" or zipfile.is_zipfile(path)
    return Market.load(path) if is_saved else read_market(path)
