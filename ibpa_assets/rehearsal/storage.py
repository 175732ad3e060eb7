"""Logged auctions in a file, with their market. A run publishes it as `auctions.npz`."""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ibpa_assets.core.archive import Format, nest, unnest
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.market.market import pack_market, unpack_market
from ibpa_assets.rehearsal.auctions import AfterLaunch, BeforeLaunch, LoggedAuctions
from ibpa_assets.rehearsal.shading import Shading
from ibpa_assets.rehearsal.vectors import StandingHistory

# The names of fields are those of arrays in the file, so renaming one needs a new version. Bids
# hardly compress, and trying would take longer than the rehearsal.
_FORMAT = Format("sample of logged auctions", 1, compressed=False)
_KINDS = {"before launch": BeforeLaunch, "after launch": AfterLaunch}
_TABLES = {"log": AuctionLog, "history": StandingHistory, "shading": Shading}


def save_auctions(logged: LoggedAuctions, path: str | PathLike[str]) -> None:
    market, arrays = pack_market(logged.market)
    arrays, facts = nest("market", arrays), {}
    for field in fields(logged):
        value = getattr(logged, field.name)
        if isinstance(value, np.ndarray):
            arrays[field.name] = value
        elif field.name in _TABLES:
            arrays |= nest(field.name, vars(value) if is_dataclass(value) else value._asdict())
        elif field.name != "market":
            facts[field.name] = value
    kind = next(name for name, each in _KINDS.items() if isinstance(logged, each))
    _FORMAT.write(path, {"kind": kind, "market": market, "facts": facts}, arrays)


def load_auctions(path: str | PathLike[str]) -> LoggedAuctions:
    header, arrays = _FORMAT.read(path)
    parts: dict[str, Any] = {name: array for name, array in arrays.items() if "/" not in name}
    for name, table in _TABLES.items():
        if columns := unnest(name, arrays):
            parts[name] = table(**columns)
    market = unpack_market(header["market"], unnest("market", arrays))
    return _KINDS[header["kind"]](market=market, **parts, **header["facts"])


def load_before_launch(path: Path) -> BeforeLaunch | None:
    """None if there is no such file, or its auctions are from decision logs."""
    logged = load_auctions(path) if path.exists() else None
    return logged if isinstance(logged, BeforeLaunch) else None
