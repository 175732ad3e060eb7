"""A quote for an advertiser, from a bid in the form that the server takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual.quoting import Quote, quote_bid
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market
from ibpa_assets.market.loading import load_market
from ibpa_assets.protocol.bids import BidReader, check_form
from ibpa_assets.protocol.messages import Bid, Name, Offer
from ibpa_assets.protocol.parsing import convert


def quote(
    plan: Plan | str | PathLike[str],
    advertiser: str,
    bid: float | Mapping[str, Any],
    *,
    market: Market | str | PathLike[str] | None = None,
    context: str | None = None,
    seed: int = 0,
) -> Quote:
    """The clicks, spend and price per click that a bid can expect in each segment, beside today's.

    A segment in which the figures would describe a single rival has none.

    Args:
        plan: A plan, or its file.
        advertiser: Its name in the plan. Any other name is quoted as a newcomer.
        bid: One value per click for every segment, or a bid as the server takes it: `values` by
            segment, or a `base` with `modifiers`, and optionally a `quality`.
        market: The market that rivals are drawn from, or its file. The default is the `market.npz`
            that a run publishes beside its plan.
        context: Where the bid is made, if the market has contexts. The default is all of them, in
            proportion to their traffic.
    """
    if market is None:
        market = _market_beside(plan)
    plan = plan if isinstance(plan, Plan) else Plan.load(plan)
    market = market if isinstance(market, Market) else load_market(market)
    if set(market.segments.names) != set(plan.segments.names):
        cause = "the market and the plan have different segments"
        raise InputError(cause, "Give the market that the plan was fitted to.")
    name = convert(advertiser, Name)
    offer = convert({"base": bid} if isinstance(bid, Real) else bid, Offer)
    check_form(name, offer)
    reader = BidReader(plan)
    entrants = reader.entrants([Bid(advertiser=name)], {name: reader.pack(name, offer)})
    values = entrants.values[0, [plan.segments.index[segment] for segment in market.segments.names]]
    quality = offer.quality or float(plan.qualities[entrants.advertisers[0]])
    bidder = replace(market.advertisers[0], name=name, quality=quality)
    context = None if context is None else convert(context, str)
    return quote_bid(plan, market, bidder, values, seed, context)


def _market_beside(plan: Plan | str | PathLike[str]) -> Path:
    path = None if isinstance(plan, Plan) else Path(plan).resolve().with_name("market.npz")
    if path is None or not path.exists():
        raise InputError(
            "a quote needs the market that rivals are drawn from, and none lies beside the plan",
            "Give the market: a market file, or the market.npz that a run published.",
        )
    return path
