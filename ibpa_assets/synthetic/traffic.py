"""How many synthetic auctions to draw, and how their bidders behave."""

from __future__ import annotations

from dataclasses import dataclass

from ibpa_assets.errors import InputError, require_choice
from ibpa_assets.market.pricing_rules import PRICING_RULES

ENVY_FREE = ("lowest", "mixed", "highest")
SEALED = ("bayes-nash", "truthful")


@dataclass(frozen=True, eq=False)
class Traffic:
    """How logs are drawn from a market.

    Attributes:
        auctions: How many are logged, spread evenly over `days` (0 leaves them undated).
        equilibrium: Bidders who see their rivals' bids play the `lowest`, `mixed` or `highest`
            envy-free equilibrium of GSP. Others play `bayes-nash`, or are `truthful`.
        impressions: Page views in the click report for each logged auction, as when the bid log
            is a sample of all traffic.
        distinct: Whether no advertiser is drawn twice for an auction. Such bids swap auctions, so
            that every advertiser keeps its share. Otherwise they read as several ads.
        pricing: `gsp` or `first-price`.
        standing: The share of advertisers that draw their values once and keep them.
        naive: The share of advertisers that bid their values whatever the equilibrium.
        noise: The standard deviation of a fresh error in the logarithm of each bid.
    """

    auctions: int
    equilibrium: str = "highest"
    days: int = 59
    impressions: float = 2000.0
    clicks_by_segment: bool = False
    distinct: bool = True
    pricing: str = "gsp"
    standing: float = 0.0
    naive: float = 0.0
    noise: float = 0.0

    def __post_init__(self) -> None:
        require_choice("equilibrium", self.equilibrium, (*ENVY_FREE, *SEALED))
        require_choice("pricing", self.pricing, PRICING_RULES)
        if self.pricing != "gsp" and self.equilibrium in ENVY_FREE:
            raise InputError("only GSP has envy-free equilibria", "Use bayes-nash or truthful.")
