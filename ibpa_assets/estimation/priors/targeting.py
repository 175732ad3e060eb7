"""Which segments a class or an advertiser wants, as far as its bids are enough to say."""

from __future__ import annotations

import numpy as np

from ibpa_assets.estimation.priors.observations import Observations

# Whoever would have been seen this many times in a segment, and never was, does not target it.
UNTARGETED_EVIDENCE = 10.0
_LEAST_BREADTH = 0.1
_FULL_BREADTH = 0.995  # above it, everyone is taken to want all of its class's segments
# An advertiser shows its breadth only if an absence could be told on this share of its class's
# bids.
_LEAST_TESTABLE = 0.3
_SELDOM = 10  # a class with this many times fewer bids than expected keeps its own rate there
_CLEAR_ERRORS = 2
_SELDOM_PASSES, _PLATEAU_PASSES = 3, 5


def bidding_rates(
    bids: np.ndarray, exposure: np.ndarray, dispersion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bidders per auction by class and segment, and each class's rate in its favourite segments.

    A rate is zero where the class stays away. The others shrink toward their mean, all the way if
    they differ by no more than noise, whose variance is `dispersion` times Poisson's. The variance
    between segments is DerSimonian and Laird's, from the chi-square's clear excess over chance.

    `bids` and `exposure` (auctions in which a bidder would be seen) have shape [classes, segments].
    """
    exposure = np.maximum(exposure, 1e-6)
    avoided = np.array([_seldom(*row) for row in zip(bids, exposure, strict=True)])
    avoided &= (bids.sum(axis=0) > 0) | ~avoided.all(axis=0)
    rates, ceilings = bids / exposure, np.empty(len(bids))
    for c, usual in enumerate(~avoided):
        mean = bids[c, usual].sum() / exposure[c, usual].sum()
        weight = exposure[c, usual] / (dispersion[c] * mean)
        gap = rates[c, usual] - mean
        degrees = np.sum(exposure[c, usual] > 1e-3) - 1
        excess = weight @ gap**2 - degrees - _CLEAR_ERRORS * np.sqrt(2 * max(degrees, 1))
        variance_between = (
            excess / (weight.sum() - weight @ weight / weight.sum()) if excess > 0 else 0.0
        )
        reliability = variance_between * weight / (variance_between * weight + 1)
        rates[c, usual] = mean + reliability * gap
        ceilings[c] = _plateau(rates[c, usual], np.sqrt(reliability / weight), weight)
    return rates, ceilings


def _seldom(bids: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Segments where a class bids never or hardly ever, beyond what chance explains."""
    avoided = np.zeros(len(bids), bool)
    for _ in range(_SELDOM_PASSES):
        expected = exposure * bids[~avoided].sum() / exposure[~avoided].sum()
        # A class that avoids many busy segments probably avoids the quiet ones that it missed.
        informative = expected >= UNTARGETED_EVIDENCE / 2
        odds = np.sum(informative & (bids == 0)) / (np.sum(informative & (bids > 0)) + 1)
        absent = (bids == 0) & (max(odds, np.exp(-UNTARGETED_EVIDENCE)) > np.exp(-expected))
        avoided = absent | ((expected >= 2 * UNTARGETED_EVIDENCE) & (bids < expected / _SELDOM))
    return avoided


def _plateau(rates: np.ndarray, error: np.ndarray, weight: np.ndarray) -> float:
    """The highest rate that the data bear out. The plain maximum would chase noise."""
    plateau = (rates - _CLEAR_ERRORS * error).max()
    for _ in range(_PLATEAU_PASSES):
        top = rates + _CLEAR_ERRORS * error >= plateau - 1e-9 * abs(plateau)
        plateau = max(plateau, np.average(rates[top], weights=weight[top]))
    return float(plateau)


def personal_targeting(
    observations: Observations, prior_of: np.ndarray, bids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each class's breadth, and how many of its class's segments each advertiser leaves out.

    Breadth is the chance that a member wants a segment that the class wants. `bids` is by class
    and segment.
    """
    advertiser, segment, _ = observations.pairs
    profiles = bids / bids.sum(axis=1, keepdims=True)
    least_share = UNTARGETED_EVIDENCE / np.maximum(observations.bids, 1)
    share = profiles[prior_of[advertiser], segment]
    informative = share >= least_share[advertiser]
    covered = np.bincount(advertiser, share * informative, len(least_share))
    skipped = -np.bincount(advertiser[informative], minlength=len(least_share))
    breadth = np.ones(len(bids))
    for c, profile in enumerate(np.sort(profiles, axis=1)):
        members = np.flatnonzero(prior_of == c)
        unclear = np.searchsorted(profile, least_share[members])
        skipped[members] += len(profile) - unclear
        testable = 1 - np.append(0, np.cumsum(profile))[unclear]
        if (judged := testable > _LEAST_TESTABLE).any():
            reach = np.maximum(covered[members[judged]] / testable[judged], _LEAST_BREADTH)
            breadth[c] = 1 / np.average(1 / reach, weights=observations.bids[members[judged]])
    return np.where(breadth > _FULL_BREADTH, 1.0, breadth), skipped
