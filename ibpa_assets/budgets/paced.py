"""A mechanism whose bidders scale their bids, and what they spend in a fixed set of auctions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ibpa_assets.auction.batch import SHOW, Auctions, Inventory, Mechanism, Outcomes
from ibpa_assets.auction.tally import tally_winner
from ibpa_assets.core.compiled import lean_kernel
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.market import Market

# Multipliers are rounded at random to a grid that steps by 0.5% and holds every power of two.
_GRID_POINTS_PER_DOUBLING = 128
_KEPT_CELLS = 2**25  # a sample keeps up to 256 MB of auctions, and draws any others again
_CELLS_BESIDE_VALUES = 8  # for each bid


@dataclass(frozen=True, eq=False)
class Paced:
    """`mechanism`, with each advertiser bidding as if its values were `multipliers` times theirs.

    Where values have atoms, spend jumps as a multiplier passes a rival's bid or a price, and a
    budget inside the jump is met by winning only some of the ties. So each bid rounds its
    multiplier up or down to a fine grid, at random and without bias in logarithms. Spend is then
    continuous in the multiplier, and a multiplier of 1 changes nothing.

    Attributes:
        multipliers: Shape [advertisers]. Zero takes the advertiser out of the market.
        coverage: The share of each advertiser's bids that are paced. The others are left alone.
    """

    mechanism: Mechanism
    multipliers: np.ndarray
    coverage: float = 1.0

    def run(self, auctions: Auctions) -> Outcomes:
        with np.errstate(divide="ignore"):
            places = np.log2(self.multipliers) * _GRID_POINTS_PER_DOUBLING
        # Simulations count showings at their expectation, so the draw for showing is free to use.
        draws = auctions.uniforms[:, SHOW] / self.coverage
        rounded = np.where(draws < 1, np.floor(places[auctions.advertisers] + draws), 0.0)
        factors = np.exp2(rounded / _GRID_POINTS_PER_DOUBLING)
        return self.mechanism.run(auctions._replace(values=auctions.values * factors[:, None]))


class Ledger(NamedTuple):
    """Per auction. Each array has an entry for each advertiser, and a last one for unpaced bids."""

    spend: np.ndarray
    value: np.ndarray  # of the clicks won, at the market's values, whatever was bid for them
    clicks: np.ndarray
    variance: np.ndarray  # of `spend`, from sampling the auctions
    largest_payment: np.ndarray  # what it adds to `spend`

    @property
    def revenue(self) -> float:
        return float(self.spend.sum())

    def pooled(self, pools: np.ndarray) -> Ledger:
        """With an entry for each pool, given each advertiser's pool."""
        entries = np.append(pools, pools.max() + 1)
        largest_payment = np.zeros(entries[-1] + 1)
        np.maximum.at(largest_payment, entries, self.largest_payment)
        return Ledger(
            spend=np.bincount(entries, self.spend),
            value=np.bincount(entries, self.value),
            clicks=np.bincount(entries, self.clicks),
            variance=np.bincount(entries, self.variance),
            largest_payment=largest_payment,
        )


def cells_per_auction(market: Market) -> float:
    """About how many numbers a drawn auction holds."""
    return (len(market.segments) + _CELLS_BESIDE_VALUES) * (market.bidder_counts.mean + 1)


class Sampler(Protocol):
    """A source of auctions: an `AuctionSampler`, or logs."""

    def series(self, size: int, rng: np.random.Generator, first: int = 0) -> Iterator[Auctions]: ...


class Sample:
    """The same random auctions every time that it is read."""

    def __init__(self, market: Market, sampler: Sampler, auctions: int, seed: int) -> None:
        self.auctions = auctions
        self._inventory, self._advertisers = Inventory.of(market), len(market.advertisers)
        self._sampler, self._seed = sampler, seed
        self._kept: list[Auctions] = []
        self._most_kept = _KEPT_CELLS // cells_per_auction(market)

    @property
    def fits_in_memory(self) -> bool:
        return self.auctions <= self._most_kept

    def __iter__(self) -> Iterator[Auctions]:
        yield from self._kept
        drawn = sum(len(batch.slots) for batch in self._kept)
        rng = generator(self._seed, Stream.PACING, self.auctions)
        for batch in self._sampler.series(self.auctions - drawn, rng, first=drawn):
            drawn += len(batch.slots)
            if drawn <= self._most_kept:
                self._kept.append(batch)
            yield batch

    def ledger(self, mechanism: Mechanism, coverage: float = 1.0) -> Ledger:
        """What each advertiser pays and gets for the share `coverage` of its bids."""
        return self.ledgers([mechanism], coverage)[0]

    def ledgers(self, mechanisms: Sequence[Mechanism], coverage: float) -> list[Ledger]:
        """In one pass, since drawing the auctions can cost more than running them."""
        sums = np.zeros((len(mechanisms), len(Ledger._fields), self._advertisers + 1))
        for batch in self:
            for mechanism, totals in zip(mechanisms, sums, strict=True):
                outcomes = mechanism.run(batch)
                _add_to_ledger(self._inventory, batch, outcomes, coverage, Ledger(*totals))
        means = [Ledger(*totals) for totals in sums / self.auctions]
        return [each._replace(variance=each.variance / self.auctions) for each in means]


@lean_kernel
def _add_to_ledger(
    inventory: Inventory, auctions: Auctions, outcomes: Outcomes, coverage: float, totals: Ledger
) -> None:
    unpaced = len(totals.spend) - 1
    for auction in range(len(auctions.segments)):
        segment = auctions.segments[auction]
        for bid in range(auctions.offsets[auction], auctions.offsets[auction + 1]):
            if outcomes.slots[bid]:
                winner = tally_winner(inventory, auctions, outcomes, segment, bid)
                is_paced = auctions.uniforms[bid, SHOW] < coverage
                entry = auctions.advertisers[bid] if is_paced else unpaced
                totals.spend[entry] += winner.spend
                totals.value[entry] += winner.spend + winner.utility
                totals.clicks[entry] += winner.clicks
                totals.variance[entry] += winner.spend * winner.spend
                totals.largest_payment[entry] = max(totals.largest_payment[entry], winner.spend)
