"""The choices that estimation leaves to its user."""

from __future__ import annotations

from dataclasses import dataclass, field

from ibpa_assets.errors import require_choice
from ibpa_assets.estimation.rules import AUTO, RULE_CHOICES
from ibpa_assets.market.pricing_rules import PRICING_RULES


@dataclass(frozen=True)
class EstimationOptions:
    """Each field means what the key of the same name means in ibpa.toml, and gives its default."""

    valuation_rule: str = AUTO
    pricing: str | None = None
    icc_repair: str = "prices"
    adjust_slot_effects: bool = True
    top_bids: str = "bounds"
    priors: str = "advertiser"
    max_priors: int = 12
    correlation: float | None = None
    outlier_share: float = 0.001
    cap_quantile: float = 0.9999
    top_piece: str = "fitted"
    sample_bids: int = 1_000_000
    common_factor: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("valuation rule", self.valuation_rule, RULE_CHOICES)
        if self.pricing is not None:
            require_choice("pricing", self.pricing, PRICING_RULES)
