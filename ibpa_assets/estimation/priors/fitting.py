"""A scale for each advertiser, and value distributions for each class and own fit.

The paper gives all advertisers one prior. Here an advertiser's value in a segment is its scale
times a draw from its class's distribution there, and held-out bids say how much to pool.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.priors.carryover import Slope, carryover
from ibpa_assets.estimation.priors.classes import (
    Classes,
    choose_classes,
    refit_classes,
    with_own_fits,
)
from ibpa_assets.estimation.priors.noise import smoothed
from ibpa_assets.estimation.priors.observations import Observations
from ibpa_assets.estimation.priors.scales import (
    AuctionCorrelation,
    Regression,
    fit_regression,
    parents,
)
from ibpa_assets.estimation.priors.shapes import ClassShape
from ibpa_assets.estimation.values.pooled import SegmentValues
from ibpa_assets.estimation.values.tails import capped_at
from ibpa_assets.market import Distribution

# The candidates for how many bids a class's shape counts for in each segment, most pooled first.
STRENGTHS = (np.inf, 3000.0, 500.0, 80.0, 12.0)
# The first candidate wins whose held-out log-likelihood is this close to the best.
_STRENGTH_SLACK = 1
_KEPT_SHARE_SLACK = 2
# Scales are shrunk further only if their held-out slope is this many standard errors below 1.
_CLEAR_ERRORS = 2.5
# The share of scales to keep is tried on a bounded number of bids, if their scales differ at all.
_TRIAL_BIDS = 20_000
_FEWEST_TRIAL_BIDS = 20
_LEAST_SCALE_DEVIATION = 0.01
# A held-out log value counts as known to within a fraction of the spread, up to a limit.
_BLUR_PER_SPREAD = 1 / 8
_MOST_BLUR = 0.025
_MOST_PIECES = 256
_FINER_AT_TOP = 2.5  # the power that crowds the cuts toward the top, where revenue comes from


@dataclass(frozen=True, eq=False)
class Pooling:
    """What held-out likelihood chose.

    Attributes:
        strength: The number of bids that a class's shape counts for in each segment.
        strength_gains: The held-out log-likelihood of each of `STRENGTHS`, less that of the first.
        slope: How much of the fitted log scales shows in held-out bids, if that can be told.
        prior_of: Each advertiser's class or own fit. Shape [advertisers].
        kept: The share of log scales that is kept. Shape [priors].
        noise: The regression's noise, as `noise.py` tabulates it. Shape [priors, 3, points].
    """

    classes: Classes
    strength: float
    strength_gains: np.ndarray
    slope: Slope | None
    prior_of: np.ndarray
    kept: np.ndarray
    noise: np.ndarray

    def for_sample(self, share: float) -> Pooling:
        """The same degree of pooling on this share of the bids."""
        return replace(self, strength=self.strength * share)

    def mean_kept(self, bids: np.ndarray) -> float:
        """`kept` on average over `bids`, which has shape [priors, segments]."""
        return float(np.average(self.kept, weights=bids[: len(self.kept)].sum(axis=1)))


@dataclass(frozen=True, eq=False)
class Values:
    """Advertiser a, if it wants segment t, has `scales[a]` times `marginals[prior_of[a]][t]`.

    Attributes:
        visibility: The chance that a bidder like this one meets its reserve. Shape [bids].
        extrapolated: The mass above all values that the logs reveal. Shape [priors].
        spreads: The deviation of log values, given advertiser and segment. Shape [priors].
        standing_classes: How many priors, at the end, are those of standing advertisers.

    `spreads`, `auction_correlation` and `pooling` are None under one prior for all.
    """

    prior_of: np.ndarray
    scales: np.ndarray
    marginals: list[list[Distribution]]
    visibility: np.ndarray
    extrapolated: np.ndarray
    spreads: np.ndarray | None = None
    auction_correlation: AuctionCorrelation | None = None
    pooling: Pooling | None = None
    standing_classes: int = 0


class _Residuals:
    """Bounds less the regression's levels, and each bid's log scale as the other bids give it."""

    def __init__(self, observations: Observations, fit: Regression, outlier_share: float) -> None:
        self.observations, self.fit, self.outlier_share = observations, fit, outlier_share
        prior = fit.class_of[observations.advertiser]
        log_bounds = np.array([observations.low, observations.high, observations.floor])
        self.bounds = log_bounds - fit.value_levels[prior, observations.segment]
        self.effect = fit.without_own_bid(observations)
        self.rows = [np.flatnonzero(prior == index) for index in range(len(fit.spreads))]

    def shape(self, prior: int, kept: float, rows: np.ndarray | None = None) -> ClassShape:
        """The prior's shape, once the share `kept` of log scales is taken out as well."""
        rows = self.rows[prior] if rows is None else rows
        return ClassShape(
            bounds=self.bounds[:, rows] - kept * self.effect[rows],
            segment=self.observations.segment[rows],
            segments=self.observations.segments,
            spread=np.hypot(self.fit.spreads[prior], (1 - kept) * self.effect[rows].std()),
            outlier_share=self.outlier_share,
        )

    def noise(self) -> np.ndarray:
        """Each prior's shape, smoothed for the regression to use in place of a normal."""
        return np.array(
            [
                smoothed(self.shape(prior, 1.0).overall(), spread, len(self.rows[prior]))
                for prior, spread in enumerate(self.fit.spreads)
            ]
        )

    def share_to_keep(self, prior: int, most: float, held_out: np.ndarray) -> float:
        """Which of all, half or none of `most` of the log scales predicts held-out bids.

        Values under a common ceiling, for one, are better told without scales.
        """
        stride = len(self.rows[prior]) // _TRIAL_BIDS + 1
        rows = self.rows[prior][::stride]
        training, testing = rows[~held_out[rows]], rows[held_out[rows]]
        too_few = min(len(training), len(testing)) < _FEWEST_TRIAL_BIDS
        if too_few or self.effect[rows].std() < _LEAST_SCALE_DEVIATION:
            return most
        blur = min(self.fit.spreads[prior] * _BLUR_PER_SPREAD, _MOST_BLUR)
        shares, likelihoods = (most, most / 2, 0.0), []
        for share in shares:
            bounds = self.bounds[:, testing] - share * self.effect[testing]
            likelihoods.append(self.shape(prior, share, training).log_likelihood(bounds, blur))
        return shares[_first_near_best(np.array(likelihoods), _KEPT_SHARE_SLACK)]


