"""Which mechanisms to compare, under which assumptions, and how precisely."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ibpa_assets.auction.gsp import equilibrium_of
from ibpa_assets.auction.mechanisms import (
    BILLINGS,
    GSP_LOGGED,
    MECHANISM_TABLE,
    VCG_FEE,
    mechanisms_where,
    today_name,
)
from ibpa_assets.errors import InputError, require_choice
from ibpa_assets.market import Market, Partition
from ibpa_assets.market.information import require_feasible
from ibpa_assets.market.pricing_rules import EQUILIBRIA
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.robust import Hedge
from ibpa_assets.robust.stressed_markets import require_doubt

MECHANISMS = mechanisms_where(role="default")
_FEWEST_AUCTIONS, _MOST_AUCTIONS = 100, 10**11


@dataclass(frozen=True)
class Study:
    """What to compare, and how.

    Attributes:
        curves: How revenue curves are fitted.
        auctions: How many auctions to simulate.
        equilibrium: How GSP's bidders play: "highest", "lowest" or "truthful". None follows the
            market, and is "highest" for a GSP market that does not say.
        mechanisms: Names from the table of mechanisms. Today's auction is added to them.
        billing: "proportional" or "flat". None is each rule's own default.
        utility_floor: The least advertiser welfare per auction that the IBPA rules must leave.
        information: What the publisher tells apart, as a partition or a tuple of attributes. By
            default it sees everything. "FD" mechanisms disclose all of it, and "ND" none.
        disclosure: What IBPA and the "PD" mechanisms tell bidders. By default, nothing.
        doubt: Widens (above 1) or narrows the errors that `IBPA-robust` allows for.
        hedge: The hedge of `IBPA-robust`, if it is not to be searched for.
        adds_robust: Whether `IBPA-robust` joins the default mechanisms for a market from logs.
    """

    curves: CurveSettings = field(default_factory=CurveSettings)
    auctions: int = 1_000_000
    equilibrium: str | None = None
    mechanisms: tuple[str, ...] = MECHANISMS
    billing: str | None = None
    utility_floor: float | None = None
    information: Partition | tuple[str, ...] | None = None
    disclosure: Partition | tuple[str, ...] = ()
    doubt: float = 1.0
    hedge: Hedge | None = None
    adds_robust: bool = True

    def __post_init__(self) -> None:
        if self.equilibrium is not None:
            require_choice("equilibrium", self.equilibrium, EQUILIBRIA)
        require_choice("billing", self.billing or BILLINGS[0], BILLINGS)
        for name in self.mechanisms:
            require_choice("mechanism", name, MECHANISM_TABLE)
        if not _FEWEST_AUCTIONS <= self.auctions <= _MOST_AUCTIONS:
            cause = f"{self.auctions:,} auctions cannot be simulated"
            raise InputError(cause, f"Use from {_FEWEST_AUCTIONS} to {_MOST_AUCTIONS:,}.")
        require_doubt(self.doubt)
        if not 0 <= (self.utility_floor or 0) < math.inf:
            raise InputError("the utility floor must be finite and not negative")

    @classmethod
    def coarse(cls) -> Study:
        """Quick settings for bootstraps and sweeps. They leave out `VCG-fee`, which is slow."""
        names = tuple(name for name in MECHANISMS if name != VCG_FEE)
        return cls(CurveSettings.coarse(), 100_000, mechanisms=names, adds_robust=False)

    def equilibrium_in(self, market: Market) -> str:
        """How GSP's bidders play: as the study says, or else as the market does."""
        return equilibrium_of(market, self.equilibrium)

    def partitions(self, market: Market) -> tuple[Partition, Partition]:
        """The information and the disclosure, if they are feasible together."""
        segments = market.segments

        def as_partition(given: Partition | tuple[str, ...]) -> Partition:
            return given if isinstance(given, Partition) else segments.partition(given)

        information = segments.full if self.information is None else as_partition(self.information)
        disclosure = as_partition(self.disclosure)
        require_feasible(segments, information, disclosure)
        return information, disclosure

    def needs_one_plan(self, market: Market) -> bool:
        """Whether IBPA tells every segment apart and discloses nothing."""
        information, disclosure = self.partitions(market)
        return len(information) == len(market.segments) and len(disclosure) == 1

    def mechanism_names(self, market: Market) -> list[str]:
        """Those asked for, with today's auction, the robust plan and partial disclosure as apply.

        A request for a logged auction is for the market's own, under the name of its pricing.
        `VCG-fee` drops out of the default ones unless there is full information and no disclosure.
        """
        logged, today = mechanisms_where(role="today"), today_name(market)
        if today in logged:
            names = [today, *(name for name in self.mechanisms if name not in logged)]
        else:
            names = [GSP_LOGGED if name in logged else name for name in self.mechanisms]
        is_default = self.adds_robust and self.mechanisms == MECHANISMS
        if is_default and market.is_estimated and self.needs_one_plan(market):
            names += mechanisms_where(role="logs")
        if set(MECHANISMS) <= set(self.mechanisms) and not self.needs_one_plan(market):
            names = [name for name in names if name != VCG_FEE]
        _, disclosure = self.partitions(market)
        if len(disclosure) > 1:
            names += mechanisms_where(role="partial")
        return list(dict.fromkeys(names))
