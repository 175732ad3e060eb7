"""Segments, priors and advertisers: the seam between estimation and mechanism design."""

from ibpa_assets.market.advertiser import Advertiser
from ibpa_assets.market.distribution import Counts, Distribution
from ibpa_assets.market.file import read_market
from ibpa_assets.market.market import Market
from ibpa_assets.market.prior import Prior
from ibpa_assets.market.segments import Partition, Segments

__all__ = [
    "Advertiser",
    "Counts",
    "Distribution",
    "Market",
    "Partition",
    "Prior",
    "Segments",
    "read_market",
]
