"""Each advertiser's scale, by interval-censored regression of log values.

A log value is an advertiser's effect, plus a level for its class in the segment, plus noise.
Effects are random, so thin advertisers and thin segments shrink by as much as the data ask.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.noise import NORMAL, score_bids
from ibpa_assets.estimation.observations import LEAST_SPREAD, Observations

_CHECKED_BIDS = 3000


class Slope(NamedTuple):
    estimate: float
    error: float


class AuctionCorrelation(NamedTuple):
    """The correlation between the noise of two bids in one auction. Each has shape [segments]."""

    estimate: np.ndarray
    error: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    """`effects[a]`, `levels[c, t]` and `spreads[c]`, with `variance` between advertisers.

    `scores` is [3, bids]: each bid's pull on its mean and its information, both in units of the
    spread, and its pull on the variance. Under normal noise, an exact value `z` deviations out has
    z, 1 and z² - 1.
    """

    class_of: np.ndarray
    effects: np.ndarray
    levels: np.ndarray
    spreads: np.ndarray
    variance: float
    scores: np.ndarray

    def precisions(self, seen: Observations, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """What the bids, so weighted, say of each advertiser's effect."""
        total = np.bincount(seen.advertiser, self.scores[1] * weights, seen.shape[0])
        return total / self.spreads[self.class_of] ** 2

    def without_own_bid(self, seen: Observations) -> np.ndarray:
        """For each bid, its advertiser's effect as the other bids give it."""
        spread = self.spreads[self.class_of][seen.advertiser]
        rest = self.precisions(seen)[seen.advertiser] - self.scores[1] / spread**2
        pull = self.scores[0] / spread / (rest + 1 / self.variance)
        return self.effects[seen.advertiser] - pull

    def auction_correlation(self, seen: Observations) -> AuctionCorrelation:
        """By segment, the correlation between the noise of bids in one auction, and its error.

        The model takes it to be zero. This is the score test of an effect for each auction.
        """
        first, scores = seen.offsets[:-1], self.scores[:2]
        products, pairs = np.add.reduceat(scores, first, 1) ** 2 - np.add.reduceat(
            scores**2, first, 1
        )
        total, squares, weight = (
            np.bincount(seen.segment[first], x, seen.shape[1])
            for x in (products, products**2, pairs)
        )
        return AuctionCorrelation(total / (weight + 1e-9), np.sqrt(squares) / (weight + 1e-9))

    def predictive_effects(self, seen: Observations) -> np.ndarray:
        """Effects that vary as much as `without_own_bid`: zero for an advertiser seen once."""
        precision = self.precisions(seen) * self.variance
        kept = 1 - 1 / np.maximum(seen.bids, 1)
        return self.effects * kept * (precision + 1) / (precision * kept + 1)


def fit_regression(
    seen: Observations,
    class_of: np.ndarray,
    start: Regression | None = None,
    noise: np.ndarray | None = None,
) -> Regression:
    """Maximum likelihood by scoring steps, each solved by backfitting.

    `noise` has a shape for each class, and is normal by default.
    """
    advertiser, segment, pair = seen.pairs
    shape = (class_of.max() + 1, seen.shape[1])
    group, bounds = class_of[advertiser], (seen.low, seen.high, seen.floor)
    noise = np.tile(NORMAL, (shape[0], 1, 1)) if noise is None else noise
    cell = group * shape[1] + segment
    effects, levels, spreads, variance = _starting_values(seen, class_of, start)
    variances, scores = np.array([0.1, 0.02]), np.empty((3, len(pair)))
    # One advertiser to a class has no effect apart from its class's level.
    members = np.bincount(class_of, seen.bids > 0, shape[0])
    free = (members[class_of] > 1).astype(float)
    for _ in range(25):
        mean, spread = effects[advertiser] + levels.ravel()[cell], spreads[group]
        pull, weight, excess, bids = score_bids(pair, bounds, mean, spread, group, noise, scores)
        precision = weight / spread**2
        target = precision * mean + np.clip(pull, -2 * weight, 2 * weight) / spread
        own = np.bincount(advertiser, precision, len(effects))
        in_cell = np.bincount(cell, precision, levels.size).reshape(shape)
        for _ in range(5):
            total = np.bincount(cell, target - precision * effects[advertiser], levels.size)
            levels, variances = _fit_levels(total.reshape(shape), in_cell, levels, variances)
            total = np.bincount(advertiser, target - precision * levels.ravel()[cell], len(own))
            reliability = free * own / (own + 1 / variance)
            effects = free * total / (own + 1 / variance)
            # Backfitting is slow to pass a shift between a class and all of its members.
            shift = np.bincount(class_of, effects) / (np.bincount(class_of, reliability) + 1e-9)
            effects, levels = effects - reliability * shift[class_of], levels + shift[:, None]
            variance = _variance(effects, reliability.sum() - (members > 1).sum())
        moved = effects[advertiser] + levels.ravel()[cell] - mean
        fitted = np.bincount(class_of, reliability) + 1
        gap = np.bincount(group, excess - precision * moved**2, shape[0]) + fitted
        step = np.clip(gap / (np.bincount(group, (weight + bids) / 2, shape[0]) + 3), -0.75, 3)
        # Bids heaped on their reserves would otherwise be likeliest under an endless spread.
        widest = 4 * seen.rough_fit[1]
        before, spreads = spreads, np.clip(spreads * np.sqrt(1 + step), LEAST_SPREAD, widest)
        settled = precision @ moved**2 < 2e-5 * weight.sum()
        if settled and np.abs(spreads / before - 1).max() < 5e-3:
            break
    mean = effects[advertiser] + levels.ravel()[cell]
    score_bids(pair, bounds, mean, spreads[group], group, noise, scores)
    return Regression(class_of, effects, levels, spreads, variance, scores)


