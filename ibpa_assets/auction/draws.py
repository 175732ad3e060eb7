"""Random auctions from a market."""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.market import Market
from ibpa_assets.market.sampling import Quantiles, ValueSampler

_BATCH_CELLS = 2**20


class AuctionSampler:
    """Every auction and every value vector is a fresh, independent draw."""

    def __init__(self, market: Market) -> None:
        self._values = ValueSampler(market.priors)
        self._reserves = Quantiles([[d] for d in market.reserves]) if market.reserves else None
        self._spread = Quantiles([[market.quality_spread]]) if market.quality_spread else None
        self._traits = market.prior_index, market.scales, market.qualities
        self._is_population, self._shares = market.bidders is not None, market.shares
        self._bidders, self._slots = market.bidder_counts, market.slot_counts
        self._probabilities = market.segments.probabilities
        self._usable_slots = np.count_nonzero(market.slot_effects)
        cells = (len(market.segments) + 16) * (self._bidders.mean + 1)
        self.batch_size = max(int(_BATCH_CELLS / cells), 16)

    def draw(self, size: int, rng: np.random.Generator) -> Auctions:
        offsets = np.append(0, np.cumsum(self._bidders.draw(size, rng)))
        segments = rng.choice(len(self._probabilities), size, p=self._probabilities)
        slots = np.minimum(self._slots.draw(size, rng), self._usable_slots)
        bids = int(offsets[-1])
        if self._is_population:
            counts = rng.multinomial(bids, self._shares)
            advertisers = rng.permutation(np.arange(len(counts)).repeat(counts))
        else:
            advertisers = np.tile(np.arange(len(self._shares)), size)
        priors, scales, qualities = (trait[advertisers] for trait in self._traits)
        # These draws are made even when unused, so that similar markets share all the others.
        spread, reserves = rng.random((bids, 1)), rng.random((size, 1))
        if self._spread:
            qualities = self._spread.apply(np.zeros(bids, np.int64), qualities, spread).ravel()
        if self._reserves:
            self._reserves.apply(segments, np.ones(size), reserves)
        return Auctions(
            offsets,
            segments,
            slots,
            reserves.ravel() * bool(self._reserves),
            advertisers,
            qualities,
            uniforms=rng.random((bids, DRAWS)),
            values=self._values.draw(priors, scales, rng),
        )

    def batches(self, size: int) -> list[int]:
        """Sizes that add up to `size` and keep memory flat."""
        return [min(self.batch_size, size - done) for done in range(0, size, self.batch_size)]
