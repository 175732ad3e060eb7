"""How far values have moved since launch, judged for each advertiser from the others alone.

An advertiser's *change* is the logarithm of its mean bid over the mean that the launch market
expected of it. Its new scale is its launch scale times exp(predicted change). Advertisers are dealt
into folds, and each fold's prediction is made from the other folds, so no bid enters the scale of
its own bidder.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.learning.votes import FEWEST_VOTERS, centre, shrunk_centre, votes_of

FOLDS = 10
# The slope on launch scales is fitted to the most active advertisers, if there are enough.
_FEWEST_FOR_SLOPE, _MOST_FOR_SLOPE = 8, 100
_ONE_STANDARD_ERROR = 0.68  # as a confidence level


class ValueLevels(NamedTuple):
    """Changes in logarithms, by advertiser. `observed` is NaN for one that has no bid above 0."""

    observed: np.ndarray
    predicted: np.ndarray

    @property
    def surprises(self) -> np.ndarray:
        """What the publisher declines to learn about each advertiser."""
        return self.observed - self.predicted


def cross_fit(
    changes: np.ndarray, bids: np.ndarray, classes: np.ndarray, launch_scales: np.ndarray
) -> ValueLevels:
    """Predict each advertiser's change from advertisers in other folds.

    The model is change = market + class + slope * (log launch scale - its class's mean). The slope
    lies between 0, where launch scales still hold, and -1, where they have gone stale and say
    nothing. An advertiser that has no rival keeps its launch scale.

    Args:
        changes: Observed changes. Shape [advertisers], as are the others.
        bids: How many bids each change rests on.
        classes: Each advertiser's prior at launch.
        launch_scales: Each advertiser's scale at launch.
    """
    log_scales, weights = np.log(launch_scales), votes_of(bids) + 1e-12
    class_means = np.bincount(classes, weights * log_scales) / np.bincount(classes, weights)
    relative_scales = log_scales - class_means[classes]
    ranks = np.argsort(np.argsort(-bids, kind="stable"))
    predicted = np.zeros(len(changes))
    for fold in range(min(FOLDS, len(changes))):
        in_fold = ranks % FOLDS == fold
        others_bids = np.where(in_fold, 0, bids)
        if others_bids.any():
            predicted[in_fold] = _predict(changes, others_bids, classes, relative_scales)[in_fold]
    return ValueLevels(changes, predicted)


def _predict(
    changes: np.ndarray, bids: np.ndarray, classes: np.ndarray, relative_scales: np.ndarray
) -> np.ndarray:
    """Everyone's predicted change, from the advertisers that have `bids`."""
    predicted = _slope(changes, bids, relative_scales) * relative_scales
    predicted += centre(changes - predicted, votes_of(bids))
    unexplained = changes - predicted
    for members in classes == np.unique(classes)[:, None]:
        class_bids = np.where(members, bids, 0)
        if np.count_nonzero(class_bids) >= FEWEST_VOTERS - 1:  # the one to be predicted is left out
            predicted[members] += shrunk_centre(unexplained[members], votes_of(bids[members]))
    return predicted


def _slope(changes: np.ndarray, bids: np.ndarray, relative_scales: np.ndarray) -> float:
    """The Theil-Sen slope, moved one standard error toward keeping the launch scales."""
    from scipy.stats import theilslopes

    active = np.argsort(-bids, kind="stable")[: min(np.count_nonzero(bids), _MOST_FOR_SLOPE)]
    scales = relative_scales[active].round(6)
    if len(np.unique(scales)) < _FEWEST_FOR_SLOPE:
        return 0.0
    fit = theilslopes(changes[active], scales, alpha=_ONE_STANDARD_ERROR)
    return float(np.clip(np.nan_to_num(fit.high_slope), -1, 0))
