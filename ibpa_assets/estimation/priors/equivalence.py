"""How far today's payments are from the threshold payments of the estimated values."""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.streams import even_uniforms
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.priors.fitting import Values
from ibpa_assets.estimation.replay import price_factor
from ibpa_assets.estimation.values.bounds import Bounds

# Bunching and asymmetry explain a gap from revenue equivalence of a few percent. A larger one is a
# fault of the model, which the back-test must be left to show.
_LEAST_FACTOR, _MOST_FACTOR = 0.85, 1.15


def estimate_price_factor(
    log: AuctionLog, bounds: Bounds, values: Values, slot_effects: np.ndarray, pricing: str
) -> float:
    """`Market.price_factor`, with each bounded value drawn from its prior within its bounds."""
    imputed = np.where(log.bid < log.per_bid(log.reserve), log.bid, bounds.lower)
    bounded = np.flatnonzero((bounds.lower < bounds.upper) & (imputed == bounds.lower))
    segments = len(values.marginals[0])
    cell = values.prior_of[log.advertiser[bounded]] * segments + log.per_bid(log.segment)[bounded]
    order = np.argsort(cell, kind="stable")
    cells, starts = np.unique(cell[order], return_index=True)
    for code, rows in zip(cells, np.split(bounded[order], starts)[1:], strict=True):
        marginal = values.marginals[code // segments][code % segments]
        scale, lower, upper = (
            values.scales[log.advertiser[rows]],
            bounds.lower[rows],
            bounds.upper[rows],
        )
        low, high = marginal.cdf(lower / scale), marginal.cdf(upper / scale)
        drawn = scale * marginal.quantile(low + (high - low) * even_uniforms(rows))
        imputed[rows] = np.clip(drawn, lower, upper)
    factor = price_factor(log, imputed, slot_effects, pricing)
    return float(np.clip(factor, _LEAST_FACTOR, _MOST_FACTOR))
