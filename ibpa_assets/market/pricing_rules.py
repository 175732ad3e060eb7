"""The pricing rules of today's auctions, and the ways in which bidders may play them.

Settings, the command line, the simulator and the report all read these tables. The module imports
nothing slow.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from ibpa_assets.errors import InputError, require_choice


class Payment(IntEnum):
    """What a winner pays, in terms of true scores. `auction.gsp_payments` has the formulas."""

    THRESHOLD = 0
    HIGHEST_ENVY_FREE = 1
    NEXT_SCORE = 2
    OWN_SCORE = 3


class PricingRule(NamedTuple):
    """How an auction that ranks by quality times bid charges its winners."""

    title: str  # as it reads inside a sentence
    logged_name: str  # the name of today's auction among the mechanisms
    default_equilibrium: str
    payments: Mapping[str, Payment]  # for each equilibrium that the rule has


EQUILIBRIA = {
    "highest": "bidders know each other's bids, and play the envy-free equilibrium that pays most",
    "lowest": "bidders play the envy-free equilibrium that pays least, or a Bayes-Nash equilibrium",
    "truthful": "every bidder bids its value",
}

PRICING_RULES = {
    "gsp": PricingRule(
        title="GSP",
        logged_name="GSP-logged",
        default_equilibrium="highest",
        payments={
            "highest": Payment.HIGHEST_ENVY_FREE,
            "lowest": Payment.THRESHOLD,
            "truthful": Payment.NEXT_SCORE,
        },
    ),
    # By revenue equivalence, Bayes-Nash bidders pay the threshold payments on average.
    "first-price": PricingRule(
        title="first price",
        logged_name="FP-logged",
        default_equilibrium="lowest",
        payments={"lowest": Payment.THRESHOLD, "truthful": Payment.OWN_SCORE},
    ),
}


def pricing_rule(pricing: str) -> PricingRule:
    require_choice("pricing", pricing, PRICING_RULES)
    return PRICING_RULES[pricing]


def payment_of(pricing: str, equilibrium: str) -> Payment:
    """What winners pay when bidders play `equilibrium` under `pricing`, if they can."""
    rule = pricing_rule(pricing)
    require_choice("equilibrium", equilibrium, EQUILIBRIA)
    if equilibrium not in rule.payments:
        choices = " or ".join(f"{name!r} ({EQUILIBRIA[name]})" for name in rule.payments)
        raise InputError(f"{rule.title} has no {equilibrium!r} equilibrium", f"Use {choices}.")
    return rule.payments[equilibrium]
