"""The scenarios of `budget_outcomes`. This module holds names only, and is quick to import."""

from __future__ import annotations

GIVEN, UNCAPPED = "given", "none capped"
CAPPED_SHARES, AUTOBIDDING_SHARE = (0.25, 0.6, 1.0), 0.6
# Today's auction with its reserves removed, which turns any gain into clicks for advertisers.
NO_RESERVES = "no reserves"


def capped_scenario(share: float) -> str:
    return "all capped" if share == 1 else f"{100 * share:g}% capped"


def is_capped_share(scenario: str) -> bool:
    return scenario.endswith(" capped")


def autobidding_scenario(share: float) -> str:
    return f"{100 * share:g}% on return targets"


def is_autobidding(scenario: str) -> bool:
    return scenario.endswith(" on return targets")


def stressed_scenario(name: str) -> str:
    """The given budgets, in a market that differs from the estimate."""
    return f"{GIVEN}, {name}"


def has_given_budgets(scenario: str) -> bool:
    return scenario.partition(",")[0] == GIVEN