def fit_values(
    observations: Observations,
    held_out: np.ndarray,
    options: EstimationOptions,
    rng: np.random.Generator,
) -> Values:
    """Choose how much to pool by the likelihood of the `held_out` bids, and then fit to all.

    The choices are made in turn: the classes, the own fits, the share of scales to keep, and the
    strength of a class's shape in each segment. `held_out` is a mask of shape [bids].
    """
    fit = fit_regression(observations, np.zeros(observations.advertisers, int))
    classes = choose_classes(observations, fit, held_out, options.max_priors, rng)
    class_of = _by_size(classes.class_of, observations.bids)
    if class_of.any():
        fit = fit_regression(observations, class_of, fit)
    slope = carryover(observations, fit, held_out, rng)
    # Under the wrong shape, an advertiser whose values are mostly censored gets the wrong scale.
    noise = _Residuals(observations, fit, options.outlier_share).noise()
    fit = fit_regression(observations, class_of, fit, noise)

    classes = with_own_fits(classes, observations, fit, held_out, options.max_priors)
    if len(classes.own_fits):
        prior_of = _by_size(classes.prior_of, observations.bids)
        noise = noise[parents(prior_of, class_of, observations.bids)]
        fit = fit_regression(observations, prior_of, fit, noise)

    residuals = _Residuals(observations, fit, options.outlier_share)
    most = 1.0
    if slope and slope.estimate + _CLEAR_ERRORS * slope.error < 1:
        most = max(slope.estimate, 0.0)
    kept = np.array([residuals.share_to_keep(prior, most, held_out) for prior in range(len(noise))])

    shapes = [residuals.shape(prior, share) for prior, share in enumerate(kept)]
    by_prior = [
        shape.held_out_log_likelihood(held_out[rows], STRENGTHS)
        for shape, rows in zip(shapes, residuals.rows, strict=True)
    ]
    likelihoods = np.sum(by_prior, axis=0)
    strength = STRENGTHS[_first_near_best(likelihoods, _STRENGTH_SLACK)]
    gains = likelihoods - likelihoods[0]
    pooling = Pooling(classes, strength, gains, slope, fit.class_of, kept, noise)
    return _values(residuals, shapes, pooling, options.cap_quantile)


