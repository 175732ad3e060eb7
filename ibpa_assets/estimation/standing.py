"""Standing bids: those that an advertiser sets for a segment and then leaves for days.

They change what the logs can show. A bid seen a thousand times is one piece of evidence, an
advertiser's history gives its values away, and whole value vectors are in view, so that their
correlation across segments can be measured.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ibpa_assets.estimation.logs import AuctionLog

# Two bids are "the same" within 1%, or within a tenth of the spread of log bids in a segment.
_SAME_BID, _SAME_SPREAD = 0.01, 0.1
# An advertiser's bids stand if half of its repeats are the same beyond chance, or if repeats in one
# segment differ by a quarter of the variance, or less, of successive bids in different segments.
_UNCHANGED_SHARE, _FLEETING_SHARE = 0.5, 0.25
_FEWEST_REPEATS = 20  # an advertiser with fewer is taken to be like those that have enough
_FEWEST_JUDGED = 50  # with fewer repeats in the whole log, bids count as fresh
_FEWEST_VECTORS = 5  # standing advertisers, to measure a correlation
_QUALITY_NODES = 5


@dataclass(frozen=True, eq=False)
class StandingBids:
    """Which advertisers' bids stand, and how their quality scores vary around those bids.

    Attributes:
        is_standing: By advertiser. The last entry is for anonymous bids, which never do.
        share: Their share of the bids.
        persistent_share: Of the variance of log bids within segments, the share that carries over
            from an advertiser's bid to its next in that segment. None without repeats.
        pairs: Sorted codes (advertiser * segments + segment) of the standing bids whose quality
            varies, with its mean in `pair_qualities`.
        quality_ratios: Equally likely ratios of a score to that mean.
    """

    is_standing: np.ndarray
    share: float
    persistent_share: float | None
    segments: int
    pairs: np.ndarray
    pair_qualities: np.ndarray
    quality_ratios: np.ndarray

    @classmethod
    def none(cls, advertisers: int, segments: int) -> StandingBids:
        nobody = np.zeros(advertisers + 1, bool)
        return cls(nobody, 0.0, None, segments, np.zeros(0, np.int64), np.zeros(0), np.ones(1))

    @classmethod
    def detect(cls, log: AuctionLog, advertisers: int, segments: int) -> StandingBids:
        """Compare each advertiser's successive bids in a segment. Qualities must all be known."""
        is_standing, persistent_share = _judge_advertisers(log, advertisers, segments)
        return cls.among(log, is_standing, segments, persistent_share)

    @classmethod
    def among(
        cls,
        log: AuctionLog,
        is_standing: np.ndarray,
        segments: int,
        persistent_share: float | None = None,
    ) -> StandingBids:
        """For advertisers that are already known to keep their bids."""
        standing = is_standing[log.advertiser]
        quality = log.quality[standing]
        pairs, pair, bids = np.unique(
            _pair_codes(log, segments)[standing], return_inverse=True, return_counts=True
        )
        means = np.bincount(pair, quality) / bids
        repeated = (quality / means[pair])[bids[pair] >= _QUALITY_NODES]
        ratios = np.ones(1)
        if len(repeated) and np.ptp(repeated) > 1e-9:
            ratios = np.quantile(repeated, (np.arange(_QUALITY_NODES) + 0.5) / _QUALITY_NODES)
        else:
            pairs, means = pairs[:0], means[:0]
        share = float(standing.mean())
        return cls(is_standing, share, persistent_share, segments, pairs, means, ratios)

    def usual_quality(self, log: AuctionLog) -> tuple[np.ndarray, np.ndarray]:
        """The quality score that each bid was chosen for, and whether it is a mean of several."""
        if not len(self.pairs):
            return log.quality, np.zeros(len(log.bid), bool)
        codes = _pair_codes(log, self.segments)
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


def _pair_codes(log: AuctionLog, segments: int) -> np.ndarray:
    return log.advertiser.astype(np.int64) * segments + log.per_bid(log.segment)


def _judge_advertisers(
    log: AuctionLog, advertisers: int, segments: int
) -> tuple[np.ndarray, float | None]:
    """Bids at the reserve are left out: they repeat whatever the values behind them do."""
    is_standing = np.zeros(advertisers + 1, bool)
    usable = (log.advertiser >= 0) & (log.bid > 0) & (log.bid != log.per_bid(log.reserve))
    if usable.sum() < _FEWEST_JUDGED:
        return is_standing, None
    advertiser, residual = log.advertiser[usable], np.log(log.bid[usable])
    segment, day = log.per_bid(log.segment)[usable], log.per_bid(log.day)[usable]
    residual -= (np.bincount(segment, residual) / np.maximum(np.bincount(segment), 1))[segment]

    def changes(group: np.ndarray, differing: np.ndarray | None = None) -> _Successions:
        before, after = successive(group, day)
        kept = slice(None) if differing is None else differing[before] != differing[after]
        return _Successions(advertiser[before][kept], (residual[after] - residual[before])[kept])

    repeats = changes(_pair_codes(log, segments)[usable])
    if len(repeats.change) < _FEWEST_JUDGED or residual.var() == 0:
        return is_standing, None
    moves, strangers = changes(advertiser, segment), changes(segment, advertiser)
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


def measure_correlation(
    log: AuctionLog, value: np.ndarray, rows: np.ndarray, cell: np.ndarray
) -> float | None:
    """The Gaussian copula correlation of standing advertisers' values across segments.

    Each value becomes a normal score z within its `cell` (its class and segment). The correlation
    is 1 - E[(z - z')^2] / E[z^2 + z'^2], over each advertiser's successive bids in different
    segments. Those were set at the same time, so bids may change during the logs. Bids weigh
    equally, as they do in the market. None if there are too few vectors to tell.

    Args:
        value: Per click, for each bid of the log.
        rows: The positions of the standing bids.
        cell: A code for each bid of the log.
    """
    from scipy.stats import rankdata

    advertiser, segment = log.advertiser[rows], log.per_bid(log.segment)[rows]
    before, after = successive(advertiser, log.per_bid(log.day)[rows])
    apart = segment[before] != segment[after]
    before, after = before[apart], after[apart]
    if len(np.unique(advertiser[before])) < _FEWEST_VECTORS:
        return None
    # Ranks in one pass: every value of a later cell is lifted above all those of earlier ones.
    _, group, sizes = np.unique(cell[rows], return_inverse=True, return_counts=True)
    ranks = rankdata(group * (len(rows) + 1.0) + rankdata(value[rows]))
    scores = ndtri((ranks - (np.cumsum(sizes) - sizes)[group] - 0.5) / sizes[group])
    spread = np.sum(scores[before] ** 2 + scores[after] ** 2)
    return float(2 * scores[before] @ scores[after] / spread) if spread > 0 else None
