"""The Information-Bundling Position Auction, from auction logs to a deployable plan.

Names load on first use, so that importing the package is quick.
"""

from typing import TYPE_CHECKING

from ibpa_assets.lazy import lazy_names

if TYPE_CHECKING:
    from ibpa_assets.auction import build_plan
    from ibpa_assets.counterfactual import Study, audit, compare
    from ibpa_assets.errors import InputError
    from ibpa_assets.interface.estimating import estimate
    from ibpa_assets.market import read_market
    from ibpa_assets.serving.quotes import quote

__all__ = [
    "InputError",
    "Study",
    "audit",
    "build_plan",
    "compare",
    "estimate",
    "quote",
    "read_market",
]

__getattr__ = lazy_names(
    __name__,
    {
        "auction": ("build_plan",),
        "counterfactual": ("Study", "audit", "compare"),
        "errors": ("InputError",),
        "interface.estimating": ("estimate",),
        "market": ("read_market",),
        "serving.quotes": ("quote",),
    },
)


def __dir__() -> list[str]:
    """So that a notebook completes the names before they are loaded."""
    return sorted({*globals(), *__all__})
