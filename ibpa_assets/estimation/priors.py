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


@dataclass(frozen=True, eq=False)
class Pooling:
    """What held-out likelihood chose.

    A class's shape counts for `strength` bids in each segment; `strength_gains` scores each of
    `STRENGTHS`. `slope` is `scales.carryover`'s result.
    """

    classes: Classes
    strength: float
    strength_gains: np.ndarray
    slope: tuple[float, float] | None

    @property
    def kept(self) -> float:
        """The share of each log scale that is kept: all, unless clearly less carries over."""
        return _kept(self.slope)

    def for_sample(self, share: float) -> Pooling:
        """The same degree of pooling on this share of the bids."""
        return replace(self, strength=self.strength * share)


@dataclass(frozen=True, eq=False)
class Values:
    """An advertiser that wants segment t has `scales[a]` times `marginals[prior_of[a]][t]`.

    `visibility` is, for each bid, the chance that such a bidder gets into the log. For each prior,
    `extrapolated` is the mass in its top tail, and `spreads` the deviation of its log values.
    """

    prior_of: np.ndarray
    scales: np.ndarray
    marginals: list[list[Distribution]]
    visibility: np.ndarray
    extrapolated: np.ndarray
    spreads: np.ndarray | None = None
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
    prior = prior_of[seen.advertiser]
    centre = fit.levels[prior, seen.segment] + _kept(slope) * fit.without_own_bid(seen)
    rows = [np.flatnonzero(prior == index) for index in range(len(fit.spreads))]
    shapes = [
        ClassShape(
            (
                seen.low[own] - centre[own],
                seen.high[own] - centre[own],
                seen.floor[own] - centre[own],
            ),
            seen.segment[own],
            seen.shape[1],
            spread,
            settings.outlier_share,
        )
        for own, spread in zip(rows, fit.spreads, strict=True)
    ]
    if pooling is None:
        scores = [
            s.foresight(held_out[own], STRENGTHS) for s, own in zip(shapes, rows, strict=True)
        ]
        gains = np.sum(scores, axis=0) - np.sum(scores, axis=0)[0]
        pooling = Pooling(classes, STRENGTHS[np.argmax(gains >= gains.max() - 1)], gains, slope)
    marginals, visibility = [], np.empty(len(prior))
    for shape, own, levels in zip(shapes, rows, fit.levels, strict=True):
        masses = shape.by_segment(pooling.strength)
        visibility[own] = shape.visibility(masses)
        distributions = shape.distributions(masses, levels)
        marginals.append([capped_at(values, settings.cap_quantile) for values in distributions])
    return Values(
        prior_of,
        np.exp(pooling.kept * fit.predictive_effects(seen)),
        marginals,
        visibility,
        np.array([shape.mass[-1] for shape in shapes]),
        fit.spreads,
        replace(pooling, classes=classes),
    )


def _kept(slope: tuple[float, float] | None) -> float:
    return max(slope[0], 0.0) if slope and slope[0] + 2.5 * slope[1] < 1 else 1.0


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
