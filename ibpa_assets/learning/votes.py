"""Statistics over advertisers in which no one of them counts for much, however it bids."""

from __future__ import annotations

import math

import numpy as np

# This many of the most active advertisers weigh the same, so none has more than a twentieth.
EQUAL_VOTERS = 20
# Among fewer, a median leaves one advertiser too much say in something that also prices it.
FEWEST_VOTERS = 5

_MAD_TO_DEVIATION = 1.4826  # for a normal distribution
_MEDIAN_ERROR = math.sqrt(math.pi / 2)  # the standard error of a median over that of a mean


def votes_of(bids: np.ndarray) -> np.ndarray:
    """Each advertiser's weight: its number of bids, up to that of the twentieth most active.

    The weights sum to 1, or are all 0 if nobody bid. The amounts bid play no part.
    """
    active = np.sort(bids[bids > 0])[::-1]
    if not len(active):
        return np.zeros(len(bids))
    capped = np.minimum(bids, active[:EQUAL_VOTERS][-1])
    return capped / capped.sum()


def median(values: np.ndarray, votes: np.ndarray) -> float:
    """The weighted median, interpolated between neighbours. A value with no vote may be NaN."""
    values, votes = values[votes > 0], votes[votes > 0]
    order = np.argsort(values, kind="stable")
    middles = np.cumsum(votes[order]) - votes[order] / 2
    return float(np.interp(votes.sum() / 2, middles, values[order]))


def deviation(values: np.ndarray, votes: np.ndarray) -> float:
    """A standard deviation, from the median distance to the median."""
    return _MAD_TO_DEVIATION * median(np.abs(values - median(values, votes)), votes)


def effective_voters(votes: np.ndarray) -> float:
    """Kish's effective sample size: (sum of votes)^2 / sum of squared votes."""
    return float(votes.sum() ** 2 / (votes @ votes))


def median_error(spread: float, votes: np.ndarray) -> float:
    """The standard error of the median of values with this standard deviation."""
    return _MEDIAN_ERROR * spread / math.sqrt(effective_voters(votes))


def shrunk_median(values: np.ndarray, votes: np.ndarray) -> float:
    """The median m with standard error e, times m^2 / (m^2 + e^2): near zero if it may be noise."""
    middle = median(values, votes)
    error = median_error(deviation(values, votes), votes)
    return middle**3 / (middle**2 + error**2) if middle else 0.0
