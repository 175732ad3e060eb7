"""Who takes part: from the bidders that logs show to the population behind them.

A market draws N bidders whatever the segment. Logs show only those who wanted the segment, often
only those who met the reserve, and only auctions with at least one of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.targeting import bidding_rates
from ibpa_assets.market import Counts

# Where nearly every logged auction has one bidder, any number of empty ones could be hidden.
_LEAST_LOGGED = 0.1
_LARGEST_POPULATION = 2000
_BANDS, _BAND_AUCTIONS = 6, 12


@dataclass(frozen=True, eq=False)
class Turnout:
    """Auctions in strata of one segment and similar reserves: `counts[s, n]` have n bids."""

    stratum_of: np.ndarray
    segment_of: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, log: AuctionLog, segments: int, by_reserve: bool) -> Turnout:
        band = np.zeros(len(log), int)
        for own in log.by_segment(segments) if by_reserve else ():
            if (bands := min(_BANDS, len(own) // _BAND_AUCTIONS)) > 1:
                cuts = np.quantile(log.reserve[own], np.arange(1, bands) / bands, method="lower")
                band[own] = np.searchsorted(np.unique(cuts), log.reserve[own])
        key = np.append(np.arange(segments) * _BANDS, log.segment * _BANDS + band)
        strata, place = np.unique(key, return_inverse=True)
        counts = np.zeros((len(strata), log.bidders.max() + 1))
        np.add.at(counts, (place[segments:], log.bidders), 1)
        return cls(place[segments:], strata // _BANDS, counts)

    def by_segment(self, table: np.ndarray) -> np.ndarray:
        """Add up the last axis, from strata to segments."""
        return np.add.reduceat(table, np.flatnonzero(np.diff(self.segment_of, prepend=-1)), axis=-1)

    @property
    def dispersion(self) -> float:
        """The variance of bids per auction within strata, over their mean."""
        n, auctions = np.arange(self.counts.shape[1]), self.counts.sum(axis=1)
        bids = self.counts @ n
        squares = self.counts.sum(axis=0) @ n**2 - np.sum(bids**2 / np.maximum(auctions, 1))
        degrees = auctions.sum() - np.count_nonzero(auctions)
        return float((squares / bids.sum() * auctions.sum() + 3) / (degrees + 3))


@dataclass(frozen=True, eq=False)
class Participation:
    """`targeting_rates[c, t]` is the chance that a bidder of class c wants segment t.

    `logged[s]` is the chance that an auction of the stratum draws a bid.
    """

    bidders: Counts
    class_shares: np.ndarray
    targeting_rates: np.ndarray
    logged: np.ndarray


def thinning_table(sizes: np.ndarray, rate: float | np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Pr(`seen[j]` of `sizes[i]` bidders show up), as [sizes, seen]. `rate` may vary with j."""
    size, absent = sizes[:, None], np.maximum(sizes[:, None] - seen, 0)
    factorial = gammaln(np.arange(max(sizes.max(), seen.max()) + 1) + 1)
    ways = factorial[size] - factorial[seen] - factorial[absent]
    chance = np.exp(np.minimum(ways + xlogy(seen, rate) + xlog1py(absent, -rate), 0))
    return np.where(seen <= size, chance, 0)


def visible_shares(
    log: AuctionLog,
    turnout: Turnout,
    class_of_bid: np.ndarray,
    bidders_per_bid: np.ndarray,
    classes: int,
) -> np.ndarray:
    """The share of bidders that the reserves let into the log. Shape [classes, strata].

    It is bids over the bidders that they stand for, with one more bidder at the stratum's rate.
    """
    strata = len(turnout.counts)
    cell = class_of_bid * strata + log.per_bid(turnout.stratum_of)
    bids = np.bincount(cell, minlength=classes * strata).reshape(classes, strata)
    bidders = np.bincount(cell, bidders_per_bid, classes * strata).reshape(classes, strata)
    overall = (bids.sum(axis=0) + 1e-6) / (bidders.sum(axis=0) + 1e-6)
    return (bids + overall) / (bidders + 1)


