"""Settings for estimation, and for the evidence on how far to trust it."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ibpa_assets.settings.section import Section


class EstimationSettings(Section):
    """From logs to a market"""

    valuation_rule: Literal["intervals", "lowest", "highest"] = Field(
        "intervals",
        description="What a winner's bid says of its value: the paper's intervals, or the value "
        "implied by the lowest or the highest envy-free equilibrium.",
    )
    icc_repair: Literal["prices", "printed"] = Field(
        "prices",
        description="How bids that are not envy-free are repaired: by weights on the prices, or "
        "on the slot effects as the paper prints it.",
    )
    adjust_slot_effects: bool = Field(
        True,
        description="Allow for ads ranking higher when their quality scores are higher, if the "
        "click report bears the logged scores out. The paper does not.",
    )
    top_bids: Literal["bounds", "values"] = Field(
        "bounds",
        description="An auction's top bid sets no price, so its value is only bounded. `values` "
        "believes it, which suits one-slot second-price logs that record it in full.",
    )
    priors: Literal["advertiser", "pooled"] = Field(
        "advertiser",
        description="A scale and a class for each advertiser, or the paper's one prior for all.",
    )
    max_priors: int = Field(
        12,
        ge=1,
        le=24,
        description="The most classes and own fits. Each costs one set of revenue curves.",
    )
    correlation: float = Field(
        0.0,
        ge=0,
        le=1,
        description="Gaussian copula correlation of an advertiser's values across segments. Logs "
        "cannot reveal it.",
    )
    outlier_share: float = Field(
        0.001,
        ge=0,
        le=0.1,
        description="This share of the highest values, and any far beyond the rest, count as "
        "high without their size being believed. 0 believes every bid.",
    )
    cap_quantile: float = Field(
        0.9999,
        ge=0.5,
        le=1,
        description="Values are capped at this quantile of their distribution. 1 is no cap.",
    )
    top_piece: Literal["fitted", "paper"] = Field(
        "fitted",
        description="Where the pooled estimate puts values above all that the logs reveal: in a "
        "tail fitted to those below, or evenly up to twice the largest bid as the paper does.",
    )
    sample_bids: int = Field(
        1_000_000,
        ge=1_000,
        description="The market, the bootstrap and the back-test use a random sample of auctions "
        "with about this many bids. Segment shares and the pooled estimate use every bid.",
    )
    bootstrap_replicates: int = Field(
        20,
        ge=2,
        le=10_000,
        description="Times that estimation and curve fitting are repeated for the intervals.",
    )
    backtest_tolerance: float = Field(
        0.1,
        gt=0,
        description="The relative gap between simulated GSP and held-out logs past which the "
        "back-test fails, if noise cannot explain it. Single segments are allowed twice as much.",
    )
