"""The part of the level of values that comes back every week."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.budgets.days import whole_days
from ibpa_assets.learning.bidders import Bidders
from ibpa_assets.learning.changes import level_indexes
from ibpa_assets.learning.requests import DAY, WEEK, Requests

_FEWEST_IN_A_DAY = 30  # requests
_SMALLEST_CYCLE = 0.05  # in logarithms, from the lowest day to the highest
_RANGE_OF_SEVEN = 4.9  # standard errors, which seven normal draws span once in a hundred times
_PENALTY = 0.1  # on the cycle's own steps, so that a step seen in only one of two weeks is a shift


def weekly_cycle(requests: Requests, bidders: Bidders, factor: float = 0.0) -> np.ndarray:
    """The log level of each weekday from Monday, around a mean of 0. All 0 if none shows.

    With x_d the index of day d, and w(d) its weekday, the cycle c minimises

        sum over d of |x_d - x_(d-1) - (c_w(d) - c_w(d-1))| + 0.1 * sum over w of |c_w - c_(w-1)|.

    A lasting shift is one outlying step, which absolute deviations pass over. It takes eight whole
    days to see the week close. Under a common `factor`, the cycle must also exceed the range that
    seven means of that lognormal factor show by chance.
    """
    days, day_of, counts = np.unique(requests.days, return_inverse=True, return_counts=True)
    if days[-1] - days[0] < WEEK:
        return np.zeros(WEEK)
    index = level_indexes(bidders, day_of[requests.request_of], len(days))[:, 0]
    known = np.isfinite(index) & (counts >= _FEWEST_IN_A_DAY) & whole_days(counts)
    weekdays = requests.weekdays[np.cumsum(counts) - 1][known]
    if known.sum() <= WEEK or len(set(weekdays)) < WEEK:
        return np.zeros(WEEK)
    from sklearn.linear_model import QuantileRegressor

    each = np.eye(WEEK)
    design = np.vstack([np.diff(each[weekdays], axis=0), each - np.roll(each, 1, axis=0)])
    steps = np.append(np.diff(index[known]), np.zeros(WEEK))
    weights = np.append(np.ones(len(weekdays) - 1), np.full(WEEK, _PENALTY))
    fit = QuantileRegressor(alpha=0, fit_intercept=False).fit(design, steps, weights)
    cycle = fit.coef_ - fit.coef_.mean()
    chance = _RANGE_OF_SEVEN * np.sqrt(np.expm1(factor**2) * WEEK / counts[known].sum())
    return cycle if np.ptp(cycle) >= max(_SMALLEST_CYCLE, chance) else np.zeros(WEEK)


def coming_weekdays(requests: Requests) -> list[int]:
    """Those that a new plan would serve first: the next, and the last if half of it is left."""
    last = int(requests.weekdays[-1])
    is_morning = (requests.times[-1] + requests.utc_offset) % DAY < DAY / 2
    return [last] * bool(is_morning) + [(last + 1) % WEEK]


def planned_level(requests: Requests, cycle: np.ndarray) -> float:
    """The log level to fit a plan to: the coming day's, or the week's mean if that is lower.

    A plan may serve for a day or for weeks, and prices that are too high cost the most.
    """
    return float(min(0.0, *cycle[coming_weekdays(requests)]))


def without_cycle(requests: Requests, cycle: np.ndarray, level: float = 0.0) -> Requests:
    """The requests as if every day had this log level."""
    if not cycle.any():
        return requests
    return replace(requests, values=requests.values_times(np.exp(level - cycle)[requests.weekdays]))
