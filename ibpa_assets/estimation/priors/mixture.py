"""The mixture model behind classes of advertisers, fitted by EM. The paper has no counterpart.

Advertiser a is in class c with the chance `shares[c]`. Each of its bids then falls in segment t
with the chance `profiles[c, t]`, and has

    log value = log_scale[a] + segment_effects[c, t] + e,

where e is normal with variance `noise[c]`, and log scales are normal around zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from ibpa_assets.estimation.priors.observations import Observations
from ibpa_assets.estimation.priors.scales import Regression

FEWEST_CLASS_BIDS = 40
# A class read from the size of a few bids would hand the publisher knowledge that it cannot have.
_FEWEST_VALUE_BIDS = 20
_LEAST_SCALE_VARIANCE = 0.01
_LEAST_NOISE = 4e-4  # the square of `observations.LEAST_SPREAD`
_TYPICAL_NOISE = 0.1  # where the noise starts, and one bid's worth of belief in it
# Weak priors keep a small class from fitting its few bids exactly. Each is a number of made-up
# bids: at the overall profile, at no segment effect, and at the noise of all classes together.
_PROFILE_PRIOR_BIDS = 2
_EFFECT_PRIOR_BIDS = 15
_NOISE_PRIOR_BIDS = 20
_SHARE_PRIOR_ADVERTISERS = 0.5
_MOST_EM_STEPS = 25
_COLD_START_PASSES = 3
_SETTLED = 1e-4  # the share of bids that changes class in a step


@dataclass(frozen=True, eq=False)
class BidSums:
    """The model's sufficient statistics. Each table has shape [advertisers, segments].

    A censored bid counts as an exact log value with the same score and information.

    Attributes:
        weight: The information in the bids, where an exact one has 1.
        total: The weighted sum of log values, less the regression's levels.
        squares: The weighted sum of their squares.
        scale_variance: The variance of log scales between advertisers.
    """

    bids: csr_array
    weight: csr_array
    total: csr_array
    squares: csr_array
    scale_variance: float

    @classmethod
    def of(
        cls, observations: Observations, fit: Regression, used: np.ndarray | float = 1.0
    ) -> BidSums:
        """Over the bids that the mask `used` picks."""
        advertiser, segment, pair = observations.pairs
        enough = (observations.bids >= _FEWEST_VALUE_BIDS)[advertiser]
        score, weight, spread_score = (enough * np.bincount(pair, row * used) for row in fit.scores)
        mean, spread = fit.effects[advertiser], fit.spreads[fit.class_of[advertiser]]
        squares = weight * mean**2 + 2 * mean * score * spread + (spread_score + weight) * spread**2

        def table(by_pair: np.ndarray) -> csr_array:
            return csr_array((by_pair, (advertiser, segment)), observations.shape)

        return cls(
            bids=table(np.bincount(pair, np.broadcast_to(used, pair.shape))),
            weight=table(weight),
            total=table(weight * mean + score * spread),
            squares=table(squares),
            scale_variance=max(fit.variance, _LEAST_SCALE_VARIANCE),
        )

    def rows(self, advertisers: np.ndarray) -> BidSums:
        return BidSums(
            self.bids[advertisers],
            self.weight[advertisers],
            self.total[advertisers],
            self.squares[advertisers],
            self.scale_variance,
        )


class _Residuals(NamedTuple):
    log_scale: np.ndarray  # the posterior mean, [advertisers, classes]
    squares: np.ndarray  # what the class and that scale leave unexplained, [advertisers, classes]
    weight: np.ndarray  # [advertisers, 1]


@dataclass(frozen=True, eq=False)
class Mixture:
    """`shares` and `noise` have shape [classes], and the others [classes, segments]."""

    shares: np.ndarray
    profiles: np.ndarray
    segment_effects: np.ndarray
    noise: np.ndarray

    def residuals(self, sums: BidSums) -> _Residuals:
        weight, effects = sums.weight.sum(axis=1)[:, None], self.segment_effects.T
        total = sums.total.sum(axis=1)[:, None] - sums.weight @ effects
        squares = sums.squares.sum(axis=1)[:, None] - 2 * sums.total @ effects
        squares += sums.weight @ effects**2
        log_scale = total / (weight + self.noise / sums.scale_variance)
        return _Residuals(log_scale, squares - log_scale * total, weight)

    def log_joint(self, sums: BidSums) -> np.ndarray:
        """log Pr(class and bids), with the scale integrated out. Shape [advertisers, classes].

        Up to a constant, it is log share + sum of bids * log profile - deviance / 2, with

            deviance = squares / noise + weight * log(noise) + log(1 + weight * variance / noise).
        """
        _, squares, weight = self.residuals(sums)
        deviance = squares / self.noise + weight * np.log(self.noise)
        deviance += np.log1p(weight * sums.scale_variance / self.noise)
        return np.log(self.shares) + sums.bids @ np.log(self.profiles.T) - deviance / 2

    def membership(self, sums: BidSums) -> np.ndarray:
        """Pr(class given bids), the E step. Shape [advertisers, classes]."""
        return softmax(self.log_joint(sums), axis=1)

    def log_likelihood(self, sums: BidSums) -> np.ndarray:
        return logsumexp(self.log_joint(sums), axis=1)

    def held_out_log_likelihood(self, training: BidSums, whole: BidSums) -> np.ndarray:
        """Each advertiser's log-likelihood of its other bids, given those in `training`."""
        return self.log_likelihood(whole) - self.log_likelihood(training)


