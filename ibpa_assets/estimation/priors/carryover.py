"""A test of the fitted scales: do they show in bids that they were not fitted to?"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.priors.noise import HIGHEST_FLOOR
from ibpa_assets.estimation.priors.observations import Observations
from ibpa_assets.estimation.priors.scales import Regression

_FEWEST_BIDS, _MOST_BIDS = 200, 3000
_LEAST_PRECISION = 4  # one over the slope's standard error, if all bids were exact
# lifelines needs values near 1, and bounds that are positive and finite. These are in spreads.
_LARGEST_EFFECT = 3
_FARTHEST_BOUND = 7
_NARROW = 1e-3  # a narrower interval counts as exact, and a floor stays this far below its bid


class Slope(NamedTuple):
    estimate: float
    error: float


def carryover(
    observations: Observations, fit: Regression, held_out: np.ndarray, rng: np.random.Generator
) -> Slope | None:
    """The slope of held-out log values on the effects fitted without them.

    It comes from an interval-censored regression, and is near 1 when scales are stable and rightly
    shrunk. None if the effects differ too little to tell.
    """
    spread = fit.spreads[fit.class_of]
    precision = fit.precisions(observations, ~held_out)
    score = np.bincount(observations.advertiser, fit.scores.mean * ~held_out, len(spread)) / spread
    effects = (precision * fit.effects + score) / (precision + 1 / fit.variance)
    informative = np.flatnonzero(held_out & (fit.scores.information > 0))
    rows = rng.permutation(informative)[:_MOST_BIDS]
    advertiser = observations.advertiser[rows]
    effect = effects[advertiser] / spread[advertiser]
    if len(rows) < _FEWEST_BIDS or effect.std() * np.sqrt(len(rows)) < _LEAST_PRECISION:
        return None

    value_level = fit.value_levels[fit.class_of[advertiser], observations.segment[rows]]
    stretch = max(np.abs(effect).max() / _LARGEST_EFFECT, 1)
    unit, effect = spread[advertiser] * stretch, effect / stretch

    def standardised(log_values: np.ndarray, limit: float) -> np.ndarray:
        return np.exp(np.clip((log_values[rows] - value_level) / unit, -limit, limit))

    low = standardised(observations.low, _FARTHEST_BOUND)
    high = standardised(observations.high, _FARTHEST_BOUND)
    floor = standardised(observations.floor, _FARTHEST_BOUND + 1)
    highest_floor = np.minimum((1 - _NARROW) * low, np.exp(effect + HIGHEST_FLOOR / stretch))
    high = np.where(high < low * (1 + _NARROW), low, high)
    return _censored_slope(low, high, np.minimum(floor, highest_floor), effect)


def _censored_slope(
    low: np.ndarray, high: np.ndarray, floor: np.ndarray, effect: np.ndarray
) -> Slope | None:
    import pandas as pd
    from lifelines import LogNormalAFTFitter
    from lifelines.exceptions import ConvergenceError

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
