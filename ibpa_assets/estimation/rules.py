"""The valuation rules: the ways to read a bidder's value from its bid.

Settings, help texts, the sensitivity table and the report all read this table, so it imports
nothing heavy. `valuation.ValueReader` carries each rule out.
"""

from __future__ import annotations

from typing import NamedTuple


class ValuationRule(NamedTuple):
    """`equilibrium` is how the rule takes today's bidders to play, as `Market.equilibrium`."""

    name: str
    description: str
    equilibrium: str


VALUATION_RULES = {
    rule.name: rule
    for rule in (
        ValuationRule(
            "intervals",
            "The paper's: a winner's value lies between two incremental costs per click.",
            "highest",
        ),
        ValuationRule(
            "lowest", "The value that the lowest envy-free equilibrium implies.", "lowest"
        ),
        ValuationRule(
            "highest", "The value that the highest envy-free equilibrium implies.", "highest"
        ),
    )
}
