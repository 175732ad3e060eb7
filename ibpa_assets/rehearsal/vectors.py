"""A bid for every segment, where the logs show only that of the segment on sale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.market import Market
from ibpa_assets.market.sampling import Quantiles

# An advertiser skips a segment if it would have been seen there this often, and never was. That
# happens by chance once in twenty times.
_SKIPPED_AT = 3.0
_DAYS = 2**20  # more than any day's number, so that a pair and a day make one key
_TAIL = 1e-4  # no value counts as rarer than this


class StandingHistory(NamedTuple):
    """What advertisers whose bids stand bid in each segment, on each day that they were seen there.

    An advertiser has bids of its own in each context, and counts as another *bidder* there.

    Attributes:
        keys: Rising codes of a bidder, a segment and a day. Shape [entries].
        bids, values: The day's last, per click. Shape [entries].
        exposure: A bidder's bids over the share of traffic that it was seen in, so its expected
            bids in a segment are this times the segment's share.
        bidders: Those that `exposure` is for, rising. If empty, it is by advertiser.
    """

    keys: np.ndarray
    bids: np.ndarray
    values: np.ndarray
    exposure: np.ndarray
    bidders: np.ndarray = np.zeros(0, np.int64)

    @classmethod
    def of(
        cls, log: AuctionLog, values: np.ndarray, is_standing: np.ndarray, traffic: np.ndarray
    ) -> StandingHistory:
        """`traffic` is each segment's share of the auctions."""
        rows = np.flatnonzero(is_standing[log.advertiser])[::-1]
        bidder = bidder_codes(log.advertiser, log.per_bid(log.context), is_standing)[rows]
        pairs = bidder * len(traffic) + log.per_bid(log.segment)[rows]
        keys, last = np.unique(_key(pairs, log.per_bid(log.day)[rows]), return_index=True)
        owners, segments = np.divmod(np.unique(pairs), len(traffic))
        bidders, bids = np.unique(bidder, return_counts=True)
        seen_in = np.bincount(np.searchsorted(bidders, owners), traffic[segments], len(bidders))
        return cls(keys, log.bid[rows[last]], values[rows[last]], bids / seen_in, bidders)

    def _exposure_of(self, bidders: np.ndarray) -> np.ndarray:
        """0 for one that bids afresh."""
        if not len(self.bidders):
            return np.asarray(self.exposure[bidders])
        places = np.minimum(np.searchsorted(self.bidders, bidders), len(self.bidders) - 1)
        return np.asarray(self.exposure[places] * (self.bidders[places] == bidders))

    def vectors(
        self, amounts: np.ndarray, bidder: np.ndarray, day: np.ndarray, traffic: np.ndarray
    ) -> np.ndarray:
        """Of `amounts` (the bids or the values), those in force. Shape [bidders, segments].

        That is the last seen by that day, or else the first seen later. It is 0 in a segment that
        the advertiser skips, and NaN where the logs cannot tell.
        """
        if not len(self.keys):
            return np.full((len(bidder), len(traffic)), np.nan)
        distinct, row = np.unique(_key(bidder.astype(np.int64), day), return_inverse=True)
        owners, days = np.divmod(distinct, _DAYS)
        pairs = owners[:, None] * len(traffic) + np.arange(len(traffic))
        later = np.searchsorted(self.keys, pairs * _DAYS + days[:, None], side="right")
        known = np.where(is_skipped(self._exposure_of(owners)[:, None], traffic), 0.0, np.nan)
        for entry in np.minimum(later, len(self.keys) - 1), np.maximum(later - 1, 0):
            known = np.where(self.keys[entry] // _DAYS == pairs, amounts[entry], known)
        return known[row]


def bidder_codes(
    advertiser: np.ndarray, context: np.ndarray, is_standing: np.ndarray
) -> np.ndarray:
    """One for each advertiser in each context. `is_standing` has an entry for every advertiser."""
    return context.astype(np.int64) * len(is_standing) + advertiser


def is_skipped(exposure: np.ndarray | float, traffic: np.ndarray) -> np.ndarray:
    """Whether an advertiser that was never seen in a segment is known not to bid there."""
    return exposure * traffic >= _SKIPPED_AT


def _key(code: np.ndarray, day: np.ndarray) -> np.ndarray:
    return code * _DAYS + np.maximum(day, -1) + 1


@dataclass(frozen=True, eq=False)
class PriorDraws:
    """Draws of a bidder's other values from its prior, given the one that was seen."""

    market: Market
    quantiles: Quantiles

    @classmethod
    def of(cls, market: Market) -> PriorDraws:
        return cls(market, Quantiles([prior.marginals for prior in market.priors]))

    def draw(
        self,
        advertiser: np.ndarray,
        rank: np.ndarray,
        correlation: float | None,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Values [bidders, segments], under the priors' own correlations or else this one.

        In the Gaussian copula with correlation r, a value whose `rank` has the normal score z
        leaves each other segment the score r z + sqrt(r (1 - r)) e_0 + sqrt(1 - r) e_t, for
        independent standard normal e.
        """
        market, priors = self.market, self.market.prior_index[advertiser]
        shape = len(advertiser), len(market.segments)
        own = np.array([max(prior.correlation, 0.0) for prior in market.priors])
        r = own[priors] if correlation is None else np.full(len(priors), correlation)
        if not r.any():
            uniforms = rng.random(shape)
        elif (r == 1).all():
            uniforms = np.repeat(rank[:, None], shape[1], axis=1)
        else:
            shared = r * ndtri(rank) + np.sqrt(r * (1 - r)) * rng.standard_normal(len(r))
            uniforms = ndtr(shared[:, None] + np.sqrt(1 - r)[:, None] * rng.standard_normal(shape))
            np.minimum(uniforms, 1 - 1e-12, out=uniforms)
        return self.quantiles.apply(priors, market.scales[advertiser], uniforms)


def cells_of(
    market: Market, advertiser: np.ndarray, segment: np.ndarray
) -> list[tuple[int, int, np.ndarray]]:
    """Each prior and segment that these bids have, with the positions of its bids."""
    cell = market.prior_index[advertiser] * len(market.segments) + segment
    order = np.argsort(cell, kind="stable")
    cells, starts = np.unique(cell[order], return_index=True)
    groups = zip(cells.tolist(), np.split(order, starts)[1:], strict=True)
    size = len(market.segments)
    return [(int(code // size), int(code % size), rows) for code, rows in groups]


def ranks_in_priors(market: Market, log: AuctionLog, values: np.ndarray) -> np.ndarray:
    """The share of its bidder's prior that lies under each value, and half of any atom at it."""
    ranks = np.empty(len(values))
    for prior, segment, rows in cells_of(market, log.advertiser, log.per_bid(log.segment)):
        marginal = market.priors[prior].marginals[segment]
        unscaled = values[rows] / market.scales[log.advertiser[rows]]
        ranks[rows] = (marginal.cdf(unscaled) + 1 - marginal.share_at_least(unscaled)) / 2
    return np.clip(ranks, _TAIL, 1 - _TAIL)
