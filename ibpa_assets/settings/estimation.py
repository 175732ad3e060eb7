"""Settings for estimation, and for the evidence on how far to trust it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.rules import RULE_CHOICES, VALUATION_RULES
from ibpa_assets.market.pricing_rules import PRICING_RULES
from ibpa_assets.settings.section import Section

_DEFAULTS = EstimationOptions()

if TYPE_CHECKING:  # a type checker cannot read choices from a table
    RuleName = str
    Pricing = str
    IccRepair = str
    TopBids = str
    Priors = str
    TopPiece = str
else:
    RuleName = Literal[RULE_CHOICES]
    Pricing = Literal[tuple(PRICING_RULES)]
    IccRepair = Literal["prices", "printed"]
    TopBids = Literal["bounds", "values"]
    Priors = Literal["advertiser", "pooled"]
    TopPiece = Literal["fitted", "paper"]


class EstimationSettings(Section):
    """From logs to a market"""

    pricing: Pricing | None = Field(
        _DEFAULTS.pricing,
        description="How the logged auction charged its winners. Unset, as a column of prices paid "
        "shows, or else `gsp`.",
        examples=["first-price"],
    )
    valuation_rule: RuleName = Field(
        _DEFAULTS.valuation_rule,
        description="What a bid says of its value. `auto`: Test the logs and choose. "
        + " ".join(f"`{rule.name}`: {rule.description}" for rule in VALUATION_RULES.values()),
    )
    icc_repair: IccRepair = Field(
        _DEFAULTS.icc_repair,
        description="How bids that are not envy-free are repaired: by weights on the prices, or "
        "on the slot effects as the paper prints it.",
    )
    adjust_slot_effects: bool = Field(
        _DEFAULTS.adjust_slot_effects,
        description="Allow for ads ranking higher when their quality scores are higher, if the "
        "click report bears the logged scores out. The paper does not.",
    )
    top_bids: TopBids = Field(
        _DEFAULTS.top_bids,
        description="An auction's top bid sets no price, so the envy-free rules only bound its "
        "value. `values` believes it, which suits one-slot logs that record it in full.",
    )
    priors: Priors = Field(
        _DEFAULTS.priors,
        description="A scale and a class for each advertiser, or the paper's one prior for all.",
    )
    max_priors: int = Field(
        _DEFAULTS.max_priors,
        ge=1,
        le=24,
        description="The most classes and own fits. Each costs one set of revenue curves.",
    )
    correlation: float | None = Field(
        _DEFAULTS.correlation,
        ge=0,
        le=1,
        description="Gaussian copula correlation of an advertiser's values across segments. "
        "Unset, it is measured where bids stand, and is otherwise 0.",
        examples=[0.5],
    )
    common_factor: float | None = Field(
        _DEFAULTS.common_factor,
        ge=0,
        le=3,
        description="The standard deviation of the log of a factor that multiplies all values in "
        "an auction, beyond its context. Unset, it is measured. 0 takes bidders as independent.",
        examples=[0.5],
    )
    outlier_share: float = Field(
        _DEFAULTS.outlier_share,
        ge=0,
        le=0.1,
        description="This share of the highest values, and any far beyond the rest, count as "
        "high without their size being believed. 0 believes every bid.",
    )
    cap_quantile: float = Field(
        _DEFAULTS.cap_quantile,
        ge=0.5,
        le=1,
        description="Values are capped at this quantile of their distribution. 1 is no cap.",
    )
    top_piece: TopPiece = Field(
        _DEFAULTS.top_piece,
        description="Where the pooled estimate puts values above all that the logs reveal: in a "
        "tail fitted to those below, or evenly up to twice the largest bid as the paper does.",
    )
    sample_bids: int = Field(
        _DEFAULTS.sample_bids,
        ge=1_000,
        description="The market, the bootstrap and the back-test use a random sample of auctions "
        "with about this many bids. Segment shares and the pooled estimate use every bid.",
    )
    bootstrap_replicates: int = Field(
        20,
        ge=2,
        le=10_000,
        description="Times that the market is estimated again for the intervals.",
    )
    backtest_tolerance: float = Field(
        0.1,
        gt=0,
        description="The relative gap between simulated GSP and held-out logs past which the "
        "back-test fails, if noise cannot explain it. Single segments are allowed twice as much.",
    )
