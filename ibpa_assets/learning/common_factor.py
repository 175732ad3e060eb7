"""The factor that multiplies all the values in a request: how large it is, and bids without it.

    reading = advertiser + context + z + the bidder's own noise,    z ~ Normal(0, factor^2)

Whole vectors show z directly, where bid logs show one segment (Krasnokutskaya, "Identification and
Estimation of Auction Models with Unobserved Heterogeneity"). An advertiser enters only through how
its bids vary, so bidding a fixed share of its values changes nothing here.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.learning.readings import Readings
from ibpa_assets.learning.requests import Requests
from ibpa_assets.learning.votes import deviation, parts_of_votes
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import UNSEEN
from ibpa_assets.market.market import MOST_COMMON_FACTOR

_LEAST_FACTOR = 0.1  # a smaller one stays in the shapes, where it does no harm
_STANDARD_ERRORS = 4.0
_FEWEST_REQUESTS = 50  # with a pair of advertisers that both bid in that context again
_WILDEST = 4.0  # deviations
_ROUNDS = 5


def with_factor(
    market: Market, values: Requests, readings: Readings, seed: int
) -> tuple[Market, Requests]:
    """The market with the factor that these values at level 1 show, and the values without it."""
    contexts, measurable = np.zeros(len(values), np.int64), readings
    if market.contexts is not None:  # a level that a request brings has no context's error in it
        places = values.places_among(market.contexts.names)
        contexts = np.where(values.own_levels > 0, len(market.contexts), places)
        # What unseen contexts differ by is their error, and no part of the factor.
        measurable = readings.where(contexts[readings.requests] != UNSEEN)
    factor = measure_factor(measurable, contexts, market.common_factor, seed)
    link = market.factor_with_bidders if factor else 0.0
    market = replace(market, common_factor=factor, factor_with_bidders=link)
    return market, without_factor(values, readings, market, seed)


def measure_factor(readings: Readings, contexts: np.ndarray, known: float, seed: int) -> float:
    """The standard deviation of z, or the `known` one if the requests cannot tell it from that.

    Let d be a reading less another of the same advertiser in the same context, picked at random.
    Neither's level is left in d. For two advertisers in one request, the mean of d d' is factor^2,
    or twice that if both picked the same other request.

    Args:
        contexts: A number for each request, equal where the level is.
    """
    rng, (logs, requests, advertisers) = generator(seed, Stream.DECISIONS, 4), readings
    others = _another_in_group(contexts[requests] * 2**32 + advertisers, rng)
    kept = np.flatnonzero(others != np.arange(len(others)))
    steps, compared = (logs - logs[others])[kept], requests[others[kept]]
    requests, advertisers = requests[kept], advertisers[kept]
    partners = _another_in_group(requests, rng)
    is_paired = partners != np.arange(len(partners))
    if len(np.unique(requests[is_paired])) < _FEWEST_REQUESTS:
        return known
    says = parts_of_votes(advertisers)
    # Standing bids make no steps, and must not leave the others no room.
    reach = _WILDEST * deviation(steps, says * (steps != 0)) if steps.any() else 0.0
    steps, weights = np.clip(steps, -reach, reach), says * says[partners] * is_paired
    products = np.bincount(requests, weights * steps * steps[partners])
    multiples = np.bincount(requests, weights * (1 + (compared == compared[partners])))
    variance = products.sum() / multiples.sum()
    error = np.linalg.norm(products - variance * multiples) / multiples.sum()
    if variance > max(_LEAST_FACTOR**2, _STANDARD_ERRORS * error):
        return min(round(math.sqrt(variance), 3), MOST_COMMON_FACTOR)
    return known if known**2 <= variance + _STANDARD_ERRORS * error else 0.0


def _another_in_group(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each item, the next of its group in a random circle. One that is alone gets itself."""
    shuffled = rng.permutation(len(groups))
    order = shuffled[np.argsort(groups[shuffled], kind="stable")]
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    following = np.arange(1, len(order) + 1)
    following[starts + sizes - 1] = starts
    others = np.empty_like(order)
    others[order] = order[following]
    return others


def without_factor(requests: Requests, readings: Readings, market: Market, seed: int) -> Requests:
    """Each request's bids over its `drawn_factors`."""
    if not market.has_levels:
        return requests
    factors = drawn_factors(requests, readings, market, seed)
    return replace(requests, values=requests.values_times(1 / factors))


def drawn_factors(requests: Requests, readings: Readings, market: Market, seed: int) -> np.ndarray:
    """For each request, a draw of exp(z) given its readings.

    Here z also holds what is not known of the context's level. With a prior Normal(m, s^2), and n
    readings whose mean is r above their advertisers' usual ones and whose noise has variance e^2,

        z ~ Normal(m + k (r - m), s^2 (1 - k)),    k = n s^2 / (n s^2 + e^2).

    Dividing by its mean instead would leave the bidders negatively correlated.
    """
    means, variances = _prior_of_factor(requests, market)
    if not variances.any() or not len(readings.logs):
        return np.ones(len(requests))
    logs, request_of, advertisers = readings
    bids = np.bincount(advertisers)[advertisers]
    informs = 1 - 1 / bids  # an advertiser's only bid cannot be told from its usual one
    sizes = np.bincount(request_of, informs, len(requests))
    noise = _noise(readings, informs)
    kept = sizes * variances / np.maximum(sizes * variances + noise**2, 1e-12)
    reach = _WILDEST * np.sqrt(variances + noise**2)[request_of]
    centres = means
    for _ in range(_ROUNDS):
        usual = np.bincount(advertisers, logs - centres[request_of])[advertisers] / bids
        excess = np.clip(logs - usual - means[request_of], -reach, reach)
        sums = np.bincount(request_of, informs * excess, len(requests))
        centres = means + kept * sums / np.maximum(sizes, 1e-12)
    shocks = generator(seed, Stream.DECISIONS, 5).standard_normal(len(requests))
    return np.exp(centres + np.sqrt(variances * (1 - kept)) * shocks)


def _noise(readings: Readings, informs: np.ndarray) -> float:
    """The deviation of a bidder's own noise, from the gaps between neighbours in a request."""
    logs, request_of, advertisers = readings
    excess = (
        logs - np.bincount(advertisers, logs)[advertisers] / np.bincount(advertisers)[advertisers]
    )
    says = parts_of_votes(advertisers) * informs
    weights = says[1:] * says[:-1] * (request_of[1:] == request_of[:-1])
    gaps = np.diff(excess)
    if not weights.any():  # then z shows only as what the readings vary by beyond it
        return deviation(excess, says) if says.any() else 0.0
    reach = _WILDEST * deviation(gaps, weights)
    return math.sqrt(np.average(np.clip(gaps, -reach, reach) ** 2, weights=weights) / 2)


def _prior_of_factor(requests: Requests, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of z in each request, given its context and its number of bids."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    factor, link = market.common_factor, market.factor_with_bidders
    means, variances = np.zeros(len(requests)), np.full(len(requests), factor**2)
    crowds = np.zeros(len(requests), int)
    if (contexts := market.contexts) is not None:
        places = requests.places_among(contexts.names)
        crowds = contexts.crowd_of[places]
        variances += np.where(requests.own_levels > 0, 0.0, contexts.errors[places] ** 2)
    for crowd in np.unique(crowds) if factor * link else ():
        rows = crowds == crowd
        ranks = (rankdata(np.diff(requests.offsets)[rows]) - 0.5) / np.count_nonzero(rows)
        means[rows] = factor * link * ndtri(ranks)
        variances[rows] -= means[rows].var()
    return means, variances
