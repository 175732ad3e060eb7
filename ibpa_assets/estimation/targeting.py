"""Which segments a class or an advertiser wants, as far as its bids are enough to say."""

from __future__ import annotations

import numpy as np

from ibpa_assets.estimation.observations import Observations

# Whoever would have been seen this many times in a segment, and never was, does not target it.
UNTARGETED_EVIDENCE = 10.0
_LEAST_BREADTH = 0.1


def bidding_rates(
    bids: np.ndarray, exposure: np.ndarray, dispersion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bidders per auction by class and segment, and each class's rate in its favourite segments.

    A rate is zero where the class stays away. The others shrink toward their mean, all the way if
    they differ by no more than noise, whose variance is `dispersion` times Poisson's.
    """
    exposure = np.maximum(exposure, 1e-6)
    apart = np.array([_seldom(*row) for row in zip(bids, exposure, strict=True)])
    apart &= (bids.sum(axis=0) > 0) | ~apart.all(axis=0)
    rates, ceilings = bids / exposure, np.empty(len(bids))
    for c, usual in enumerate(~apart):
        mean = bids[c, usual].sum() / exposure[c, usual].sum()
        weight, gap = exposure[c, usual] / (dispersion[c] * mean), rates[c, usual] - mean
        degrees = np.sum(exposure[c, usual] > 1e-3) - 1
        excess = weight @ gap**2 - degrees - 2 * np.sqrt(2 * max(degrees, 1))
        between = excess / (weight.sum() - weight @ weight / weight.sum()) if excess > 0 else 0.0
        reliability = between * weight / (between * weight + 1)
        rates[c, usual] = mean + reliability * gap
        ceilings[c] = _plateau(rates[c, usual], np.sqrt(reliability / weight), weight)
    return rates, ceilings


def _seldom(bids: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Segments where a class bids never or hardly ever, beyond what chance explains."""
    apart = np.zeros(len(bids), bool)
    for _ in range(3):
        expected = exposure * bids[~apart].sum() / exposure[~apart].sum()
        # A class that avoids many busy segments probably avoids the quiet ones that it missed.
        telling = expected >= UNTARGETED_EVIDENCE / 2
        odds = np.sum(telling & (bids == 0)) / (np.sum(telling & (bids > 0)) + 1)
        away = (bids == 0) & (max(odds, np.exp(-UNTARGETED_EVIDENCE)) > np.exp(-expected))
        apart = away | ((expected >= 2 * UNTARGETED_EVIDENCE) & (bids < expected / 10))
    return apart


def _plateau(rates: np.ndarray, error: np.ndarray, weight: np.ndarray) -> float:
    """The highest level that the data bear out. The plain maximum would chase noise."""
    level = (rates - 2 * error).max()
    for _ in range(5):
        top = rates + 2 * error >= level - 1e-9 * abs(level)
        level = max(level, np.average(rates[top], weights=weight[top]))
    return float(level)


def personal_targeting(
    seen: Observations, prior_of: np.ndarray, bids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each class's breadth, and how many of its class's segments each advertiser leaves out.

    Breadth is the chance that a member wants a segment that the class wants. `bids` is by class
    and segment.
    """
    advertiser, segment, _ = seen.pairs
    profiles = bids / bids.sum(axis=1, keepdims=True)
    least = UNTARGETED_EVIDENCE / np.maximum(seen.bids, 1)
    share = profiles[prior_of[advertiser], segment]
    telling = share >= least[advertiser]
    covered = np.bincount(advertiser, share * telling, len(least))
    skipped = -np.bincount(advertiser[telling], minlength=len(least))
    breadth = np.ones(len(bids))
    for c, profile in enumerate(np.sort(profiles, axis=1)):
        members = np.flatnonzero(prior_of == c)
        unclear = np.searchsorted(profile, least[members])
        skipped[members] += len(profile) - unclear
        testable = 1 - np.append(0, np.cumsum(profile))[unclear]
        if (judged := testable > 0.3).any():
            reach = np.maximum(covered[members[judged]] / testable[judged], _LEAST_BREADTH)
            breadth[c] = 1 / np.average(1 / reach, weights=seen.bids[members[judged]])
    return np.where(breadth > 0.995, 1.0, breadth), skipped
