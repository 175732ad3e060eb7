"""The correlation of values across segments, from whole vectors of bids under today's auction."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ibpa_assets.learning.requests import Requests
from ibpa_assets.market import Market

FEWEST_BIDS, _FEWEST_ADVERTISERS = 300, 5
_MOST = 0.99


def correlation_of_bids(requests: Requests, market: Market) -> float | None:
    """A bid rises with its value, so both have the same ranks and the same Gaussian copula.

    Each bid is divided by its advertiser's scale and its context's level, and becomes a normal
    score z within its class and segment. With w = E[z z'] for two segments of one bid, and b that
    for two advertisers in one request, the correlation is (w - b) / (1 - b). So what bidders in a
    request share does not count. None if there are too few bids to tell.
    """
    from scipy.stats import rankdata

    listed = market.advertiser_index
    places = np.array([listed.get(name, -1) for name in requests.advertiser_names], int)
    requests = requests.with_bids((places[requests.advertisers] >= 0) & requests.is_first_ad)
    owners, request = places[requests.advertisers], requests.request_of
    if len(owners) < FEWEST_BIDS or len(np.unique(owners)) < min(_FEWEST_ADVERTISERS, len(listed)):
        return None
    units = market.scales[owners]
    if market.contexts is not None:
        units = (
            units * market.contexts.levels[requests.places_among(market.contexts.names)][request]
        )
    bids, scores = requests.values / units[:, None], np.zeros(requests.values.shape)
    for prior in np.unique(classes := market.prior_index[owners]):
        ranks = rankdata(bids[classes == prior], axis=0)
        normal = ndtri((ranks - 0.5) / len(ranks))
        spread = normal.std(axis=0)
        scores[classes == prior] = (normal - normal.mean(axis=0)) / np.maximum(spread, 1e-6)
    sums, squares = scores.sum(axis=1), np.square(scores).sum(axis=1)
    sizes = np.count_nonzero(np.abs(scores) > 1e-6, axis=1).astype(float)
    if not (pairs := sizes @ (sizes - 1)):
        return None
    within = np.sum(sums**2 - squares) / pairs

    def across_bidders(by_bid: np.ndarray) -> float:
        return float(np.square(np.bincount(request, by_bid)).sum() - by_bid @ by_bid)

    between = np.clip(across_bidders(sums) / max(across_bidders(sizes), 1), 0, _MOST)
    return float(np.clip((within - between) / (1 - between), 0, _MOST))
