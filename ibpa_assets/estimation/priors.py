"""A scale for each advertiser, and value distributions for each class and own fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.estimation.classes import Classes, choose_classes, refit_classes
from ibpa_assets.estimation.observations import Observations
from ibpa_assets.estimation.scales import carryover, fit_regression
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
    `STRENGTHS`. `slope` is `scales.carryover`'s result, and `kept` the share of each advertiser's
    log scale that is kept.
    """

    classes: Classes
    strength: float
    strength_gains: np.ndarray
    slope: tuple[float, float] | None
    kept: np.ndarray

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
    shared: tuple[float, float] = (0.0, 0.0)
    pooling: Pooling | None = None


def fit_values(
    seen: Observations,
    held_out: np.ndarray,
    settings: EstimationSettings,
    rng: np.random.Generator,
    pooling: Pooling | None = None,
) -> Values:
    """Given `pooling`, its choices are kept and only the estimates are made anew."""
    fit = fit_regression(seen, np.zeros(seen.shape[0], int))
    if pooling is None:
        classes = choose_classes(seen, fit, held_out, settings.max_priors, rng)
    else:
        classes = refit_classes(seen, fit, pooling.classes, rng)
    prior_of = _by_size(classes.prior_of, seen.bids)
    if prior_of.any():
        fit = fit_regression(seen, prior_of, fit)
    slope = pooling.slope if pooling else carryover(seen, fit, held_out, rng)
    prior, effect = prior_of[seen.advertiser], fit.without_own_bid(seen)
    bounds = np.array([seen.low, seen.high, seen.floor]) - fit.levels[prior, seen.segment]
    rows = [np.flatnonzero(prior == index) for index in range(len(fit.spreads))]

    def shape_of(own: np.ndarray, index: int, share: float) -> ClassShape:
        spread = np.hypot(fit.spreads[index], (1 - share) * effect[own].std())
        residuals = bounds[:, own] - share * effect[own]
        return ClassShape(
            residuals, seen.segment[own], seen.shape[1], spread, settings.outlier_share
        )

    def best_share(own: np.ndarray, index: int) -> float:
        """Scales suit a lognormal. Values under a common ceiling are better told without them."""
        own = rng.permutation(own)[:_TRIAL_BIDS]
        known, unknown = own[~held_out[own]], own[held_out[own]]
        clear = max(slope[0], 0.0) if slope and slope[0] + 2.5 * slope[1] < 1 else 1.0
        if min(len(known), len(unknown)) < 20 or effect[own].std() < 0.01:
            return clear
        shares, blur = (clear, clear / 2, 0.0), min(fit.spreads[index] / 8, 0.025)
        scores = np.array(
            [
                shape_of(known, index, x).score(bounds[:, unknown] - x * effect[unknown], blur)
                for x in shares
            ]
        )
        return shares[np.argmax(scores >= scores.max() - 2)]

    if pooling is None:
        kept = np.array([best_share(own, index) for index, own in enumerate(rows)])
    else:
        kept = np.bincount(prior, pooling.kept[seen.advertiser]) / np.bincount(prior)
    shapes = [shape_of(own, index, kept[index]) for index, own in enumerate(rows)]
    if pooling is None:
        scores = [
            s.foresight(held_out[own], STRENGTHS) for s, own in zip(shapes, rows, strict=True)
        ]
        gains = np.sum(scores, axis=0) - np.sum(scores, axis=0)[0]
        strength = STRENGTHS[np.argmax(gains >= gains.max() - 1)]
        pooling = Pooling(classes, strength, gains, slope, kept[prior_of])
    marginals, visibility = [], np.empty(len(prior))
    for shape, own, levels in zip(shapes, rows, fit.levels, strict=True):
        masses = shape.by_segment(pooling.strength)
        visibility[own] = shape.visibility(masses)
        distributions = shape.distributions(masses, levels)
        marginals.append([capped_at(values, settings.cap_quantile) for values in distributions])
    return Values(
        prior_of,
        np.exp(kept[prior_of] * fit.predictive_effects(seen)),
        marginals,
        visibility,
        np.array([shape.mass[-1] for shape in shapes]),
        fit.spreads,
        fit.shared_in_auctions(seen),
        replace(pooling, classes=classes),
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
