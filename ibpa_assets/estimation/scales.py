"""Each advertiser's scale, by interval-censored regression of log values.

A log value is an advertiser's effect, plus a level for its class in the segment, plus normal noise.
Effects are random, so thin advertisers and thin segments shrink by as much as the data ask.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numba import njit

from ibpa_assets.estimation.observations import Observations

_LEAST_SPREAD = 0.02
_WILD = 4.0  # no value pulls harder than one this many deviations out
_CHECKED_BIDS = 3000


@dataclass(frozen=True, eq=False)
class Regression:
    """`effects[a]`, `levels[c, t]` and `spreads[c]`, with `variance` between advertisers.

    `scores` is [3, bids]: each bid's pull on its mean and its information, both in units of the
    spread, and its pull on the variance. An exact value `z` deviations out has z, 1 and z² - 1.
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

    def shared_in_auctions(self, seen: Observations) -> tuple[float, float]:
        """The correlation between the noise of bids in one auction, and its standard error.

        The model takes it to be zero. This is the score test of an effect for each auction.
        """
        sums, squares = (
            np.add.reduceat(self.scores[:2] ** k, seen.offsets[:-1], 1) for k in (1, 2)
        )
        products, pairs = sums**2 - squares
        total = pairs.sum() + 1e-9
        return float(products.sum() / total), float(np.linalg.norm(products) / total)

    def predictive_effects(self, seen: Observations) -> np.ndarray:
        """Effects that vary as much as `without_own_bid`: zero for an advertiser seen once."""
        precision = self.precisions(seen) * self.variance
        kept = 1 - 1 / np.maximum(seen.bids, 1)
        return self.effects * kept * (precision + 1) / (precision * kept + 1)


def fit_regression(
    seen: Observations, class_of: np.ndarray, start: Regression | None = None
) -> Regression:
    """Maximum likelihood by scoring steps, each solved by backfitting."""
    advertiser, segment, pair = seen.pairs
    shape = (class_of.max() + 1, seen.shape[1])
    group = class_of[advertiser]
    cell = group * shape[1] + segment
    effects, levels, spreads, variance = _starting_values(seen, class_of, start)
    variances, scores = np.array([0.1, 0.02]), np.empty((3, len(pair)))
    # One advertiser to a class has no effect apart from its class's level.
    members = np.bincount(class_of, seen.bids > 0, shape[0])
    free = (members[class_of] > 1).astype(float)
    for _ in range(25):
        mean, spread = effects[advertiser] + levels.ravel()[cell], spreads[group]
        pull, weight, excess, bids = _score(
            pair, seen.low, seen.high, seen.floor, mean, spread, scores
        )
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
        before, spreads = spreads, np.maximum(spreads * np.sqrt(1 + step), _LEAST_SPREAD)
        settled = precision @ moved**2 < 2e-5 * weight.sum()
        if settled and np.abs(spreads / before - 1).max() < 5e-3:
            break
    mean = effects[advertiser] + levels.ravel()[cell]
    _score(pair, seen.low, seen.high, seen.floor, mean, spreads[group], scores)
    return Regression(class_of, effects, levels, spreads, variance, scores)


def _starting_values(
    seen: Observations, class_of: np.ndarray, start: Regression | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    size = class_of.max() + 1
    if start is not None:
        levels, spreads = start.levels[[0] * size], start.spreads[[0] * size]
        return start.effects, levels, spreads, max(start.variance, 0.01)
    bounded = np.isfinite(seen.high)
    point, segment = seen.high[bounded], seen.segment[bounded]
    total, count = (np.bincount(segment, w, seen.shape[1]) for w in (point, None))
    levels = (total + point.mean()) / (count + 1)
    spread = max(np.std(point - levels[segment]), _LEAST_SPREAD)
    return np.zeros(len(class_of)), np.tile(levels, (size, 1)), np.full(size, spread), spread**2 / 4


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


@njit(cache=True, nogil=True, error_model="numpy")
def _score(
    pair: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    floor: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    scores: np.ndarray,
) -> np.ndarray:
    """Fill `scores`, and add them up by pair, followed by the number of informative bids."""
    totals = np.zeros((4, len(mean)))
    for i in range(len(pair)):
        p = pair[i]
        if low[i] <= floor[i] and high[i] == np.inf:
            scores[0, i] = scores[1, i] = scores[2, i] = 0.0
            continue
        centre, unit = mean[p], 1 / spread[p]
        first, second = _moments((low[i] - centre) * unit, (high[i] - centre) * unit)
        # A reserve far above the mean would let a few bids stand for a vast unseen crowd.
        cut = min((floor[i] - centre) * unit, 1.5)
        seen_first, seen_second = _moments(cut, np.inf) if cut > -_WILD else (0.0, 1.0)
        scores[0, i] = first - seen_first
        scores[1, i] = max(seen_second - seen_first**2 - second + first**2, 0.01)
        scores[2, i] = second - seen_second
        for k in range(3):
            totals[k, p] += scores[k, i]
        totals[3, p] += 1
    return totals


@njit(cache=True, nogil=True, error_model="numpy")
def _moments(low: float, high: float) -> tuple[float, float]:
    """The mean and mean square of a standard normal within an interval."""
    low, high = min(max(low, -30.0), _WILD), max(min(high, 30.0), -_WILD)
    if high - low < 0.01:
        middle = min(max((low + high) / 2, -_WILD), _WILD)
        return middle, middle * middle
    mass = (math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2))) * math.sqrt(math.pi / 2)
    at_low, at_high = math.exp(-low * low / 2), math.exp(-high * high / 2)
    return (at_low - at_high) / mass, 1 + (low * at_low - high * at_high) / mass


def carryover(
    seen: Observations, fit: Regression, held_out: np.ndarray, rng: np.random.Generator
) -> tuple[float, float] | None:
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
    low, high, floor = (
        np.exp(np.clip((x[rows] - level) / spread[advertiser], -limit, limit))
        for x, limit in ((seen.low, 7), (seen.high, 7), (seen.floor, 8))
    )
    high = np.where(high < low * 1.001, low, high)
    floor = np.minimum(floor, np.minimum(0.999 * low, np.exp(effect + 1.5)))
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
    return (float(slope), float(error)) if np.isfinite(slope + error) else None
