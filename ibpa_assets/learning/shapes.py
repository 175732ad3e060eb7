"""A class's prior, from its members' bids with each member's own level divided out."""

from __future__ import annotations

import numpy as np

from ibpa_assets.learning.bidders import Bidders
from ibpa_assets.learning.votes import FEWEST_VOTERS, shrunk_centre, winsorised
from ibpa_assets.market import Distribution, Prior

_VECTORS = 8192  # resampled for each class, which puts a segment's mean within about 0.6%
_PIECES = 96
_MOST_CORRELATION = 0.99


def class_vectors(
    bidders: Bidders, votes: np.ndarray, units: np.ndarray, spread: float, rng: np.random.Generator
) -> np.ndarray:
    """Value vectors [vectors, segments] that stand for a bidder of one class.

    Each is a logged bid over its own advertiser's unit, times exp(spread * Z) with Z standard
    normal. Dividing makes the result the same whatever share of its values an advertiser bids. The
    shock puts back the lasting differences between advertisers, without saying who has which.

    Args:
        votes: The share of the vectors that each advertiser supplies. Shape [advertisers].
        units: Each advertiser's own level. Shape [advertisers].
        spread: The standard deviation of the logarithms of those lasting differences.
    """
    from scipy.special import ndtri

    members = np.flatnonzero(votes)
    multipliers = np.zeros(bidders.means.shape)
    multipliers[members] = _member_multipliers(bidders, members, votes[members], units[members])
    # Systematic resampling of bids that are grouped by advertiser gives each exactly its share.
    by_advertiser = np.argsort(bidders.advertiser_of, kind="stable")
    chances = (votes / np.maximum(bidders.bids, 1))[bidders.advertiser_of[by_advertiser]]
    points = (np.arange(_VECTORS) + 0.5) / _VECTORS
    chosen = by_advertiser[np.searchsorted(np.cumsum(chances), points * chances.sum())]
    shocks = np.exp(spread * ndtri(rng.permutation(points)))
    return bidders.values[chosen] * multipliers[bidders.advertiser_of[chosen]] * shocks[:, None]


def _member_multipliers(
    bidders: Bidders, members: np.ndarray, votes: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """What to multiply each member's bids by in each segment, as [members, segments].

    Besides dividing by its unit, this pulls a member's mean in a segment into the range that is
    usual for the class. So shading some segments and not others moves the class's prior little.
    """
    means = bidders.means[members] / units[:, None]
    pulls = np.ones(means.shape)
    for segment in range(means.shape[1]):
        bidding = means[:, segment] > 0
        if np.count_nonzero(bidding) >= FEWEST_VOTERS:
            logs = np.log(means[bidding, segment])
            pulls[bidding, segment] = np.exp(winsorised(logs, votes[bidding]) - logs)
    worth_by_segment = means * bidders.targeting[members] * bidders.weights
    pulled_worth = np.average(pulls, axis=1, weights=worth_by_segment)
    return pulls / (pulled_worth * units)[:, None]


def prior_from(vectors: np.ndarray, name: str) -> Prior:
    marginals = tuple(Distribution.from_sample(column, pieces=_PIECES) for column in vectors.T)
    return Prior(marginals, copula_correlation(vectors) or 0.0, name)


def copula_correlation(vectors: np.ndarray) -> float | None:
    """The mean correlation of normal scores over pairs of segments, or None if no two vary.

    With z_t the standardised normal score of the rank in segment t, and T segments that vary,
    Var(sum of z_t) = T + T (T - 1) rho. A negative rho counts as 0, which is the cautious side.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    varying = vectors[:, vectors.max(axis=0) > vectors.min(axis=0) * (1 + 1e-6)]
    if (size := varying.shape[1]) < 2:
        return None
    scores = ndtri((rankdata(varying, axis=0) - 0.5) / len(varying))
    scores /= scores.std(axis=0)
    correlation = (scores.sum(axis=1).var() / size - 1) / (size - 1)
    return float(np.clip(correlation, 0, _MOST_CORRELATION))


def positive_means(prior: Prior) -> np.ndarray:
    """In each segment, the mean value of those who want it, and 0 if nobody does."""
    wanting = np.array([1 - float(marginal.cdf(0.0)) for marginal in prior.marginals])
    return np.divide(prior.means, wanting, out=np.zeros(len(wanting)), where=wanting > 1e-9)


def segment_factors(means: np.ndarray, launch_means: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """How each segment has moved against the others since launch, for the typical advertiser.

    Args:
        means: Each advertiser's mean bids over its own level. Shape [advertisers, segments].
        launch_means: What its launch prior expected of them, in the same shape.
    """
    factors = np.ones(means.shape[1])
    for segment in range(len(factors)):
        known = (means[:, segment] > 0) & (launch_means[:, segment] > 0) & (votes > 0)
        if np.count_nonzero(known) >= FEWEST_VOTERS:
            changes = np.log(means[known, segment] / launch_means[known, segment])
            factors[segment] = np.exp(shrunk_centre(changes, votes[known]))
    return factors
