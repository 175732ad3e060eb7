"""The same logs as the other end of the doubt reads them, for the robust plan to allow for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.estimate import Estimate, estimate_market
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.rules import BEST_RESPONSE, VALUATION_RULES
from ibpa_assets.estimation.values.pooled import SegmentValues
from ibpa_assets.estimation.values.valuation import Behaviour

HALF_SHADING = "half the shading"


def estimate_with_readings(
    log: AuctionLog,
    clicks: ClickModel,
    labels: Labels,
    options: EstimationOptions,
    seed: int,
    *,
    behaviour: Behaviour,
    pooled: Sequence[SegmentValues] | None = None,
    traffic: np.ndarray | None = None,
) -> Estimate:
    """`estimate_market`, with `Market.readings` estimated under the same choices of pooling."""
    estimate_as = partial(estimate_market, log, clicks, labels, options, seed, traffic=traffic)
    estimate = estimate_as(behaviour=behaviour, pooled=pooled)
    readings = {
        name: estimate_as(behaviour=other, pooling=estimate.values.pooling).market
        for name, other in other_behaviours(log, behaviour).items()
    }
    return replace(estimate, market=replace(estimate.market, readings=readings))


def other_behaviours(log: AuctionLog, behaviour: Behaviour) -> dict[str, Behaviour]:
    """By name. With one slot under GSP every rule agrees, so there are none.

    A first-price bidder that bid its value could never gain, so `bids` is no plausible reading
    there. People in the laboratory shade about half as much, in logarithms, as a best response.
    """
    if behaviour.pricing == "gsp" and log.slots.max() == 1:
        return {}
    if behaviour.pricing == "first-price" and behaviour.rule.name == BEST_RESPONSE:
        return {HALF_SHADING: replace(behaviour, shading=0.5)}
    opposite = VALUATION_RULES[behaviour.rule.opposite]
    return {opposite.name: replace(behaviour, rule=opposite)}
