"""From fitted values and participation to the market's advertisers: their priors and shares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ibpa_assets.estimation.priors.fitting import Values
from ibpa_assets.market import Distribution, Prior

OWN_FIT = "own fit"  # how the name of a prior fitted to one advertiser starts
_SAME_SCALE = 1e-3
_SCALES_PER_CLASS = 12  # quantiles that stand for a class's scales in the newcomer's prior
# The mixture is tabulated on a geometric grid, from this quantile of its lowest part.
_MIXTURE_KNOTS = 96
_LOWEST_QUANTILE = 0.002
_LEAST_OF_TOP = 1e-6


def named_priors(
    values: Values,
    targeting_rates: np.ndarray,
    advertisers: Sequence[str],
    correlations: np.ndarray,
) -> list[Prior]:
    """A prior for each class and own fit. A bidder that does not want a segment values it at 0.

    The priors of fresh advertisers come first, and then the standing classes.
    """
    first_standing = len(targeting_rates) - values.standing_classes
    names = {0: "pooled"}
    if values.pooling:
        own_fits = values.pooling.classes.own_fits
        names = {values.prior_of[a]: f"{OWN_FIT} of {advertisers[a]}" for a in own_fits}
        shared = [index for index in range(first_standing) if index not in names]
        names |= {index: f"class {number}" for number, index in enumerate(shared, 1)}
    for number in range(values.standing_classes):
        names[first_standing + number] = f"standing class {number + 1}"
    priors = []
    for index, rates in enumerate(targeting_rates):
        marginals = tuple(
            marginal if rate >= 1 else marginal.thinned(rate)
            for marginal, rate in zip(values.marginals[index], rates, strict=True)
        )
        priors.append(Prior(marginals, float(correlations[index]), names[index]))
    return priors


def correlations_of(values: Values, bids: np.ndarray, measured: float | None) -> np.ndarray:
    """Each prior's correlation across segments, given that `measured` among standing advertisers.

    Fresh advertisers are taken to be alike: the same share r of the variance of their log values
    is common to all segments. Their known scales, of variance s^2, already carry some of it. So
    noise of variance n^2 has the correlation max(0, r - (1 - r) s^2 / n^2). `bids` counts each
    advertiser's bids.
    """
    correlations = np.full(len(values.marginals), measured or 0.0)
    if not measured or values.spreads is None:
        return correlations
    for index in range(len(correlations) - values.standing_classes):
        members = values.prior_of == index
        log_scales, weights = np.log(values.scales[members]), bids[members]
        known = np.cov(log_scales, aweights=weights, ddof=0) / values.spreads[index] ** 2
        correlations[index] = max(measured - (1 - measured) * known, 0.0)
    return correlations


def bidder_shares(
    bidders: np.ndarray, prior_of: np.ndarray, class_shares: np.ndarray
) -> np.ndarray:
    """Each class's share of the population, split between its members. Shape [advertisers].

    `bidders` counts each advertiser's bids, together with those that reserves hid.
    """
    share_per_bidder = class_shares / np.bincount(prior_of, bidders)
    return bidders * share_per_bidder[prior_of]


def newcomer_prior(
    values: Values,
    priors: list[Prior],
    targeting_rates: np.ndarray,
    shares: np.ndarray,
    correlation: float,
) -> Prior:
    """In each segment, the values of a bidder drawn from the population."""
    if len(priors) == 1 and np.ptp(values.scales) < _SAME_SCALE:
        return priors[0]
    quantiles = (np.arange(_SCALES_PER_CLASS) + 0.5) / _SCALES_PER_CLASS
    scales = np.empty((len(priors), _SCALES_PER_CLASS))
    for index in range(len(priors)):
        members = values.prior_of == index
        scales[index] = np.quantile(
            values.scales[members], quantiles, weights=shares[members], method="inverted_cdf"
        )
    class_shares = np.bincount(values.prior_of, shares)
    marginals = []
    for segment, weights in enumerate((class_shares[:, None] * targeting_rates).T):
        present = np.flatnonzero(weights)
        parts = [values.marginals[index][segment] for index in present]
        mixture = _scale_mixture(parts, weights[present], scales[present])
        marginals.append(mixture.thinned(min(weights.sum(), 1)))
    return Prior(tuple(marginals), correlation, "newcomer")


def _scale_mixture(
    parts: list[Distribution], weights: np.ndarray, scales: np.ndarray
) -> Distribution:
    """F(v) proportional to the sum over i of weights[i] * mean over k of F_i(v / scales[i, k])."""
    bottoms, tops = np.array([part.quantile([_LOWEST_QUANTILE, 1.0]) for part in parts]).T
    high = (tops * scales.max(axis=1)).max()
    low = max((bottoms * scales.min(axis=1)).min(), high * _LEAST_OF_TOP)
    knots = np.geomspace(low * (1 - 1e-6), high, _MIXTURE_KNOTS)
    cdf = weights @ [
        part.cdf(knots[1:, None] / part_scales).mean(axis=1)
        for part, part_scales in zip(parts, scales, strict=True)
    ]
    return Distribution(knots[:-1], knots[1:], np.maximum(np.diff(cdf, prepend=0), 0))
