"""What a market says of each segment, over its whole population of bidders."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.market import Market


class PopulationValues(NamedTuple):
    """Each has shape [segments]."""

    targeting_rate: np.ndarray  # Pr(value > 0)
    mean_value: np.ndarray  # E[value | value > 0], per click


def segment_values(market: Market) -> PopulationValues:
    """For a bidder drawn in proportion to the advertisers' shares."""
    listed, priors = len(market.advertisers), len(market.priors)
    prior_of, scales = market.prior_index[:listed], market.scales[:listed]
    shares = np.bincount(prior_of, market.shares, priors)
    scaled_shares = np.bincount(prior_of, market.shares * scales, priors)
    positive = [[m.mass[m.upper > 0].sum() for m in prior.marginals] for prior in market.priors]
    rate = shares @ np.array(positive)
    mean = scaled_shares @ np.array([prior.means for prior in market.priors])
    return PopulationValues(rate, mean / np.where(rate > 0, rate, np.nan))