def refit_values(
    observations: Observations,
    pooling: Pooling,
    options: EstimationOptions,
    rng: np.random.Generator,
) -> Values:
    """New memberships and estimates, under an earlier choice of how much to pool."""
    fit = fit_regression(observations, np.zeros(observations.advertisers, int))
    classes = refit_classes(observations, fit, pooling.classes, rng)
    prior_of = _by_size(classes.prior_of, observations.bids)
    parent = parents(prior_of, pooling.prior_of, observations.bids)
    kept, noise = pooling.kept[parent], pooling.noise[parent]
    fit = fit_regression(observations, prior_of, fit, noise)
    residuals = _Residuals(observations, fit, options.outlier_share)
    shapes = [residuals.shape(prior, share) for prior, share in enumerate(kept)]
    pooling = replace(pooling, classes=classes, prior_of=prior_of, kept=kept, noise=noise)
    return _values(residuals, shapes, pooling, options.cap_quantile)


def pooled_values(
    log: AuctionLog, observations: Observations, fits: Sequence[SegmentValues], truncated: bool
) -> Values:
    """The paper's model: every advertiser has the scale 1 and each segment's pooled estimate."""
    marginals = [_compact(fit.distribution) for fit in fits]
    visibility = np.ones(len(log))
    if truncated:
        for values, auctions in zip(marginals, log.by_segment(len(fits)), strict=True):
            visibility[auctions] = values.share_at_least(log.reserve[auctions] * (1 - 1e-9))
    extrapolated = np.array([fit.extrapolated for fit in fits])[observations.segment]
    return Values(
        prior_of=np.zeros(observations.advertisers, int),
        scales=np.ones(observations.advertisers),
        marginals=[marginals],
        visibility=log.per_bid(visibility),
        extrapolated=np.array([extrapolated.mean()]),
    )


def _values(
    residuals: _Residuals, shapes: list[ClassShape], pooling: Pooling, cap_quantile: float
) -> Values:
    observations, fit = residuals.observations, residuals.fit
    marginals, visibility = [], np.empty(len(observations.segment))
    for shape, rows, value_levels in zip(shapes, residuals.rows, fit.value_levels, strict=True):
        masses = shape.by_segment(pooling.strength)
        visibility[rows] = shape.visibility(masses)
        marginals.append(
            [capped_at(d, cap_quantile) for d in shape.distributions(masses, value_levels)]
        )
    return Values(
        prior_of=fit.class_of,
        scales=np.exp(pooling.kept[fit.class_of] * fit.predictive_effects(observations)),
        marginals=marginals,
        visibility=visibility,
        extrapolated=np.array([shape.mass[-1] for shape in shapes]),
        spreads=fit.spreads,
        auction_correlation=fit.auction_correlation(observations),
        pooling=pooling,
    )


def _first_near_best(likelihoods: np.ndarray, slack: float) -> int:
    return int(np.argmax(likelihoods >= likelihoods.max() - slack))


def _by_size(labels: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """Number the labels from the one with most bids. Those with none join it."""
    total = np.bincount(labels, bids)
    rank = np.argsort(np.argsort(-total, kind="stable"))
    return np.where(total > 0, rank, 0)[labels]


def _compact(values: Distribution) -> Distribution:
    """Merge light neighbouring pieces, least of all near the top."""
    if len(values.mass) <= _MOST_PIECES:
        return values
    quantiles = 1 - np.linspace(1, 0, _MOST_PIECES)[1:-1] ** _FINER_AT_TOP
    cuts = np.searchsorted(values.cumulative[1:], quantiles)
    heavy = np.flatnonzero(values.mass > 2 / _MOST_PIECES)
    last = len(values.mass) - 1
    ends = np.unique(np.clip(np.concatenate([cuts, heavy, heavy - 1, [last - 1, last]]), 0, last))
    starts = np.append(0, ends[:-1] + 1)
    mass = np.add.reduceat(values.mass, starts)
    return Distribution(values.lower[starts], values.upper[ends], mass)
