"""What a column of prices paid says of the pricing rule, and of the auction that we replay."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.replay import replay
from ibpa_assets.market.pricing_rules import PRICING_RULES

# A replayed price matches a logged one within 2%, or within the cent that platforms add or round.
_TOLERANCE, _CENT, _MOST_FOR_A_CENT = 0.02, 0.0101, 0.1


class PriceMatch(NamedTuple):
    """The logged prices against those that one pricing rule gives.

    Attributes:
        share: The share of logged prices that the rule reproduces.
        ratio: The sum of the logged prices over the sum of the rule's.
    """

    share: float
    ratio: float


def match_prices(log: AuctionLog, price_paid: np.ndarray) -> dict[str, PriceMatch]:
    """By pricing rule. Empty if no bid has a price.

    Some logs repeat the winner's price on the losers' rows, so a loser's price counts against a
    rule only in an auction where no replayed winner has one.

    Args:
        price_paid: Per click, and NaN or 0 where none is logged. Shape [bids].
    """
    priced = price_paid > 0
    if not priced.any():
        return {}
    matches, auction = {}, log.per_bid(np.arange(len(log)))
    for pricing in PRICING_RULES:
        outcome = replay(log, np.ones(log.slots.max()), pricing)
        won = priced & (outcome.slot > 0)
        other_winners = np.setdiff1d(auction[priced], auction[won])
        logged, replayed = price_paid[won], outcome.price_per_click[won]
        allowed = np.maximum(_TOLERANCE * logged, np.minimum(_CENT, _MOST_FOR_A_CENT * logged))
        share = np.sum(np.abs(logged - replayed) <= allowed) / (len(logged) + len(other_winners))
        ratio = logged.sum() / replayed.sum() if replayed.any() else np.nan
        matches[pricing] = PriceMatch(float(share), float(ratio))
    return matches
