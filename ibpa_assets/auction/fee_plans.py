"""Plans under the rule `vcg-fee`, and the fee and reserve that earn a market the most."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ibpa_assets.auction.entry_fee import FeeRule
from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.auction.plan import Plan
from ibpa_assets.auction.plan_parts import best_earning, for_contexts, listing
from ibpa_assets.market import Market

# However well the level is known, the rivals' bids may overrule it by about this much. Less
# earns a point more as estimated, and loses to plain VCG where values have halved.
_LEAST_LEVEL_SPREAD = 0.6
_TRIAL_BIDS = 60_000


class FeeTerms(NamedTuple):
    """`share` is of an advertiser's expected surplus, and `reserve` of its expected value."""

    share: float
    reserve: float


PLAIN_VCG = FeeTerms(0.0, 0.0)
# From the mildest up. The surer an advertiser's surplus, the more a fee replaces the reserve.
USUAL_TERMS = (
    PLAIN_VCG,
    *(FeeTerms(0.0, reserve) for reserve in (0.5, 0.65, 0.8)),
    FeeTerms(0.15, 0.65),
    FeeTerms(0.3, 0.5),
    FeeTerms(0.45, 0.4),
    FeeTerms(0.6, 0.3),
    FeeTerms(0.75, 0.2),
)


def fee_plans(
    market: Market, terms: Sequence[FeeTerms], billing: str | None = None, newcomer: float = 1.0
) -> list[Plan]:
    """One for each of the `terms`. They share their tables.

    A newcomer's fee and reserve are set for values `newcomer` times its own. What its bid says of
    the level stays unbiased.
    """
    billing = billing or "proportional"
    spread = math.hypot(_LEAST_LEVEL_SPREAD, market.unknown_level)
    engine = replace(FeeRule.of(market, 0.0, 0.0, spread), proportional=billing == "proportional")
    scales = market.scales.copy()
    scales[len(market.advertisers) :] *= newcomer
    engine = replace(engine, table=engine.table._replace(scales=scales))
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


def best_terms(market: Market, seed: int = 0) -> FeeTerms:
    """Of the `USUAL_TERMS`, those that earn most in the market as it is believed to be."""
    plans = fee_plans(market, USUAL_TERMS)
    auctions = math.ceil(_TRIAL_BIDS / max(market.bidder_counts.mean, 1))
    return USUAL_TERMS[plans.index(best_earning(market, plans, auctions, seed))]


def best_fee_plan(market: Market, billing: str | None = None, seed: int = 0) -> Plan:
    return fee_plans(market, [best_terms(market, seed)], billing)[0]
