"""A scale for each advertiser, and value distributions for each class and own fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.estimation.classes import Classes, choose_classes, refit_classes, with_own_fits
from ibpa_assets.estimation.noise import smoothed
from ibpa_assets.estimation.observations import Observations
from ibpa_assets.estimation.scales import Regression, carryover, fit_regression, parents
from ibpa_assets.estimation.shapes import ClassShape
from ibpa_assets.estimation.tails import capped_at
from ibpa_assets.market import Distribution
from ibpa_assets.settings.estimation import EstimationSettings

STRENGTHS = (np.inf, 3000.0, 500.0, 80.0, 12.0)
_TRIAL_BIDS = 20_000


@dataclass(frozen=True, eq=False)
class Pooling:
    """What held-out likelihood chose.

    A class's shape counts for `strength` bids in each segment; `strength_gains` scores each of
    `STRENGTHS`. `slope` is `scales.carryover`'s result. For each prior in `prior_of`, `kept` is the
    share of log scales that is kept and `noise` is the regression's.
    """

    classes: Classes
    strength: float
    strength_gains: np.ndarray
    slope: tuple[float, float] | None
    prior_of: np.ndarray
    kept: np.ndarray
    noise: np.ndarray

    def for_sample(self, share: float) -> Pooling:
        """The same degree of pooling on this share of the bids."""
        return replace(self, strength=self.strength * share)


@dataclass(frozen=True, eq=False)
class Values:
    """An advertiser that wants segment t has `scales[a]` times `marginals[prior_of[a]][t]`.

    `visibility` is, for each bid, the chance that such a bidder gets into the log. For each prior,
    `extrapolated` is the mass in its top tail, and `spreads` the deviation of its log values.
    `shared` is `Regression.shared_in_auctions`.
    """

    prior_of: np.ndarray
    scales: np.ndarray
    marginals: list[list[Distribution]]
    visibility: np.ndarray
    extrapolated: np.ndarray
    spreads: np.ndarray | None = None
    shared: np.ndarray | None = None
    pooling: Pooling | None = None


class _Residuals:
    """Bounds less the regression's levels, and each bid's scale as the other bids give it."""

    def __init__(self, seen: Observations, fit: Regression, outlier_share: float) -> None:
        self.seen, self.fit, self.outlier_share = seen, fit, outlier_share
        prior, self.effect = fit.class_of[seen.advertiser], fit.without_own_bid(seen)
        self.bounds = np.array([seen.low, seen.high, seen.floor]) - fit.levels[prior, seen.segment]
        self.rows = [np.flatnonzero(prior == index) for index in range(len(fit.spreads))]

    def shape(self, prior: int, kept: float, rows: np.ndarray | None = None) -> ClassShape:
        """With the share `kept` of log scales taken out as well."""
        rows = self.rows[prior] if rows is None else rows
        spread = np.hypot(self.fit.spreads[prior], (1 - kept) * self.effect[rows].std())
        bounds = self.bounds[:, rows] - kept * self.effect[rows]
        segments = self.seen.segment[rows], self.seen.shape[1]
        return ClassShape(bounds, *segments, spread, self.outlier_share)

    def noise(self) -> np.ndarray:
        return np.array(
            [
                smoothed(self.shape(prior, 1.0).overall(), spread, len(self.rows[prior]))
                for prior, spread in enumerate(self.fit.spreads)
            ]
        )

    def best_share(self, prior: int, most: float, held_out: np.ndarray) -> float:
        """Values under a common ceiling, for one, are better told without scales."""
        rows = self.rows[prior][:: len(self.rows[prior]) // _TRIAL_BIDS + 1]
        known, unknown = rows[~held_out[rows]], rows[held_out[rows]]
        if min(len(known), len(unknown)) < 20 or self.effect[rows].std() < 0.01:
            return most
        shares, blur = (most, most / 2, 0.0), min(self.fit.spreads[prior] / 8, 0.025)
        bounds, effect = self.bounds[:, unknown], self.effect[unknown]
        scores = [self.shape(prior, x, known).score(bounds - x * effect, blur) for x in shares]
        return shares[np.argmax(np.array(scores) >= max(scores) - 2)]


def fit_values(
    seen: Observations, held_out: np.ndarray, settings: EstimationSettings, rng: np.random.Generator
) -> Values:
    """Choose how much to pool by the likelihood of the `held_out` bids, and then fit to all."""
    fit = fit_regression(seen, np.zeros(seen.shape[0], int))
    classes = choose_classes(seen, fit, held_out, settings.max_priors, rng)
    class_of = _by_size(classes.class_of, seen.bids)
    if class_of.any():
        fit = fit_regression(seen, class_of, fit)
    slope = carryover(seen, fit, held_out, rng)
    # Under the wrong shape, an advertiser whose values are mostly censored gets the wrong scale.
    noise = _Residuals(seen, fit, settings.outlier_share).noise()
    fit = fit_regression(seen, class_of, fit, noise)
    classes = with_own_fits(classes, seen, fit, held_out, settings.max_priors)
    if len(classes.own_fits):
        prior_of = _by_size(classes.prior_of, seen.bids)
        noise = noise[parents(prior_of, class_of, seen.bids)]
        fit = fit_regression(seen, prior_of, fit, noise)
    residuals = _Residuals(seen, fit, settings.outlier_share)
    most = max(slope[0], 0.0) if slope and slope[0] + 2.5 * slope[1] < 1 else 1.0
    kept = np.array([residuals.best_share(prior, most, held_out) for prior in range(len(noise))])
    shapes = [residuals.shape(prior, share) for prior, share in enumerate(kept)]
    scores = np.sum(
        [s.foresight(held_out[x], STRENGTHS) for s, x in zip(shapes, residuals.rows, strict=True)],
        0,
    )
    strength = STRENGTHS[np.argmax(scores >= scores.max() - 1)]
    pooling = Pooling(classes, strength, scores - scores[0], slope, fit.class_of, kept, noise)
    return _values(residuals, shapes, pooling, settings.cap_quantile)


def refit_values(
    seen: Observations, pooling: Pooling, settings: EstimationSettings, rng: np.random.Generator
) -> Values:
    """New memberships and estimates, under an earlier choice of how much to pool."""
    fit = fit_regression(seen, np.zeros(seen.shape[0], int))
    classes = refit_classes(seen, fit, pooling.classes, rng)
    prior_of = _by_size(classes.prior_of, seen.bids)
    parent = parents(prior_of, pooling.prior_of, seen.bids)
    kept, noise = pooling.kept[parent], pooling.noise[parent]
    residuals = _Residuals(seen, fit_regression(seen, prior_of, fit, noise), settings.outlier_share)
    shapes = [residuals.shape(prior, share) for prior, share in enumerate(kept)]
    pooling = replace(pooling, classes=classes, prior_of=prior_of, kept=kept, noise=noise)
    return _values(residuals, shapes, pooling, settings.cap_quantile)


def _values(
    residuals: _Residuals, shapes: list[ClassShape], pooling: Pooling, cap_quantile: float
) -> Values:
    seen, fit = residuals.seen, residuals.fit
    marginals, visibility = [], np.empty(len(seen.segment))
    for shape, rows, levels in zip(shapes, residuals.rows, fit.levels, strict=True):
        masses = shape.by_segment(pooling.strength)
        visibility[rows] = shape.visibility(masses)
        marginals.append([capped_at(d, cap_quantile) for d in shape.distributions(masses, levels)])
    return Values(
        fit.class_of,
        np.exp(pooling.kept[fit.class_of] * fit.predictive_effects(seen)),
        marginals,
        visibility,
        np.array([shape.mass[-1] for shape in shapes]),
        fit.spreads,
        fit.shared_in_auctions(seen),
        pooling,
    )


def _by_size(labels: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """Number the labels from the one with most bids. Those with none join it."""
    total = np.bincount(labels, bids)
    rank = np.argsort(np.argsort(-total, kind="stable"))
    return np.where(total > 0, rank, 0)[labels]


def blend(parts: list[Distribution], weights: np.ndarray, scales: np.ndarray) -> Distribution:
    """The mixture in which part i, times `scales[i, k]`, has weight `weights[i] / k_count`."""
    ends = np.array([part.quantile([0.002, 1.0]) for part in parts])
    low, high = (ends[:, 0] * scales.min(axis=1)).min(), (ends[:, 1] * scales.max(axis=1)).max()
    knots = np.geomspace(max(low, high * 1e-6) * (1 - 1e-6), high, 96)
    cdf = weights @ [
        part.cdf(knots[1:, None] / own).mean(axis=1)
        for part, own in zip(parts, scales, strict=True)
    ]
    return Distribution(knots[:-1], knots[1:], np.maximum(np.diff(cdf, prepend=0), 0))
