"""Each advertiser's scale, by interval-censored regression of log values.

For a bid of advertiser a, of class c, in segment t,

    log value = effects[a] + value_levels[c, t] + spreads[c] * noise.

An advertiser's scale is the exponential of its effect. Effects and levels are random, so thin
advertisers and thin segments shrink by as much as the data ask. The paper has no counterpart.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.priors.noise import NORMAL, Scores, score_bids
from ibpa_assets.estimation.priors.observations import LEAST_SPREAD, Observations

_MOST_SCORING_STEPS = 25
_BACKFITTING_PASSES = 5
# A step moves a mean by at most 2 spreads, and at most halves or doubles a spread.
_LONGEST_STEP = 2
_VARIANCE_STEPS = (-0.75, 3)
_SPREAD_DAMPING_BIDS = 3
# Bids heaped on their reserves would otherwise be likeliest under an endless spread.
_WIDEST_SPREAD = 4  # times the rough fit's
# The fit has settled when the mean squared step, in spreads, and each spread's change are below:
_SETTLED_MEANS, _SETTLED_SPREADS = 2e-5, 5e-3
# A variance that reached zero could never leave it.
_LEAST_STARTING_VARIANCE = 0.01
_LEAST_EFFECT_VARIANCE, _LEAST_LEVEL_VARIANCE = 1e-6, 1e-4
_LEAST_DEGREES = 0.5


class AuctionCorrelation(NamedTuple):
    """The correlation between the noise of two bids in one auction. Each has shape [segments]."""

    estimate: np.ndarray
    error: np.ndarray


class _LevelVariances(NamedTuple):
    """Of the levels' two random parts. The defaults are where a fit starts."""

    segment: float = 0.1
    interaction: float = 0.02


