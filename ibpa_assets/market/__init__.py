"""Segments, priors and advertisers: the seam between estimation and mechanism design.

Names load on first use, so that the command line reads `pricing_rules` without NumPy.
"""

from typing import TYPE_CHECKING

from ibpa_assets.core.lazy import lazy_names

if TYPE_CHECKING:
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

__getattr__ = lazy_names(
    __name__,
    {
        "advertiser": ("Advertiser",),
        "distribution": ("Counts", "Distribution"),
        "file": ("read_market",),
        "market": ("Market",),
        "prior": ("Prior",),
        "segments": ("Partition", "Segments"),
    },
)
