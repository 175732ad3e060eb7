"""The assets from the loaded logs to a market."""

from ibpa_assets.defs.estimation.behaviour import bidding_behaviour
from ibpa_assets.defs.estimation.clicks import quality_scores, slot_effects
from ibpa_assets.defs.estimation.market import market
from ibpa_assets.defs.estimation.summaries import (
    bid_summary,
    bidder_counts,
    segment_probabilities,
    slot_counts,
)
from ibpa_assets.defs.estimation.values import valuation_distributions, value_bounds

__all__ = [
    "bid_summary",
    "bidder_counts",
    "bidding_behaviour",
    "market",
    "quality_scores",
    "segment_probabilities",
    "slot_counts",
    "slot_effects",
    "valuation_distributions",
    "value_bounds",
]
