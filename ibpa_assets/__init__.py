"""The Information-Bundling Position Auction, from auction logs to a deployable plan.

Names load on first use, so that importing the package is quick.
"""

from typing import TYPE_CHECKING

from ibpa_assets.core.lazy import lazy_names

if TYPE_CHECKING:
    from ibpa_assets.budgets import budget_outcomes
    from ibpa_assets.counterfactual import Study, compare
    from ibpa_assets.errors import InputError
    from ibpa_assets.incentives.audit import audit
    from ibpa_assets.interface.analysing import analyse
    from ibpa_assets.interface.estimating import estimate
    from ibpa_assets.market import read_market
    from ibpa_assets.robust import build_plan, stress_test
    from ibpa_assets.serving.quotes import quote

__all__ = [
    "InputError",
    "Study",
    "analyse",
    "audit",
    "budget_outcomes",
    "build_plan",
    "compare",
    "estimate",
    "quote",
    "read_market",
    "stress_test",
]

__getattr__ = lazy_names(
    __name__,
    {
        "budgets": ("budget_outcomes",),
        "counterfactual": ("Study", "audit", "compare"),
        "errors": ("InputError",),
        "interface.analysing": ("analyse",),
        "interface.estimating": ("estimate",),
        "market": ("read_market",),
        "robust": ("build_plan", "stress_test"),
        "serving.quotes": ("quote",),
    },
)


def __dir__() -> list[str]:
    """So that a notebook completes the names before they are loaded."""
    return sorted({*globals(), *__all__})
