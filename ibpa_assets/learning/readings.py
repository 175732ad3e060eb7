"""What each bid says about the level of values in its request."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.learning.requests import Requests
from ibpa_assets.learning.shapes import positive_means
from ibpa_assets.market import Market, Segments

_ROWS_AT_ONCE = 2**14


class Readings(NamedTuple):
    """One for each advertiser that bids above 0 in a request, in order of request.

    A reading is log(the bid's worth / the worth expected in the segments that it bids on). So a
    level that multiplies a bid adds to its reading, and wanting fewer segments does not.
    """

    logs: np.ndarray
    requests: np.ndarray
    advertisers: np.ndarray

    def where(self, kept: np.ndarray) -> Readings:
        return Readings(*(column[kept] for column in self))


def expected_means(market: Market) -> np.ndarray:
    """What each of `market.everyone` bids where it bids at all, per unit of its scale.

    In a segment that its prior does not want, that is its average over those that it does. Shape
    [everyone, segments].
    """
    means = np.array([positive_means(prior) for prior in market.priors])[market.prior_index]
    weights = market.segments.probabilities * market.segments.click_effects
    averages = means @ weights / np.maximum((means > 0) @ weights, 1e-300)
    averages[averages == 0] = averages.max() or 1.0
    return np.where(means > 0, means, averages[:, None])


def readings_in(market: Market, requests: Requests) -> Readings:
    """Against what the market expects in a context of level 1. It must list every bidder."""
    places = np.array([market.advertiser_index[name] for name in requests.advertiser_names], int)
    expected = expected_means(market)[places] * market.scales[places, None]
    return readings_of(requests, market.segments, expected)


def readings_of(requests: Requests, segments: Segments, expected: np.ndarray) -> Readings:
    """`expected` has shape [the requests' advertisers, segments]. Several ads give their mean."""
    weights = segments.probabilities * segments.click_effects
    worth, usual = np.zeros((2, len(requests.advertisers)))
    for first in range(0, len(worth), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        values = requests.values[rows]
        worth[rows] = np.einsum("bt,t->b", values, weights)
        usual[rows] = np.einsum(
            "bt,bt,t->b", values > 0, expected[requests.advertisers[rows]], weights
        )
    known, size = (worth > 0) & (usual > 0), len(requests.advertiser_names)
    pairs, pair_of = np.unique(
        (requests.request_of * size + requests.advertisers)[known], return_inverse=True
    )
    logs = np.bincount(pair_of, np.log(worth[known] / usual[known])) / np.bincount(pair_of)
    return Readings(logs, *np.divmod(pairs, size))
