"""Random auctions from a market."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.auction.lineups import separate, successive_weights
from ibpa_assets.auction.random_numbers import auction_keys, bid_keys, new_key, uniforms
from ibpa_assets.market import Counts, Distribution, Market
from ibpa_assets.market.contexts import UNSEEN
from ibpa_assets.market.sampling import Quantiles, ValueSampler

# A batch holds about this many numbers. Besides its values, a bid needs about _CELLS_PER_BID.
_BATCH_CELLS, _CELLS_PER_BID, _SMALLEST_BATCH = 2**20, 16, 16
# The parts of an auction's random numbers, and of a bid's.
_BIDDERS, _SEGMENT, _SLOTS, _RESERVE, _CONTEXT, _LEVEL = range(6)
_ADVERTISER, _QUALITY, _RULE, _VALUES, _REDRAW = range(5)


class AuctionSampler:
    """Every auction is a fresh, independent draw.

    Each quantity rises with a random number of its own, so similar markets give similar auctions
    from the same key. It keeps tables, not the market, so that it is small to send to a worker.
    """

    def __init__(self, market: Market) -> None:
        self._values = ValueSampler(market.priors)
        self._reserves = (
            Quantiles([[each] for each in market.reserves]) if market.reserves else None
        )
        self._spread = Quantiles([[market.quality_spread]]) if market.quality_spread else None
        self._priors, self._scales = market.prior_index, market.scales
        self._qualities, self._segment_count = market.qualities, len(market.segments)
        bidders, slots = market.bidder_counts, market.slot_counts
        usable_slots = np.minimum(slots.values, np.count_nonzero(market.slot_effects))
        self._slots = _Choice([Counts(usable_slots, slots.probabilities)])
        self._settings = _Settings(market)
        self._roster = np.arange(len(market.advertisers))
        self._population = _Population(market) if market.bidders else None
        cells_per_auction = (len(market.segments) + _CELLS_PER_BID) * (bidders.mean + 1)
        self.batch_size = max(int(_BATCH_CELLS / cells_per_auction), _SMALLEST_BATCH)

    def draw(self, size: int, rng: np.random.Generator) -> Auctions:
        """One batch of `size` auctions."""
        return self.numbered(new_key(rng), 0, size)

    def series(self, size: int, rng: np.random.Generator, first: int = 0) -> Iterator[Auctions]:
        """`size` auctions from number `first` on, in batches that keep memory flat."""
        key, end = new_key(rng), first + size
        for start in range(first, end, self.batch_size):
            yield self.numbered(key, start, min(self.batch_size, end - start))

    def levels(self, key: int, first: int, size: int) -> np.ndarray:
        """What the values of those `numbered` auctions were multiplied by."""
        return self._settings.draw(auction_keys(key, first, size))[-1]

    def numbered(self, key: int, first: int, size: int) -> Auctions:
        """The auctions of the series `key` from number `first` on, however it is divided."""
        keys = auction_keys(key, first, size)
        contexts, bidders, segments, levels = self._settings.draw(keys)
        offsets = np.append(0, np.cumsum(bidders))
        slots, reserves = self._slots.at(uniforms(keys, 1, _SLOTS)), np.zeros(size)
        if self._reserves:
            draws, units = uniforms(keys, 1, _RESERVE), levels**self._settings.reserve_elasticity
            reserves = self._reserves.apply(segments, units, draws).ravel()

        keys = bid_keys(keys, offsets)
        if self._population:
            advertisers = self._population.draw(keys, offsets)
        else:
            advertisers = np.tile(self._roster, size)
        qualities = self._qualities[advertisers]
        if self._spread:
            qualities *= self._spread.by_column(uniforms(keys, 1, _QUALITY).reshape(1, -1))[0]
        draws = uniforms(keys, self._segment_count, _VALUES)
        scales = self._scales[advertisers] * levels.repeat(bidders)
        values = self._values.at(self._priors[advertisers], scales, draws)
        by_bid = advertisers, qualities, values, uniforms(keys, DRAWS, _RULE)
        return Auctions(offsets, segments, slots, reserves, *by_bid, contexts)


class _Settings:
    """Draws what all bidders of an auction share."""

    def __init__(self, market: Market) -> None:
        self.reserve_elasticity = market.reserve_elasticity
        self._factor, self._link = market.common_factor, market.factor_with_bidders
        self._contexts = contexts = market.contexts
        crowds, mixes = (contexts.crowds, contexts.mixes) if contexts is not None else ((), ())
        # The market's own come last, where a context's -1 finds them.
        self._bidders = _Choice([*crowds, market.bidder_counts])
        self._segments = _Choice([_places(mix) for mix in [*mixes, market.segments.probabilities]])
        self._ends = None if contexts is None else np.cumsum(contexts.shares)[:-1]

    def draw(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each auction's context (if there are any), number of bidders, segment and value level."""
        known, size = self._contexts, len(keys)
        places, levels = np.zeros(0, np.int64), np.ones(size)
        crowds = mixes = None
        variances = np.full(size, self._factor**2 * (1 - self._link**2))
        if known is not None and self._ends is not None:
            places = np.searchsorted(self._ends, uniforms(keys, 1, _CONTEXT).ravel(), side="right")
            places[places == len(known)] = UNSEEN
            crowds, mixes, levels = (
                known.crowd_of[places],
                known.mix_of[places],
                known.levels[places],
            )
            variances += known.errors[places] ** 2
        crowding = uniforms(keys, 1, _BIDDERS)
        if variances.any():
            from scipy.special import ndtri

            logs = np.sqrt(variances) * ndtri(uniforms(keys, 1, _LEVEL).ravel())
            levels = levels * np.exp(logs + self._factor * self._link * ndtri(crowding.ravel()))
        segments = self._segments.at(uniforms(keys, 1, _SEGMENT), mixes)
        return places, self._bidders.at(crowding, crowds), segments, levels


class _Population:
    """Draws each bid's advertiser."""

    def __init__(self, market: Market) -> None:
        # In this order, a small change in the shares replaces an advertiser by a similar one.
        size = len(market.advertisers)
        sizes = (market.scales * market.qualities)[:size]
        self._by_likeness = np.lexsort((sizes, market.prior_index[:size]))
        weights, self._cumulative = market.shares[self._by_likeness], None
        if market.distinct:
            weights = successive_weights(weights, market.bidder_counts)
            self._cumulative = np.cumsum(weights) / weights.sum()
        self._places = _Choice([_places(weights)])

    def draw(self, keys: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        places = self._places.at(uniforms(keys, 1, _ADVERTISER))
        if self._cumulative is not None:
            separate(places, offsets, self._cumulative, uniforms(keys, 1, _REDRAW).ravel())
        return self._by_likeness[places]


def _places(chances: np.ndarray) -> Counts:
    return Counts(np.arange(len(chances)), chances)


class _Choice:
    """Picks a whole number for each uniform one, from one of several distributions."""

    def __init__(self, rows: Sequence[Counts]) -> None:
        self._rows = len(rows)
        self._table = Quantiles([[Distribution.points(r.values, r.probabilities)] for r in rows])

    def at(self, uniforms: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """`uniforms` has shape [draws, 1]. Without `rows` there must be only one."""
        if rows is None or self._rows == 1:
            return self._table.by_column(uniforms.reshape(1, -1))[0].astype(np.int64)
        picked = self._table.apply(rows % self._rows, np.ones(len(rows)), uniforms.copy())
        return picked.ravel().astype(np.int64)