def fit_participation(
    turnout: Turnout, bids: np.ndarray, visible: np.ndarray, breadth: np.ndarray | None
) -> Participation:
    """Undo the thinning.

    `bids[c, t]` counts the bids of class c in segment t, and `visible[c, s]` is the chance that one
    of its bidders meets the reserve. Logs fix only the product of a class's size and its rates, so
    each class is made as small as it can be, given that on average at most `breadth[c]` of its
    members want a segment. Without `breadth`, everyone wants every segment, as in the paper.
    """
    auctions = turnout.counts.sum(axis=1)
    dispersion = np.maximum(1 + bids.sum(axis=1) / bids.sum() * (turnout.dispersion - 1), 0.05)
    logged, bidders = np.ones(len(auctions)), None
    shares, targeting_rates = np.ones(1), np.ones(bids.shape)
    for _ in range(15):
        if breadth is not None:
            exposure = turnout.by_segment(visible * auctions / logged)
            intensity, ceilings = bidding_rates(bids, exposure, dispersion)
            targeting_rates = np.minimum(intensity / ceilings[:, None], 1)
            narrowing = np.minimum(breadth / np.average(targeting_rates, 1, bids), 1)
            targeting_rates *= narrowing[:, None]
            shares = ceilings / narrowing / np.sum(ceilings / narrowing)
        rates = np.clip(shares @ (targeting_rates[:, turnout.segment_of] * visible), 1e-6, 1)
        bidders = _fit_bidders(turnout.counts, rates, bidders)
        chance = 1 - (1 - rates[:, None]) ** bidders.values @ bidders.probabilities
        before, logged = logged, np.maximum(chance, _LEAST_LOGGED)
        if np.abs(logged / before - 1).max() < 5e-4:
            break
    assert bidders is not None
    return Participation(bidders, shares, targeting_rates, chance)


def _fit_bidders(turnout: np.ndarray, rates: np.ndarray, start: Counts | None) -> Counts:
    """The distribution of N by EM, with the auctions that drew no bid as missing data."""
    seen = np.flatnonzero(turnout.sum(axis=0))
    counts = turnout[:, seen]
    if rates.min() > 1 - 1e-4:
        return Counts(seen, counts.sum(axis=0))
    typical = np.average(rates, weights=counts.sum(axis=1))
    largest = min(int(seen[-1] / typical) + 1, max(_LARGEST_POPULATION, seen[-1]))
    sizes = np.union1d(np.geomspace(1, largest, 96).round().astype(int), seen)
    # Rates that agree to a percent are pooled, which keeps many segments cheap.
    _, group = np.unique(np.round(np.log(rates), 2), return_inverse=True)
    pooled = np.zeros((group.max() + 1, len(seen)))
    np.add.at(pooled, group, counts)
    totals, weight = pooled.sum(axis=1), counts.sum(axis=1) + 1e-9
    rate = np.minimum(np.bincount(group, rates * weight) / np.bincount(group, weight), 1 - 1e-6)
    row, column = np.nonzero(pooled)
    table, empty = thinning_table(sizes, rate[row], seen[column]), (1 - rate) ** sizes[:, None]
    mass = np.gradient(sizes) / sizes if len(sizes) > 1 else np.ones(1)
    mass /= mass.sum()
    if start is not None:
        mass = 1e-4 * mass + np.interp(sizes, start.values, start.probabilities, 0, 0)
        mass /= mass.sum()
    for _ in range(40):
        unseen = empty @ (totals / (1 - mass @ empty))
        mass *= table @ (pooled[row, column] / np.maximum(mass @ table, 1e-300)) + unseen
        mass /= mass.sum()
    return Counts(sizes, np.where(mass > 1e-7, mass, 0))
