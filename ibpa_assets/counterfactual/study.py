"""Which mechanisms to compare, under which assumptions, and how precisely."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ibpa_assets.auction.building import BILLINGS
from ibpa_assets.auction.gsp import EQUILIBRIA
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Partition
from ibpa_assets.market.information import require_feasible
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.pricing.settings import require_choice

MECHANISMS = ("GSP-FD", "GSP-ND", "GSP-tuned", "OPT-SB-FD", "OPT-SB-ND", "IBPA", "IBPA-matched")
RULE_OF = {"IBPA": "published", "IBPA-matched": "matched", "IBPA-resampled": "resampled"}
LOGGED = "GSP-logged"
PARTIAL = ("GSP-PD", "OPT-SB-PD")


@dataclass(frozen=True)
class Study:
    """`information` is what the publisher tells apart, and `disclosure` what it tells bidders.

    Each is a partition or a tuple of attributes. By default it sees everything and IBPA discloses
    nothing. "FD" mechanisms disclose all the information, "ND" none, and "PD" the `disclosure`.
    `utility_floor` is the least advertiser welfare per auction that the IBPA rules must leave.
    """

    curves: CurveSettings = field(default_factory=CurveSettings)
    auctions: int = 1_000_000
    equilibrium: str = "highest"
    mechanisms: tuple[str, ...] = MECHANISMS
    billing: str | None = None
    utility_floor: float | None = None
    information: Partition | tuple[str, ...] | None = None
    disclosure: Partition | tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_choice("equilibrium", self.equilibrium, EQUILIBRIA)
        require_choice("billing", self.billing or BILLINGS[0], BILLINGS)
        for name in self.mechanisms:
            require_choice("mechanism", name, (*MECHANISMS, "IBPA-resampled", LOGGED, *PARTIAL))
        if not 100 <= self.auctions <= 10**11:
            cause = f"{self.auctions:,} auctions cannot be simulated"
            raise InputError(cause, "Use from 100 to 100,000,000,000.")
        if not 0 <= (self.utility_floor or 0) < math.inf:
            raise InputError("the utility floor must be finite and not negative")

    @classmethod
    def coarse(cls) -> Study:
        """Quick settings for bootstraps and sweeps."""
        return cls(CurveSettings.coarse(), 100_000)

    def partitions(self, market: Market) -> tuple[Partition, Partition]:
        """The information and the disclosure, if they are feasible together."""
        segments = market.segments
        information, disclosure = (
            given if isinstance(given, Partition) else segments.partition(given)
            for given in (
                segments.full if self.information is None else self.information,
                self.disclosure,
            )
        )
        require_feasible(segments, information, disclosure)
        return information, disclosure

    def mechanism_names(self, market: Market) -> list[str]:
        """Those asked for, with today's auction and partial disclosure where they apply."""
        logged = (LOGGED,) if market.reserves else ()
        partial = PARTIAL if len(self.partitions(market)[1]) > 1 else ()
        return list(dict.fromkeys((*logged, *self.mechanisms, *partial)))