def _starting_values(
    seen: Observations, class_of: np.ndarray, start: Regression | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    size = class_of.max() + 1
    if start is not None:
        parent = parents(class_of, start.class_of, seen.bids)
        return start.effects, start.levels[parent], start.spreads[parent], max(start.variance, 0.01)
    levels, spread = seen.rough_fit
    return np.zeros(len(class_of)), np.tile(levels, (size, 1)), np.full(size, spread), spread**2 / 4


def parents(new: np.ndarray, old: np.ndarray, bids: np.ndarray) -> np.ndarray:
    """For each new class, the old one that most of its bids were in."""
    overlap = np.zeros((new.max() + 1, old.max() + 1))
    np.add.at(overlap, (new, old), bids)
    return overlap.argmax(axis=1)


def _variance(effects: np.ndarray, degrees: float) -> float:
    """MacKay's fixed point for the marginal likelihood of a random effect's variance."""
    return max(float(np.sum(effects**2)) / max(degrees, 0.5), 1e-6)


def _fit_levels(
    total: np.ndarray, precision: np.ndarray, levels: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Class plus segment plus interaction, and new variances for the last two."""
    precision = precision + 1e-9
    raw = (total + 1e-9 * levels) / precision
    several = len(raw) > 1
    weight = 1 / (1 / precision + several * variances[1])
    damping = weight.sum(axis=0) + 1 / variances[0]
    system = np.diag(weight.sum(axis=1)) - weight / damping @ weight.T
    by_segment = (weight * raw).sum(axis=0)
    classes = np.linalg.solve(system, (weight * raw).sum(axis=1) - weight @ (by_segment / damping))
    segments = (by_segment - classes @ weight) / damping
    additive = classes[:, None] + segments
    reliability = several * variances[1] * weight
    interaction = reliability * (raw - additive)
    degrees = (weight.sum(axis=0) / damping).sum() - 1, (reliability * (1 - weight / damping)).sum()
    updated = [_variance(segments, degrees[0]), _variance(interaction, degrees[1])]
    return additive + interaction, np.maximum(updated, 1e-4)


def carryover(
    seen: Observations, fit: Regression, held_out: np.ndarray, rng: np.random.Generator
) -> Slope | None:
    """How much of the effects fitted without the held-out bids shows in them, with its error.

    This is the slope of an interval-censored regression. It is near 1 when scales are stable and
    rightly shrunk. None if the effects differ too little to tell.
    """
    precision, spread = fit.precisions(seen, ~held_out), fit.spreads[fit.class_of]
    pull = np.bincount(seen.advertiser, fit.scores[0] * ~held_out, len(spread)) / spread
    effects = (precision * fit.effects + pull) / (precision + 1 / fit.variance)
    rows = rng.permutation(np.flatnonzero(held_out & (fit.scores[1] > 0)))[:_CHECKED_BIDS]
    advertiser = seen.advertiser[rows]
    effect = effects[advertiser] / spread[advertiser]
    if len(rows) < 200 or effect.std() * np.sqrt(len(rows)) < 4:
        return None
    import pandas as pd
    from lifelines import LogNormalAFTFitter
    from lifelines.exceptions import ConvergenceError

    level = fit.levels[fit.class_of[advertiser], seen.segment[rows]]
    # lifelines needs values near 1, and bounds that are positive and finite.
    stretch = max(np.abs(effect).max() / 3, 1)
    unit, effect = spread[advertiser] * stretch, effect / stretch
    low, high, floor = (
        np.exp(np.clip((x[rows] - level) / unit, -limit, limit))
        for x, limit in ((seen.low, 7), (seen.high, 7), (seen.floor, 8))
    )
    high = np.where(high < low * 1.001, low, high)
    floor = np.minimum(floor, np.minimum(0.999 * low, np.exp(effect + 1.5 / stretch)))
    table = pd.DataFrame({"low": low, "high": high, "floor": floor, "effect": effect})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = LogNormalAFTFitter().fit_interval_censoring(
                table, "low", "high", entry_col="floor"
            )
    except ConvergenceError:
        return None
    slope, error = model.params_["mu_", "effect"], model.standard_errors_["mu_", "effect"]
    return Slope(float(slope), float(error)) if np.isfinite(slope + error) else None