@dataclass(frozen=True, eq=False)
class Regression:
    """The fitted model, in logs of money per click.

    Attributes:
        class_of: Shape [advertisers], as `effects` has.
        value_levels: In logarithms. Shape [classes, segments].
        spreads: Shape [classes].
        variance: Of effects, between advertisers.
    """

    class_of: np.ndarray
    effects: np.ndarray
    value_levels: np.ndarray
    spreads: np.ndarray
    variance: float
    scores: Scores

    def precisions(
        self, observations: Observations, weights: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The information on each advertiser's effect in its bids, so weighted."""
        information = self.scores.information * weights
        total = np.bincount(observations.advertiser, information, observations.advertisers)
        return total / self.spreads[self.class_of] ** 2

    def without_own_bid(self, observations: Observations) -> np.ndarray:
        """For each bid, its advertiser's effect as the other bids give it, by one Newton step."""
        advertiser = observations.advertiser
        spread = self.spreads[self.class_of][advertiser]
        others = self.precisions(observations)[advertiser] - self.scores.information / spread**2
        influence = self.scores.mean / spread / (others + 1 / self.variance)
        return self.effects[advertiser] - influence

    def auction_correlation(self, observations: Observations) -> AuctionCorrelation:
        """The score test of an effect for each auction, which the model takes to be absent.

        Over pairs of bids in one auction, it is the sum of the products of their scores, divided
        by that of their informations.
        """
        first = observations.offsets[:-1]

        def over_pairs(x: np.ndarray) -> np.ndarray:
            return np.add.reduceat(x, first) ** 2 - np.add.reduceat(x**2, first)

        def by_segment(x: np.ndarray) -> np.ndarray:
            return np.bincount(observations.segment[first], x, observations.segments)

        products = over_pairs(self.scores.mean)
        weight = by_segment(over_pairs(self.scores.information)) + 1e-9
        error = np.sqrt(by_segment(products**2)) / weight
        return AuctionCorrelation(by_segment(products) / weight, error)

    def predictive_effects(self, observations: Observations) -> np.ndarray:
        """Effects that vary as much as `without_own_bid`: zero for an advertiser seen once.

        An effect is shrunk by p / (p + 1), where p is its precision times `variance`. This shrinks
        it as if p came from one bid fewer.
        """
        precision = self.precisions(observations) * self.variance
        others = 1 - 1 / np.maximum(observations.bids, 1)
        return self.effects * others * (precision + 1) / (precision * others + 1)


def fit_regression(
    observations: Observations,
    class_of: np.ndarray,
    start: Regression | None = None,
    noise: np.ndarray | None = None,
) -> Regression:
    """Maximum likelihood by scoring steps, each a weighted least squares solved by backfitting.

    The work is done on sums over each pair of an advertiser and a segment that occurs.

    Args:
        class_of: Shape [advertisers].
        start: An earlier fit, whose classes may differ.
        noise: A table from `noise.py` for each class. By default, noise is normal.
    """
    advertiser, segment, pair = observations.pairs
    classes, segments = class_of.max() + 1, observations.segments
    group = class_of[advertiser]
    cell = group * segments + segment
    bounds = (observations.low, observations.high, observations.floor)
    noise = np.tile(NORMAL, (classes, 1, 1)) if noise is None else noise
    effects, value_levels, spreads, variance = _starting_values(observations, class_of, start)
    level_variances, scores = _LevelVariances(), Scores.zeros(len(pair))
    # One advertiser to a class has no effect apart from its class's level.
    has_several = np.bincount(class_of, observations.bids > 0, classes) > 1
    has_effect = has_several[class_of].astype(float)

    def by_cell(x: np.ndarray) -> np.ndarray:
        return np.bincount(cell, x, classes * segments).reshape(classes, segments)

    def by_advertiser(x: np.ndarray) -> np.ndarray:
        return np.bincount(advertiser, x, len(class_of))

    for _ in range(_MOST_SCORING_STEPS):
        mean, spread = effects[advertiser] + value_levels[group, segment], spreads[group]
        (score, information, spread_score), bids = score_bids(
            pair, bounds, mean, spread, group, noise, scores
        )
        precision, limit = information / spread**2, _LONGEST_STEP * information
        target = precision * mean + np.clip(score, -limit, limit) / spread
        cell_precision, advertiser_precision = by_cell(precision), by_advertiser(precision)
        for _ in range(_BACKFITTING_PASSES):
            total = by_cell(target - precision * effects[advertiser])
            value_levels, level_variances = _fit_value_levels(
                total, cell_precision, value_levels, level_variances
            )
            total = by_advertiser(target - precision * value_levels[group, segment])
            posterior_precision = advertiser_precision + 1 / variance
            reliability = has_effect * advertiser_precision / posterior_precision
            effects = has_effect * total / posterior_precision
            # Backfitting is slow to pass a shift between a class and all of its members.
            shift = np.bincount(class_of, effects) / (np.bincount(class_of, reliability) + 1e-9)
            effects, value_levels = (
                effects - reliability * shift[class_of],
                value_levels + shift[:, None],
            )
            variance = _variance(effects, reliability.sum() - has_several.sum())

        # The spreads' scores lose what this step explained, and gain the degrees of freedom used.
        moved = effects[advertiser] + value_levels[group, segment] - mean
        degrees = np.bincount(class_of, reliability) + 1
        slope = np.bincount(group, spread_score - precision * moved**2, classes) + degrees
        curvature = np.bincount(group, (information + bids) / 2, classes) + _SPREAD_DAMPING_BIDS
        factor = np.sqrt(1 + np.clip(slope / curvature, *_VARIANCE_STEPS))
        widest = _WIDEST_SPREAD * observations.rough_fit.spread
        before, spreads = spreads, np.clip(spreads * factor, LEAST_SPREAD, widest)
        means_settled = precision @ moved**2 < _SETTLED_MEANS * information.sum()
        if means_settled and np.abs(spreads / before - 1).max() < _SETTLED_SPREADS:
            break
    mean = effects[advertiser] + value_levels[group, segment]
    score_bids(pair, bounds, mean, spreads[group], group, noise, scores)
    return Regression(class_of, effects, value_levels, spreads, variance, scores)


def _starting_values(
    observations: Observations, class_of: np.ndarray, start: Regression | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Effects, levels, spreads and the variance of effects."""
    if start is not None:
        parent = parents(class_of, start.class_of, observations.bids)
        variance = max(start.variance, _LEAST_STARTING_VARIANCE)
        return start.effects, start.value_levels[parent], start.spreads[parent], variance
    classes, rough = class_of.max() + 1, observations.rough_fit
    value_levels, spreads = (
        np.tile(rough.value_levels, (classes, 1)),
        np.full(classes, rough.spread),
    )
    return np.zeros(len(class_of)), value_levels, spreads, rough.spread**2 / 4


def parents(new: np.ndarray, old: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """For each new class, the old one that most of its bids were in."""
    overlap = np.zeros((new.max() + 1, old.max() + 1))
    np.add.at(overlap, (new, old), bids)
    return overlap.argmax(axis=1)


def _variance(effects: np.ndarray, degrees: float) -> float:
    """MacKay's fixed point for a random effect's variance: sum of squares / degrees of freedom."""
    return max(float(np.sum(effects**2)) / max(degrees, _LEAST_DEGREES), _LEAST_EFFECT_VARIANCE)


def _fit_value_levels(
    total: np.ndarray, precision: np.ndarray, value_levels: np.ndarray, variances: _LevelVariances
) -> tuple[np.ndarray, _LevelVariances]:
    """Fit level = fixed class effect + random segment effect + random interaction.

    Each cell observes total / precision. Every array has shape [classes, segments].
    """
    precision = precision + 1e-9  # an empty cell keeps its level, with no weight
    observed = (total + 1e-9 * value_levels) / precision
    interaction_variance = variances.interaction if len(observed) > 1 else 0.0
    weight = 1 / (1 / precision + interaction_variance)
    # The normal equations, with the segment effects eliminated.
    segment_precision = weight.sum(axis=0) + 1 / variances.segment
    by_class, by_segment = (weight * observed).sum(axis=1), (weight * observed).sum(axis=0)
    system = np.diag(weight.sum(axis=1)) - weight / segment_precision @ weight.T
    class_effects = np.linalg.solve(system, by_class - weight @ (by_segment / segment_precision))
    segment_effects = (by_segment - class_effects @ weight) / segment_precision
    additive = class_effects[:, None] + segment_effects
    reliability = interaction_variance * weight
    interaction = reliability * (observed - additive)

    segment_degrees = (weight.sum(axis=0) / segment_precision).sum() - 1
    interaction_degrees = (reliability * (1 - weight / segment_precision)).sum()
    return additive + interaction, _LevelVariances(
        max(_variance(segment_effects, segment_degrees), _LEAST_LEVEL_VARIANCE),
        max(_variance(interaction, interaction_degrees), _LEAST_LEVEL_VARIANCE),
    )
