"""Statistics over advertisers in which no one of them counts for much, however it bids."""

from __future__ import annotations

import math

import numpy as np

# This many of the most active advertisers weigh the same, so none has more than a twentieth.
EQUAL_VOTERS = 20
# Among fewer, a median leaves one advertiser too much say in something that also prices it.
FEWEST_VOTERS = 5

_MAD_TO_DEVIATION = 1.4826  # for a normal distribution
_USUAL_DEVIATIONS = 2.0
_WINSORISED_DEVIATION = 0.9594  # of a standard normal that is held within those 2 deviations


def votes_of(bids: np.ndarray) -> np.ndarray:
    """Each advertiser's weight: its number of bids, up to that of the twentieth most active.

    The weights sum to 1, or are all 0 if nobody bid. The amounts bid play no part.
    """
    active = np.sort(bids[bids > 0])[::-1]
    if not len(active):
        return np.zeros(len(bids))
    capped = np.minimum(bids, active[:EQUAL_VOTERS][-1])
    return capped / capped.sum()


def parts_of_votes(advertisers: np.ndarray) -> np.ndarray:
    """For each bid, given its advertiser, an equal part of that advertiser's vote."""
    bids = np.bincount(advertisers)
    return votes_of(bids)[advertisers] / bids[advertisers]


def median(values: np.ndarray, votes: np.ndarray) -> float:
    """The weighted median, interpolated between neighbours. A value with no vote may be NaN."""
    values, votes = values[votes > 0], votes[votes > 0]
    order = np.argsort(values, kind="stable")
    middles = np.cumsum(votes[order]) - votes[order] / 2
    return float(np.interp(votes.sum() / 2, middles, values[order]))


def deviation(values: np.ndarray, votes: np.ndarray) -> float:
    """A standard deviation, from the median distance to the median."""
    return _MAD_TO_DEVIATION * median(np.abs(values - median(values, votes)), votes)


def winsorised(values: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """The values, held within the usual range: two deviations either side of the median."""
    middle, reach = median(values, votes), _USUAL_DEVIATIONS * deviation(values, votes)
    return np.clip(values, middle - reach, middle + reach)


def centre(values: np.ndarray, votes: np.ndarray) -> float:
    """The winsorised mean.

    Like a median it bounds each advertiser's say. But a median of a few can follow one of them all
    the way to its neighbour, where this moves only by that advertiser's share of the votes.
    """
    voting = votes > 0
    return float(np.average(winsorised(values, votes)[voting], weights=votes[voting]))


def spread_of(values: np.ndarray, votes: np.ndarray) -> float:
    """A standard deviation from the winsorised values, which moves as smoothly as `centre`."""
    voting = votes > 0
    distances = winsorised(values, votes)[voting] - centre(values, votes)
    return math.sqrt(np.average(distances**2, weights=votes[voting])) / _WINSORISED_DEVIATION


def effective_voters(votes: np.ndarray) -> float:
    """Kish's effective sample size: (sum of votes)^2 / sum of squared votes."""
    return float(votes.sum() ** 2 / (votes @ votes))


def shrunk_centre(values: np.ndarray, votes: np.ndarray) -> float:
    """The centre m with standard error e, times m^2 / (m^2 + e^2): near zero if it may be noise."""
    middle = centre(values, votes)
    squared_error = spread_of(values, votes) ** 2 / effective_voters(votes)
    return middle**3 / (middle**2 + squared_error) if middle else 0.0


def votes_by_group(bids: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`votes_of` within each group. Groups are numbered from 0, and every voter has a bid."""
    sizes, falling = np.bincount(groups), bids[np.lexsort((-bids, groups))]
    caps = falling[np.cumsum(sizes) - sizes + np.minimum(sizes, EQUAL_VOTERS) - 1]
    capped = np.minimum(bids, caps[groups])
    return capped / np.bincount(groups, capped)[groups]


def centres_by_group(
    values: np.ndarray, votes: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`centre` and `spread_of` within each group, for the votes of `votes_by_group`."""

    def medians(amounts: np.ndarray) -> np.ndarray:
        order = np.lexsort((amounts, groups))
        middles = np.cumsum(votes[order]) - votes[order] / 2  # group g lies between g and g + 1
        return np.interp(np.arange(groups.max() + 1) + 0.5, middles, amounts[order])[groups]

    middle = medians(values)
    reach = _USUAL_DEVIATIONS * _MAD_TO_DEVIATION * medians(np.abs(values - middle))
    held = np.clip(values, middle - reach, middle + reach)
    centres = np.bincount(groups, votes * held)
    variances = np.bincount(groups, votes * (held - centres[groups]) ** 2)
    return centres, np.sqrt(variances) / _WINSORISED_DEVIATION
