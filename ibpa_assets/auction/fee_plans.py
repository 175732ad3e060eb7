"""Plans under the rule `vcg-fee`, and the fee and reserve that earn a market the most."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ibpa_assets.auction.entry_fee import FeeRule
from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.auction.plan import Plan
from ibpa_assets.auction.plan_parts import best_earning, for_contexts, listing
from ibpa_assets.market import Market

# However well the level is known, the rivals' bids may overrule it by about this much.
_LEAST_LEVEL_SPREAD = 0.35
_TRIAL_BIDS = 60_000


class FeeTerms(NamedTuple):
    """`share` is of an advertiser's expected surplus, and `reserve` of its expected value."""

    share: float
    reserve: float


USUAL_TERMS = (
    *(FeeTerms(0.0, reserve) for reserve in (0.0, 0.5, 0.65, 0.8, 1.0)),
    *(FeeTerms(share, 0.65) for share in (0.15, 0.3)),
    *(FeeTerms(share, 0.5) for share in (0.25, 0.4, 0.55)),
    *(FeeTerms(share, 0.3) for share in (0.4, 0.55, 0.7)),
)


def fee_plans(market: Market, terms: list[FeeTerms], billing: str | None = None) -> list[Plan]:
    """One for each of the `terms`. They share their tables."""
    billing, spread = (
        billing or "proportional",
        math.hypot(_LEAST_LEVEL_SPREAD, market.unknown_level),
    )
    engine = replace(FeeRule.of(market, 0.0, 0.0, spread), proportional=billing == "proportional")
    plans = [
        Plan(
            "vcg-fee",
            billing,
            *listing(market),
            replace(engine, **each._asdict()),
            mechanism=VCG_FEE,
        )
        for each in terms
    ]
    return [for_contexts(plan, market) for plan in plans]


def best_fee_plan(market: Market, billing: str | None = None, seed: int = 0) -> Plan:
    """Of the `USUAL_TERMS`, those that earn most in the market as it is believed to be."""
    auctions = math.ceil(_TRIAL_BIDS / market.bidder_counts.mean)
    return best_earning(market, fee_plans(market, list(USUAL_TERMS), billing), auctions, seed)
