"""The valuation rules: the ways to read a bidder's value from its bid.

Settings, help texts, the sensitivity table and the report all read this table, so it imports
nothing heavy. `valuation.ValueReader` carries each rule out, and `behaviour` chooses among them.
"""

from __future__ import annotations

from typing import NamedTuple

AUTO = "auto"  # not a rule, but the request to test the logs and choose one
BEST_RESPONSE, BIDS = "best-response", "bids"
INTERVALS, LOWEST, HIGHEST = "intervals", "lowest", "highest"


class ValuationRule(NamedTuple):
    """One way to read bids.

    Attributes:
        equilibrium: How the rule takes today's bidders to play, as `Market.equilibrium`.
        envy_free: Whether it assumes that GSP's bidders see each other's bids. Rules that agree on
            this explain the same logs equally well, so the sensitivity table compares them.
        opposite: The rule at the other end of that doubt, which the robust plan allows for.
    """

    name: str
    description: str
    equilibrium: str
    envy_free: bool
    opposite: str


_RULES = (
    ValuationRule(
        BEST_RESPONSE,
        "Each bid is taken as the best answer to the distribution of rivals' bids.",
        equilibrium="lowest",
        envy_free=False,
        opposite=BIDS,
    ),
    ValuationRule(
        BIDS,
        "Each bid is taken as its bidder's value.",
        equilibrium="truthful",
        envy_free=False,
        opposite=BEST_RESPONSE,
    ),
    ValuationRule(
        INTERVALS,
        "As in the paper, a winner's value lies between two incremental costs per click.",
        equilibrium="highest",
        envy_free=True,
        opposite=HIGHEST,
    ),
    ValuationRule(
        LOWEST,
        "Bidders are taken to play GSP's lowest envy-free equilibrium.",
        equilibrium="lowest",
        envy_free=True,
        opposite=HIGHEST,
    ),
    ValuationRule(
        HIGHEST,
        "Bidders are taken to play GSP's highest envy-free equilibrium.",
        equilibrium="highest",
        envy_free=True,
        opposite=LOWEST,
    ),
)
VALUATION_RULES = {rule.name: rule for rule in _RULES}
RULE_CHOICES = (AUTO, *VALUATION_RULES)