def fit_mixture(sums: BidSums, membership: np.ndarray) -> Mixture:
    """EM from a membership of shape [advertisers, classes]. Classes with few bids are dropped."""
    bids, mixture = sums.bids.sum(axis=1), None
    has_bids = (bids > 0)[:, None]
    for _ in range(_MOST_EM_STEPS):
        class_bids = bids @ membership
        kept = class_bids >= min(FEWEST_CLASS_BIDS, class_bids.max())
        before = membership[:, kept] * has_bids
        mixture = maximised(sums, before, mixture if kept.all() else None)
        membership = mixture.membership(sums)
        if bids @ np.abs(membership - before).sum(axis=1) < _SETTLED * bids.sum():
            break
    return maximised(sums, membership * has_bids, mixture)


def maximised(sums: BidSums, membership: np.ndarray, start: Mixture | None = None) -> Mixture:
    """The M step. Segment effects and log scales depend on each other, and are fitted in turn."""
    bids, weight = (sums.bids.T @ membership).T, (sums.weight.T @ membership).T
    classes, segments = bids.shape
    profiles = bids + _PROFILE_PRIOR_BIDS * (bids.sum(axis=0) + 1) / (bids.sum() + segments)
    profiles /= profiles.sum(axis=1, keepdims=True)
    members = membership.sum(axis=0) + _SHARE_PRIOR_ADVERTISERS
    shares = members / (membership.sum() + _SHARE_PRIOR_ADVERTISERS * classes)
    mixture = start or Mixture(
        shares, profiles, np.zeros(bids.shape), np.full(classes, _TYPICAL_NOISE)
    )
    for _ in range(1 if start else _COLD_START_PASSES):
        residuals = mixture.residuals(sums)
        total = (sums.total.T @ membership - sums.weight.T @ (membership * residuals.log_scale)).T
        squares = (membership * residuals.squares).sum(axis=0)
        class_weight = (membership * residuals.weight).sum(axis=0)
        overall = (squares.sum() + _TYPICAL_NOISE) / (class_weight.sum() + 1)
        noise = (squares + _NOISE_PRIOR_BIDS * overall) / (class_weight + _NOISE_PRIOR_BIDS)
        segment_effects = total / (weight + _EFFECT_PRIOR_BIDS)
        mixture = Mixture(shares, profiles, segment_effects, np.maximum(noise, _LEAST_NOISE))
    return mixture
