"""The names of the budget cases, which fill the column `scenario` of `budget_outcomes`.

This module holds names only, and is quick to import.
"""

from __future__ import annotations

GIVEN, UNCAPPED = "given", "none capped"
CAPPED_SHARES, AUTOBIDDING_SHARE = (0.25, 0.6, 1.0), 0.6
# Today's auction with its reserves removed, which turns any gain into clicks for advertisers.
NO_RESERVES = "no reserves"


def capped_case(share: float) -> str:
    return "all capped" if share == 1 else f"{100 * share:g}% capped"


def is_capped_share(budget_case: str) -> bool:
    return budget_case.endswith(" capped")


def autobidding_case(share: float) -> str:
    return f"{100 * share:g}% on return targets"


def is_autobidding(budget_case: str) -> bool:
    return budget_case.endswith(" on return targets")


def stressed_case(name: str) -> str:
    """The given budgets, in a market that differs from the estimate."""
    return f"{GIVEN}, {name}"


def has_given_budgets(budget_case: str) -> bool:
    return budget_case.partition(",")[0] == GIVEN
