"""One advertiser: its values, its quality score, and any limits on what it spends."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ibpa_assets.errors import InputError
from ibpa_assets.market.prior import Prior


@dataclass(frozen=True, eq=False)
class Advertiser:
    """Values are `scale` times a draw from `prior`. `share` is its weight in a population.

    `budget` is the most that it spends per auction of the market, on average, counting the auctions
    that it stays out of. With a `target_roas` (return on spend) it is an autobidder: it buys all
    the value that it can while value won is at least that multiple of spend.
    """

    name: str
    prior: Prior
    scale: float = 1.0
    quality: float = 1.0
    share: float = 1.0
    budget: float | None = None
    target_roas: float | None = None

    def __post_init__(self) -> None:
        for what in ("scale", "quality", "share"):
            if not 0 < getattr(self, what) < math.inf:
                raise InputError(f"advertiser {self.name!r} needs a positive {what}")
        if self.budget is not None and not 0 <= self.budget < math.inf:
            raise InputError(f"advertiser {self.name!r} needs a finite budget of 0 or more")
        if self.target_roas is not None and not 0 < self.target_roas < math.inf:
            raise InputError(f"advertiser {self.name!r} needs a positive target_roas")
