"""Where audience is scarce: what one more impression of each segment would earn."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ibpa_assets.auction import needed_curves
from ibpa_assets.auction.interim_allocation import best_ladders, offers
from ibpa_assets.market import Market
from ibpa_assets.pricing import RevenueCurve


def clearing_prices(market: Market, curves: Mapping[str, RevenueCurve]) -> list[dict[str, Any]]:
    """For each segment, the multiplier on its cap in the matched plan's menus.

    `clearing_price` is per impression in the top slot, averaged over levels by the inventory that
    each is offered. `relative_price` is against the mean over segments, and `sold_share` is how
    much of the segment's offered inventory is bought.
    """
    fitted, segments = [curves[key] for key in needed_curves(market, "matched")], market.segments
    utility_weight = fitted[0].settings.utility_weight
    ladders = best_ladders(market, [curve.nested for curve in fitted], utility_weight)
    prices, sold, offered = np.zeros(len(segments)), np.zeros(len(segments)), 1e-300
    for offer in offers(market, ladders, utility_weight):
        ladder, chances = offer.ladder, offer.chances
        prices += offer.weight * (chances * ladder.q) @ ladder.clearing_prices
        sold += chances @ ladder.served
        offered += chances @ ladder.q
    mean = segments.probabilities @ prices
    return [
        {
            "segment": name,
            "clearing_price": float(prices[t] / offered),
            "relative_price": float(prices[t] / mean) if mean > 0 else None,
            "sold_share": float(sold[t] / offered),
        }
        for t, name in enumerate(segments.names)
    ]
