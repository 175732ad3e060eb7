"""Who takes part: from the bidders that logs show to the population behind them.

A market draws N bidders whatever the segment. Logs show only those who wanted the segment, often
only those who met the reserve, and only auctions with at least one of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.priors.targeting import bidding_rates
from ibpa_assets.market import Counts

# Where nearly every logged auction has one bidder, any number of empty ones could be hidden.
_LEAST_LOGGED = 0.1
_LARGEST_POPULATION = 2000
_BANDS, _BAND_AUCTIONS = 6, 12  # the most bands of reserves in a segment, and the least size of one
_POISSON_PRIOR_AUCTIONS = 3  # pulls the dispersion of a short log toward 1
_LEAST_DISPERSION = 0.05
_MOST_ROUNDS, _SETTLED = 15, 5e-4  # of fitting the rates and the number of bidders in turn
_EM_STEPS = 40  # in each round
_SIZE_POINTS = 96  # N lies on a geometric grid, and on every count that occurs
_RESTART_MASS = 1e-4  # EM never moves mass to a size that has none
_NEGLIGIBLE_MASS = 1e-7


@dataclass(frozen=True, eq=False)
class Turnout:
    """Auctions in strata of one segment, crowd and band of reserves: `counts[s, n]` have n bids.

    `stratum_of` has shape [auctions], and `segment_of` and `crowd_of` [strata].
    """

    stratum_of: np.ndarray
    segment_of: np.ndarray
    crowd_of: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls, log: AuctionLog, segments: int, by_reserve: bool, crowd: np.ndarray | int = 0
    ) -> Turnout:
        """`crowd` is each auction's group of contexts."""
        band = np.zeros(len(log), int)
        for auctions in log.by_segment(segments) if by_reserve else ():
            if (bands := min(_BANDS, len(auctions) // _BAND_AUCTIONS)) > 1:
                cuts = np.quantile(
                    log.reserve[auctions], np.arange(1, bands) / bands, method="lower"
                )
                band[auctions] = np.searchsorted(np.unique(cuts), log.reserve[auctions])
        crowds = int(np.max(crowd)) + 1
        key = (log.segment * _BANDS + band) * crowds + crowd
        key = np.append(np.arange(segments) * _BANDS * crowds, key)
        strata, place = np.unique(key, return_inverse=True)
        counts = np.zeros((len(strata), log.bidders.max() + 1))
        np.add.at(counts, (place[segments:], log.bidders), 1)
        return cls(place[segments:], strata // (_BANDS * crowds), strata % crowds, counts)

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
        squares_over_mean = squares / bids.sum() * auctions.sum()
        prior = _POISSON_PRIOR_AUCTIONS
        return float((squares_over_mean + prior) / (degrees + prior))


@dataclass(frozen=True, eq=False)
class Participation:
    """`targeting_rates[c, t]` is the chance that a bidder of class c wants segment t.

    `logged[s]` is the chance that an auction of the stratum draws a bid. `crowds` has the number of
    bidders in each group of contexts, and `bidders` in all together.
    """

    bidders: Counts
    crowds: tuple[Counts, ...]
    class_shares: np.ndarray
    targeting_rates: np.ndarray
    logged: np.ndarray


def thinning_table(sizes: np.ndarray, rate: float | np.ndarray, bids: np.ndarray) -> np.ndarray:
    """Pr(`bids[j]` of `sizes[i]` bidders bid), as [sizes, bids]. `rate` may vary with j."""
    size, absent = sizes[:, None], np.maximum(sizes[:, None] - bids, 0)
    log_factorial = gammaln(np.arange(max(sizes.max(), bids.max()) + 1) + 1)
    log_ways = log_factorial[size] - log_factorial[bids] - log_factorial[absent]
    chance = np.exp(np.minimum(log_ways + xlogy(bids, rate) + xlog1py(absent, -rate), 0))
    return np.where(bids <= size, chance, 0)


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
    # Thinning a count to the share p turns its dispersion d into 1 + p * (d - 1).
    share_of_bids = bids.sum(axis=1) / bids.sum()
    dispersion = np.maximum(1 + share_of_bids * (turnout.dispersion - 1), _LEAST_DISPERSION)
    logged, chance, sizes, crowding = np.ones((4, len(auctions)))
    present = np.unique(turnout.crowd_of[auctions > 0]).tolist()
    crowds: dict[int, Counts] = {}
    shares, targeting_rates = np.ones(1), np.ones(bids.shape)
    for _ in range(_MOST_ROUNDS):
        if breadth is not None:
            exposure = turnout.by_segment(visible * crowding * auctions / logged)
            intensity, ceilings = bidding_rates(bids, exposure, dispersion)
            targeting_rates = np.minimum(intensity / ceilings[:, None], 1)
            narrowing = np.minimum(breadth / np.average(targeting_rates, axis=1, weights=bids), 1)
            targeting_rates *= narrowing[:, None]
            shares = ceilings / narrowing / np.sum(ceilings / narrowing)
        rates = np.clip(shares @ (targeting_rates[:, turnout.segment_of] * visible), 1e-6, 1)
        before = np.array([logged, crowding])
        for crowd in present:
            rows = turnout.crowd_of == crowd
            fit = crowds[crowd] = _fit_bidders(turnout.counts[rows], rates[rows], crowds.get(crowd))
            chance[rows] = 1 - (1 - rates[rows, None]) ** fit.values @ fit.probabilities
            sizes[rows] = fit.mean
        logged = np.maximum(chance, _LEAST_LOGGED)
        crowding = sizes / np.average(sizes, weights=auctions / logged)
        if np.abs(np.array([logged, crowding]) / before - 1).max() < _SETTLED:
            break
    traffic = np.bincount(turnout.crowd_of, auctions / logged)
    overall = Counts.mixture([crowds[crowd] for crowd in present], traffic[present])
    by_crowd = tuple(crowds.get(crowd, overall) for crowd in range(len(traffic)))
    return Participation(overall, by_crowd, shares, targeting_rates, chance)


def _fit_bidders(turnout: np.ndarray, rates: np.ndarray, start: Counts | None) -> Counts:
    """The distribution of N by EM, with the auctions that drew no bid as missing data.

    A logged auction of stratum s has n bids with the chance

        sum over N of Pr(N) * Binomial(n; N, rates[s]) / Pr(at least one bid).

    `turnout[s, n]` counts those auctions, and `rates[s]` is the chance that a bidder bids.
    """
    bids = np.flatnonzero(turnout.sum(axis=0))
    counts = turnout[:, bids]
    if rates.min() > 1 - 1e-4:
        return Counts(bids, counts.sum(axis=0))
    typical = np.average(rates, weights=counts.sum(axis=1))
    largest = min(int(bids[-1] / typical) + 1, max(_LARGEST_POPULATION, bids[-1]))
    sizes = np.union1d(np.geomspace(1, largest, _SIZE_POINTS).round().astype(int), bids)
    # Rates that agree to a percent are pooled, which keeps many segments cheap.
    _, group = np.unique(np.round(np.log(rates), 2), return_inverse=True)
    pooled = np.zeros((group.max() + 1, len(bids)))
    np.add.at(pooled, group, counts)
    totals, weight = pooled.sum(axis=1), counts.sum(axis=1) + 1e-9
    rate = np.minimum(np.bincount(group, rates * weight) / np.bincount(group, weight), 1 - 1e-6)
    row, column = np.nonzero(pooled)
    table = thinning_table(sizes, rate[row], bids[column])
    empty = (1 - rate) ** sizes[:, None]
    mass = np.gradient(sizes) / sizes if len(sizes) > 1 else np.ones(1)
    mass /= mass.sum()
    if start is not None:
        mass = _RESTART_MASS * mass + np.interp(sizes, start.values, start.probabilities, 0, 0)
        mass /= mass.sum()
    for _ in range(_EM_STEPS):
        unlogged = empty @ (totals / (1 - mass @ empty))
        logged = table @ (pooled[row, column] / np.maximum(mass @ table, 1e-300))
        mass *= logged + unlogged
        mass /= mass.sum()
    return Counts(sizes, np.where(mass > _NEGLIGIBLE_MASS, mass, 0))
