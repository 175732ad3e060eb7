"""Random auctions from a market."""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.market import Market
from ibpa_assets.market.sampling import Quantiles, ValueSampler

# A batch holds about this many numbers. Besides its values, a bid needs about _CELLS_PER_BID.
_BATCH_CELLS, _CELLS_PER_BID, _SMALLEST_BATCH = 2**20, 16, 16


class AuctionSampler:
    """Every auction and every value vector is a fresh, independent draw.

    It keeps tables, not the market, so that it is small to send to a worker.
    """

    def __init__(self, market: Market) -> None:
        self._values = ValueSampler(market.priors)
        self._reserves = (
            Quantiles([[each] for each in market.reserves]) if market.reserves else None
        )
        self._spread = Quantiles([[market.quality_spread]]) if market.quality_spread else None
        self._priors, self._scales = market.prior_index, market.scales
        self._qualities = market.qualities
        self._is_population, self._shares = market.bidders is not None, market.shares
        self._bidders, self._slots = market.bidder_counts, market.slot_counts
        self._probabilities = market.segments.probabilities
        self._usable_slots = np.count_nonzero(market.slot_effects)
        cells_per_auction = (len(market.segments) + _CELLS_PER_BID) * (self._bidders.mean + 1)
        self.batch_size = max(int(_BATCH_CELLS / cells_per_auction), _SMALLEST_BATCH)

    def draw(self, size: int, rng: np.random.Generator) -> Auctions:
        """A batch of `size` auctions. The order of the draws is part of every seed's results."""
        offsets = np.append(0, np.cumsum(self._bidders.draw(size, rng)))
        segments = rng.choice(len(self._probabilities), size, p=self._probabilities)
        slots = np.minimum(self._slots.draw(size, rng), self._usable_slots)
        bids = int(offsets[-1])
        if self._is_population:  # the same as a choice for each bid, and quicker
            counts = rng.multinomial(bids, self._shares)
            advertisers = rng.permutation(np.arange(len(counts)).repeat(counts))
        else:
            advertisers = np.tile(np.arange(len(self._shares)), size)

        # These draws are made even when unused, so that similar markets share all the others.
        spread_draws, reserve_draws = rng.random((bids, 1)), rng.random((size, 1))
        qualities, reserves = self._qualities[advertisers], np.zeros(size)
        if self._spread:
            qualities = self._spread.apply(
                np.zeros(bids, np.int64), qualities, spread_draws
            ).ravel()
        if self._reserves:
            reserves = self._reserves.apply(segments, np.ones(size), reserve_draws).ravel()
        uniforms = rng.random((bids, DRAWS))
        values = self._values.draw(self._priors[advertisers], self._scales[advertisers], rng)
        return Auctions(
            offsets, segments, slots, reserves, advertisers, qualities, values, uniforms
        )

    def batches(self, size: int) -> list[int]:
        """Sizes that add up to `size` and keep memory flat."""
        return [min(self.batch_size, size - done) for done in range(0, size, self.batch_size)]
