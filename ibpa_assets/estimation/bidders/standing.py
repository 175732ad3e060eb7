"""Standing bids: those that an advertiser sets for a segment and then leaves for days.

They change what the logs can show. A bid seen a thousand times is one piece of evidence, an
advertiser's history gives its values away, and whole value vectors are in view, so that their
correlation across segments can be measured.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.logs import AuctionLog

FRESH = -1  # the standing class of an advertiser whose bids do not stand
# Two bids are "the same" within 1%, or within a tenth of the spread of log bids in a segment.
_SAME_BID, _SAME_SPREAD = 0.01, 0.1
# An advertiser's bids stand if half of its repeats are the same beyond chance, or if repeats in one
# segment differ by a quarter of the variance, or less, of successive bids in different segments.
_UNCHANGED_SHARE, _FLEETING_SHARE = 0.5, 0.25
_FEWEST_REPEATS = 20  # an advertiser with fewer is taken to be like those that have enough
_FEWEST_JUDGED = 50  # with fewer repeats in the whole log, bids count as fresh
_QUALITY_NODES = 5
_SWEEPS = 10  # over contexts and segments in turn, to take out the effects of both


@dataclass(frozen=True, eq=False)
class StandingBids:
    """Which advertisers' bids stand, and how their quality scores vary around those bids.

    Attributes:
        is_standing: By advertiser. The last entry is for anonymous bids.
        pairs: Sorted codes of each advertiser and segment with a standing bid, if qualities vary.
        pair_qualities: The mean quality score of each pair.
        quality_ratios: Equally likely ratios of a score to that mean.
    """

    is_standing: np.ndarray
    pairs: np.ndarray
    pair_qualities: np.ndarray
    quality_ratios: np.ndarray

    @classmethod
    def of(cls, log: AuctionLog, is_standing: np.ndarray) -> StandingBids:
        standing = is_standing[log.advertiser]
        quality = log.quality[standing]
        pairs, pair, bids = np.unique(
            _pair_codes(log, len(is_standing))[standing], return_inverse=True, return_counts=True
        )
        means = np.bincount(pair, quality) / bids
        ratios = (quality / means[pair])[bids[pair] >= _QUALITY_NODES]
        if not len(ratios) or np.ptp(ratios) < 1e-9:
            return cls(is_standing, pairs[:0], means[:0], np.ones(1))
        nodes = (np.arange(_QUALITY_NODES) + 0.5) / _QUALITY_NODES
        return cls(is_standing, pairs, means, np.quantile(ratios, nodes))

    def usual_quality(self, log: AuctionLog) -> tuple[np.ndarray, np.ndarray]:
        """The quality score that each bid was chosen for, and whether it is a mean of several."""
        if not len(self.pairs):
            return log.quality, np.zeros(len(log.bid), bool)
        codes = _pair_codes(log, len(self.is_standing))
        place = np.minimum(np.searchsorted(self.pairs, codes), len(self.pairs) - 1)
        varies = self.pairs[place] == codes
        return np.where(varies, self.pair_qualities[place], log.quality), varies


class _Successions(NamedTuple):
    """For each two successive bids of a group: the advertiser, and the change in the log bid."""

    advertiser: np.ndarray
    change: np.ndarray


def successive(group: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each bid and of the next in its group, by day and then in log order."""
    order = np.argsort(group.astype(np.int64) * (np.ptp(day) + 1) + day - day.min(), kind="stable")
    same = group[order[1:]] == group[order[:-1]]
    return order[:-1][same], order[1:][same]


def _pair_codes(log: AuctionLog, advertisers: int) -> np.ndarray:
    return log.per_bid(log.segment).astype(np.int64) * advertisers + log.advertiser % advertisers


def find_standing(log: AuctionLog, advertisers: int) -> tuple[np.ndarray, float | None]:
    """Whose bids stand, by comparing each advertiser's successive bids in a segment and context.

    Bids at the reserve are left out, since they repeat whatever the values behind them do.

    Returns:
        Whether each advertiser's bids stand, with a last entry (False) for anonymous bids.
        The share of the variance of log bids that persists: 1 - E[change^2] / (2 * variance).
        It is None if too few advertisers return.
    """
    is_standing = np.zeros(advertisers + 1, bool)
    usable = (log.advertiser >= 0) & (log.bid > 0) & (log.bid != log.per_bid(log.reserve))
    if usable.sum() < _FEWEST_JUDGED:
        return is_standing, None
    advertiser, residual = log.advertiser[usable], np.log(log.bid[usable])
    segment, day = log.per_bid(log.segment)[usable], log.per_bid(log.day)[usable]
    context, bidder = log.per_bid(log.context)[usable], log.bidder_codes()[usable]
    segments = np.int64(segment.max() + 1)
    for codes in (context, segment) * (_SWEEPS if context.any() else 1):
        residual -= (np.bincount(codes, residual) / np.maximum(np.bincount(codes), 1))[codes]

    def changes(group: np.ndarray, differing: np.ndarray | None = None) -> _Successions:
        before, after = successive(group, day)
        kept = slice(None) if differing is None else differing[before] != differing[after]
        return _Successions(advertiser[before][kept], (residual[after] - residual[before])[kept])

    repeats = changes(bidder * segments + segment)
    if len(repeats.change) < _FEWEST_JUDGED or residual.var() == 0:
        return is_standing, None
    moves, strangers = changes(bidder, segment), changes(context * segments + segment, advertiser)
    same_within = max(_SAME_BID, _SAME_SPREAD * residual.std())
    by_chance = np.sum(np.abs(strangers.change) < same_within) / max(len(strangers.change), 1)
    needed = by_chance + _UNCHANGED_SHARE * (1 - by_chance)

    # Those with few repeats are judged together, as the last advertiser.
    thin = np.bincount(repeats.advertiser, minlength=advertisers + 1) < _FEWEST_REPEATS
    judged_as = np.where(thin, advertisers, np.arange(advertisers + 1))

    def mean(pairs: _Successions, quantity: np.ndarray, fewest: int) -> np.ndarray:
        who = judged_as[pairs.advertiser]
        count = np.bincount(who, minlength=advertisers + 1)
        return np.bincount(who, quantity, len(count)) / np.where(count >= fewest, count, np.nan)

    unchanged = mean(repeats, np.abs(repeats.change) < same_within, _FEWEST_REPEATS)
    fleeting = mean(repeats, repeats.change**2, _FEWEST_REPEATS)
    across = mean(moves, moves.change**2, _FEWEST_REPEATS)
    verdict = (unchanged >= needed) | (fleeting < _FLEETING_SHARE * across)
    if np.isnan(unchanged[-1]):
        verdict[-1] = verdict[judged_as[repeats.advertiser]].mean() > 0.5
    is_standing[:-1] = verdict[judged_as[:-1]]
    persistent = 1 - np.mean(repeats.change**2) / (2 * residual.var())
    return is_standing, float(np.clip(persistent, 0, 1))
