"""Random auctions from a market."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.auction.random_numbers import auction_keys, bid_keys, new_key, uniforms
from ibpa_assets.market import Distribution, Market
from ibpa_assets.market.sampling import Quantiles, ValueSampler

# A batch holds about this many numbers. Besides its values, a bid needs about _CELLS_PER_BID.
_BATCH_CELLS, _CELLS_PER_BID, _SMALLEST_BATCH = 2**20, 16, 16
_BIDDERS, _SEGMENT, _SLOTS, _RESERVE = range(4)  # the parts of an auction's random numbers
_ADVERTISER, _QUALITY, _RULE, _VALUES = range(4)  # and of a bid's


class AuctionSampler:
    """Every auction and every value vector is a fresh, independent draw.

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
        self._bidders = _Choice(bidders.values, bidders.probabilities)
        self._slots = _Choice(usable_slots, slots.probabilities)
        self._segments = _Choice(np.arange(len(market.segments)), market.segments.probabilities)
        self._roster = np.arange(len(market.advertisers))
        self._population = None
        if market.bidders:
            # In this order, a small change in the shares replaces an advertiser by a similar one.
            weights = (market.scales * market.qualities)[self._roster]
            by_likeness = np.lexsort((weights, market.prior_index[self._roster]))
            self._population = _Choice(by_likeness, market.shares[by_likeness])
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

    def numbered(self, key: int, first: int, size: int) -> Auctions:
        """The auctions of the series `key` from number `first` on, however it is divided."""
        keys = auction_keys(key, first, size)
        offsets = np.append(0, np.cumsum(self._bidders.at(uniforms(keys, 1, _BIDDERS))))
        segments = self._segments.at(uniforms(keys, 1, _SEGMENT))
        slots, reserves = self._slots.at(uniforms(keys, 1, _SLOTS)), np.zeros(size)
        if self._reserves:
            draws = uniforms(keys, 1, _RESERVE)
            reserves = self._reserves.apply(segments, np.ones(size), draws).ravel()

        keys = bid_keys(keys, offsets)
        if self._population:
            advertisers = self._population.at(uniforms(keys, 1, _ADVERTISER))
        else:
            advertisers = np.tile(self._roster, size)
        qualities = self._qualities[advertisers]
        if self._spread:
            qualities *= self._spread.by_column(uniforms(keys, 1, _QUALITY).reshape(1, -1))[0]
        draws = uniforms(keys, self._segment_count, _VALUES)
        values = self._values.at(self._priors[advertisers], self._scales[advertisers], draws)
        for_rules = uniforms(keys, DRAWS, _RULE)
        return Auctions(
            offsets, segments, slots, reserves, advertisers, qualities, values, for_rules
        )


class _Choice:
    """Picks among whole numbers, each for a range of uniform numbers as long as its chance."""

    def __init__(self, options: np.ndarray, chances: np.ndarray) -> None:
        self._options = options
        self._places = Quantiles([[Distribution.points(np.arange(len(options)), chances)]])

    def at(self, uniforms: np.ndarray) -> np.ndarray:
        return self._options[self._places.by_column(uniforms.reshape(1, -1))[0].astype(np.int64)]
