"""Who takes part: from the bidders that logs show to the population behind them.

A market draws N bidders whatever the segment, and each wants segment t with chance `rate[t]`. Logs
show only those who wanted it, and only auctions with at least one of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ibpa_assets.market import Counts

# A class that would have been seen this many times in a segment, and never was, does not target it.
UNTARGETED_EVIDENCE = 10.0
# Segments that nearly always show one bidder could hide any number of empty auctions.
_LEAST_BIDDERS = 1.02
_LARGEST_POPULATION = 2000


@dataclass(frozen=True, eq=False)
class Participation:
    """`wanting[c, t]` is the chance that a bidder of class c wants segment t.

    `logged[t]` is the chance that an auction of the segment draws a bid, and `probabilities` are
    the segments' shares of all auctions, logged or not.
    """

    bidders: Counts
    class_shares: np.ndarray
    wanting: np.ndarray
    logged: np.ndarray
    probabilities: np.ndarray

    @property
    def logged_share(self) -> float:
        return float(min(self.probabilities @ self.logged, 1))


def thinning_table(sizes: np.ndarray, rate: float, seen: np.ndarray) -> np.ndarray:
    """Pr(`seen[j]` of `sizes[i]` bidders want the segment), as [sizes, seen]."""
    size, absent = sizes[:, None], np.maximum(sizes[:, None] - seen, 0)
    ways = gammaln(size + 1) - gammaln(seen + 1) - gammaln(absent + 1)
    chance = np.exp(np.minimum(ways + xlogy(seen, rate) + xlog1py(absent, -rate), 0))
    return np.where(seen <= size, chance, 0)


def as_logged(turnout: np.ndarray) -> Participation:
    """The paper's reading: bidder counts as logged, and everyone wants every segment."""
    auctions = turnout[:, 1:].sum(axis=1)
    return Participation(
        Counts(np.arange(1, turnout.shape[1]), turnout[:, 1:].sum(axis=0)),
        np.ones(1),
        np.ones((1, len(turnout))),
        np.ones(len(turnout)),
        np.maximum(auctions, 0.5) / np.maximum(auctions, 0.5).sum(),
    )


def fit_participation(turnout: np.ndarray, bids: np.ndarray, prior_bids: float) -> Participation:
    """Undo the thinning.

    `turnout[t, n]` counts auctions of segment t with n bids, and `bids[c, t]` the bids of class c
    in it. Rates shrink toward their class's average with the weight of `prior_bids` bids. Logs fix
    only the product of a class's size and its rates, so each class is made as small as it can be:
    it always wants its favourite segments.
    """
    auctions = turnout[:, 1:].sum(axis=1).astype(float)
    per_auction = bidding_rates(bids, auctions, prior_bids)
    auctions = np.maximum(auctions, 0.5)
    seen_mean = np.maximum(per_auction.sum(axis=0), _LEAST_BIDDERS)
    logged, bidders = np.ones(len(auctions)), None
    for _ in range(8):
        intensity = per_auction * logged
        ceilings = np.array([_plateau(row, auctions / logged) for row in intensity])
        wanting = np.minimum(intensity / ceilings[:, None], 1)
        shares = ceilings / ceilings.sum()
        rates = np.clip(shares @ wanting, 1e-6, 1)
        bidders = _fit_bidders(turnout, rates, bidders)
        before, logged = logged, _logged_at_mean(bidders, seen_mean)
        if np.abs(logged / before - 1).max() < 1e-3:
            break
    assert bidders is not None
    logged = _chance_of_a_bid(bidders, rates)
    exposure = auctions / logged
    return Participation(bidders, shares, wanting, logged, exposure / exposure.sum())


def bidding_rates(bids: np.ndarray, auctions: np.ndarray, prior_bids: float) -> np.ndarray:
    """Bids per logged auction, by class and segment; zero where a class is known to stay away."""
    average = bids.sum(axis=1, keepdims=True) / auctions.sum()
    away = (bids == 0) & (average * auctions >= UNTARGETED_EVIDENCE)
    targeted = np.where(away, 0, auctions).sum(axis=1, keepdims=True)
    average = np.maximum(bids.sum(axis=1, keepdims=True), 0.5) / targeted
    rates = np.where(away, 0, (bids + prior_bids) / (auctions + prior_bids / average))
    # The number of bids in an auction is far better known than which class made them.
    total = (bids.sum(axis=0) + 2 * bids.sum() / auctions.sum()) / (auctions + 2)
    if len(bids) == 1:
        return rates
    return rates * total / np.maximum(rates.sum(axis=0), 1e-300)


def _plateau(intensity: np.ndarray, exposure: np.ndarray) -> float:
    """The highest level that the data bear out. The plain maximum would chase noise."""
    error = np.sqrt(intensity / exposure)
    level = max((intensity - 2 * error).max(), np.average(intensity, weights=exposure))
    for _ in range(5):
        top = intensity + 2 * error >= level * (1 - 1e-9)
        level = max(level, np.average(intensity[top], weights=exposure[top]))
    return float(level)


def _fit_bidders(turnout: np.ndarray, rates: np.ndarray, start: Counts | None) -> Counts:
    """The distribution of N by EM, with the auctions that drew no bid as missing data."""
    seen = np.flatnonzero(turnout[:, 1:].sum(axis=0)) + 1
    counts = turnout[:, seen]
    if rates.min() > 1 - 1e-9:
        return Counts(seen, counts.sum(axis=0))
    typical = np.average(rates, weights=counts.sum(axis=1))
    largest = min(int(seen[-1] / typical) + 1, max(_LARGEST_POPULATION, seen[-1]))
    sizes = np.unique(np.append(np.geomspace(1, largest, 96).round(), seen[-1])).astype(int)
    # Rates that agree to a percent share a table, which keeps many segments cheap.
    level, group = np.unique(np.round(np.log(rates), 2), return_inverse=True)
    pooled = np.zeros((len(level), len(seen)))
    np.add.at(pooled, group, counts)
    table = np.concatenate(
        [
            thinning_table(sizes, min(np.exp(x), 1 - 1e-6), seen[row > 0])
            for x, row in zip(level, pooled, strict=True)
        ],
        axis=1,
    )
    empty = (1 - np.exp(level)) ** sizes[:, None]
    weights, totals = pooled[pooled > 0], pooled.sum(axis=1)
    mass = np.gradient(sizes) / sizes if len(sizes) > 1 else np.ones(1)
    mass /= mass.sum()
    if start is not None:
        mass = 1e-3 * mass + np.interp(sizes, start.values, start.probabilities, 0, 0)
        mass /= mass.sum()
    for _ in range(150):
        unseen = empty @ (totals / (1 - mass @ empty))
        mass *= table @ (weights / np.maximum(mass @ table, 1e-300)) + unseen
        mass /= mass.sum()
    return Counts(sizes, np.where(mass > 1e-7, mass, 0))


def _chance_of_a_bid(bidders: Counts, rates: np.ndarray) -> np.ndarray:
    return 1 - (1 - rates[:, None]) ** bidders.values @ bidders.probabilities


def _logged_at_mean(bidders: Counts, seen_mean: np.ndarray) -> np.ndarray:
    """The chance of a bid at the rates that give these mean bidders per logged auction."""
    rates = np.geomspace(1e-6, 1, 600)
    logged = _chance_of_a_bid(bidders, rates)
    return np.interp(seen_mean, np.maximum.accumulate(rates * bidders.mean / logged), logged)
