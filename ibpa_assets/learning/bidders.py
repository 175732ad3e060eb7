"""What each advertiser's logged bids say about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ibpa_assets.learning.requests import Requests
from ibpa_assets.market import Segments

# A bid worth more than this many times its advertiser's usual one is scaled down to that, so that
# one mistyped amount cannot set a mean.
_WILDEST_BID = 30.0


@dataclass(frozen=True, eq=False)
class Bidders:
    """A summary of each advertiser. A bid's `worth` is the sum over segments of p_t beta_t v_t.

    Attributes:
        weights: p_t beta_t: a segment's probability times its click effect. [segments]
        advertiser_of: For each bid, its advertiser. [bids]
        values: The bids per click, with wild ones scaled down. [bids, segments]
        worth: What one impression is worth to each bid, before its segment is known. [bids]
        bids: How many bids each advertiser made. [advertisers]
        distinct_bids: How many of those differ. A standing bid counts once. [advertisers]
        targeting: The share of its bids that are above zero in a segment. [advertisers, segments]
        means: The mean of those bids, and 0 where there are none. [advertisers, segments]
    """

    weights: np.ndarray
    advertiser_of: np.ndarray
    values: np.ndarray
    worth: np.ndarray
    bids: np.ndarray
    distinct_bids: np.ndarray
    targeting: np.ndarray
    means: np.ndarray

    @property
    def mean_worth(self) -> np.ndarray:
        return (self.targeting * self.means) @ self.weights

    @property
    def informative_bids(self) -> np.ndarray:
        """The bids of each advertiser, or 0 for one that never bid above zero and has no level."""
        return np.where(self.mean_worth > 0, self.bids, 0)


def summarise_bidders(requests: Requests, segments: Segments, names: list[str]) -> Bidders:
    """The summary of each of `names`, which include every advertiser in the requests."""
    from scipy.sparse import csr_array

    place = {name: index for index, name in enumerate(names)}
    places = np.array([place[name] for name in requests.advertiser_names], int)
    advertiser_of, size = places[requests.advertisers], len(names)
    weights = segments.probabilities * segments.click_effects
    # Unlike a matrix product, this rounds equal rows equally, so standing bids stay identical.
    worth = np.einsum("bt,t->b", requests.values, weights)
    order = np.lexsort((worth, advertiser_of))
    sorted_worth, sorted_advertisers = worth[order], advertiser_of[order]
    is_new = (np.diff(sorted_worth, prepend=-1) != 0) | (
        np.diff(sorted_advertisers, prepend=-1) > 0
    )

    ceilings = _WILDEST_BID * _usual_worth(sorted_worth, sorted_advertisers, size)[advertiser_of]
    damping = np.divide(ceilings, worth, out=np.ones(len(worth)), where=worth > ceilings)
    values = requests.values * damping[:, None].astype(np.float32)

    bid_numbers = np.arange(len(worth))
    ownership = csr_array((np.ones(len(worth)), (advertiser_of, bid_numbers)), (size, len(worth)))
    bids, positive = np.bincount(advertiser_of, minlength=size), ownership @ (values > 0)
    return Bidders(
        weights=weights,
        advertiser_of=advertiser_of,
        values=values,
        worth=worth * damping,
        bids=bids,
        distinct_bids=np.bincount(sorted_advertisers[is_new], minlength=size),
        targeting=positive / np.maximum(bids, 1)[:, None],
        means=ownership @ values / np.maximum(positive, 1),
    )


def _usual_worth(sorted_worth: np.ndarray, sorted_advertisers: np.ndarray, size: int) -> np.ndarray:
    """Each advertiser's median worth among its bids above zero, from bids sorted by both."""
    positive = sorted_worth > 0
    counts = np.bincount(sorted_advertisers[positive], minlength=size)
    middles = np.cumsum(counts) - counts + (counts - 1) // 2
    return np.where(counts > 0, np.append(sorted_worth[positive], 0.0)[middles], 0.0)
