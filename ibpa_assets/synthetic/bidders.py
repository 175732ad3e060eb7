"""What synthetic advertisers value, and how they turn values into bids."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.priors.participation import thinning_table
from ibpa_assets.market import Market
from ibpa_assets.market.sampling import ValueSampler
from ibpa_assets.synthetic.bayes_nash import Competition, Strategy, solve_equilibrium
from ibpa_assets.synthetic.envy_free import envy_free_bids
from ibpa_assets.synthetic.traffic import Traffic

_SOLVING_DRAWS = 40_000  # bidders that stand for a segment's population in its equilibrium
_LARGE_PRIME = 7919
_MOST_RESERVES = 16  # each distinct reserve of a segment has an equilibrium of its own


class Bidders:
    """A market's advertisers, behaving as `traffic` says.

    Attributes:
        standing: Whether each advertiser keeps one value vector throughout.
        naive: Whether each advertiser bids its value, whatever the others do.
        vectors: The values that standing advertisers keep. Shape [advertisers, segments].
        presence: Pr(a drawn bidder is this advertiser and wants the segment). The same shape.
    """

    def __init__(self, market: Market, traffic: Traffic, seed: int) -> None:
        if market.bidders is None:
            raise ValueError("logs are drawn from a population: give the market bidder counts")
        self.market, self.traffic, self.seed = market, traffic, seed
        rng, size = generator(seed, Stream.SYNTHETIC_BIDDERS), len(market.advertisers)
        self.standing = rng.permutation(size) < traffic.standing * size
        self.naive = rng.permutation(size) < traffic.naive * size
        priors, scales = market.prior_index[:size], market.scales[:size]
        self.presence = presence_of(market)
        self.vectors = np.zeros(self.presence.shape)
        if self.standing.any():
            self.vectors = ValueSampler(market.priors).draw(priors, scales, rng)
            wanted = market.shares[:, None] * (self.vectors > 0)
            self.presence[self.standing] = wanted[self.standing]
        self._strategies: dict[tuple[int, float], Strategy] = {}

    @cached_property
    def turnout(self) -> np.ndarray:
        return logged_turnout(self.market, self.presence)

    def values(self, segment: int, advertiser: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A per-click value for each of these bidders, all of whom want the segment."""
        market = self.market
        value, prior_of = market.scales[advertiser], market.prior_index[advertiser]
        for index in np.flatnonzero(np.bincount(prior_of)):
            marginal, members = market.priors[index].marginals[segment], prior_of == index
            value[members] *= marginal.quantile(rng.uniform(marginal.cdf(0.0), 1, members.sum()))
        return np.where(self.standing[advertiser], self.vectors[advertiser, segment], value)

    def lenders(self, advertiser: np.ndarray, context: np.ndarray) -> np.ndarray:
        """Whose standing vector each advertiser has in a context: another's with the same prior."""
        priors = self.market.prior_index[: len(self.market.advertisers)]
        order, sizes = np.argsort(priors, kind="stable"), np.bincount(priors)
        firsts, prior = np.cumsum(sizes) - sizes, priors[advertiser]
        turn = np.argsort(order)[advertiser] + context.astype(np.int64) * _LARGE_PRIME
        return np.asarray(order[firsts[prior] + turn % sizes[prior]])

    def standing_by_context(self, truthful: AuctionLog) -> np.ndarray:
        """The log's values, with a standing vector for each advertiser in each context."""
        advertiser, scales = truthful.advertiser, self.market.scales
        lender = self.lenders(advertiser, truthful.per_bid(truthful.context))
        borrowed = self.vectors[lender, truthful.per_bid(truthful.segment)]
        borrowed *= scales[advertiser] / scales[lender]
        return np.where(self.standing[advertiser] & (borrowed > 0), borrowed, truthful.bid)

    def qualities(self, advertiser: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        quality = self.market.qualities[advertiser]
        if self.market.quality_spread is not None:
            quality *= self.market.quality_spread.quantile(rng.random(len(quality)))
        return quality

    def bids(self, truthful: AuctionLog, rng: np.random.Generator) -> np.ndarray:
        """The bids for a log whose `bid` column holds values."""
        traffic, value = self.traffic, truthful.bid
        if traffic.equilibrium == "truthful":
            bid = value
        elif traffic.equilibrium == "bayes-nash":
            bid = self._bayes_nash_bids(truthful)
        else:
            bid, _ = envy_free_bids(truthful, self.market.slot_effects, traffic.equilibrium)
        bid = np.where(self.naive[truthful.advertiser], value, bid)
        if traffic.noise:
            bid = bid * rng.lognormal(-(traffic.noise**2) / 2, traffic.noise, len(bid))
        return bid

    def _bayes_nash_bids(self, truthful: AuctionLog) -> np.ndarray:
        """A standing bid is the best one at its advertiser's usual quality score."""
        standing = self.standing[truthful.advertiser]
        quality = np.where(standing, self.market.qualities[truthful.advertiser], truthful.quality)
        reserves, reserve_of = np.unique(truthful.reserve, return_inverse=True)
        setting = truthful.per_bid(truthful.segment * len(reserves) + reserve_of)
        order = np.argsort(setting, kind="stable")
        bid = np.empty(len(setting))
        for rows in np.split(order, np.flatnonzero(np.diff(setting[order])) + 1):
            segment, place = divmod(int(setting[rows[0]]), len(reserves))
            reserve = float(reserves[place])
            strategy = self.strategy(segment, reserve)
            bid[rows] = strategy.bids(truthful.bid[rows], quality[rows], reserve)
        return bid

    def strategy(self, segment: int, reserve: float) -> Strategy:
        """The Bayes-Nash equilibrium of one segment, among bidders who know the reserve."""
        if (segment, reserve) not in self._strategies:
            if sum(known == segment for known, _ in self._strategies) >= _MOST_RESERVES:
                raise InputError(f"Bayes-Nash bidders need at most {_MOST_RESERVES} reserves")
            self._strategies[segment, reserve] = self._solve(segment, reserve)
        return self._strategies[segment, reserve]

    def _solve(self, segment: int, reserve: float) -> Strategy:
        rng = generator(self.seed, Stream.SYNTHETIC_BIDDERS, segment)
        presence = self.presence[:, segment]
        advertiser = rng.choice(len(presence), _SOLVING_DRAWS, p=presence / presence.sum())
        value, quality = self.values(segment, advertiser, rng), self.qualities(advertiser, rng)
        # A bidder is more often in a crowded auction, so it weights each size by that size.
        rivals = (self.turnout[segment] * np.arange(self.turnout.shape[1]))[1:]
        slots = self.market.slot_counts
        places = np.arange(1, len(self.market.slot_effects) + 1)
        on_page = (slots.values >= places[:, None]) @ slots.probabilities
        competition = Competition.of(rivals / rivals.sum(), self.market.slot_effects * on_page)
        return solve_equilibrium(value, quality, reserve, competition, self.traffic.pricing)


def presence_of(market: Market) -> np.ndarray:
    """Pr(a drawn bidder is this advertiser and wants the segment), as [advertisers, segments]."""
    wanting = np.array([[1 - m.cdf(0.0) for m in prior.marginals] for prior in market.priors])
    return market.shares[:, None] * wanting[market.prior_index[: len(market.advertisers)]]


def logged_turnout(market: Market, presence: np.ndarray | None = None) -> np.ndarray:
    """Pr(the segment is t and n bidders want it), as [segments, n], with zero for n = 0."""
    presence = presence_of(market) if presence is None else presence
    bidders = market.bidder_counts
    counts = np.arange(bidders.values[-1] + 1)
    table = np.array(
        [
            bidders.probabilities @ thinning_table(bidders.values, min(rate, 1), counts)
            for rate in presence.sum(axis=0)
        ]
    )
    return table * (counts > 0) * market.segments.probabilities[:, None]
