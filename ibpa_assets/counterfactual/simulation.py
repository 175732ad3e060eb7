"""Every mechanism on the same random auctions, in chunks that any worker can run."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, Mechanism, Outcomes
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.mechanisms import today_among
from ibpa_assets.auction.tally import tally_winner
from ibpa_assets.core.compiled import lean_kernel
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual.comparison import (
    CLICKS,
    FILLED,
    SPEND,
    UTILITY,
    WITHHELD,
    Comparison,
    Totals,
)
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market

# Enough chunks to keep workers busy, each large enough to be worth sending the mechanisms for.
_CHUNKS, _SMALLEST_CHUNK, _LARGEST_CHUNK = 16, 100_000, 2_000_000
# A pilot is an eighth of the most auctions, and large enough to measure errors to a few percent.
_PILOT_SHARE, _SMALLEST_PILOT = 8, 12_500
_MARGIN = 1.1  # on the count that a pilot asks for, since its errors are only estimates


def simulate(
    market: Market,
    mechanisms: Mapping[str, Mechanism],
    auctions: int = 1_000_000,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
    *,
    precision: float | None = None,
    watched: Sequence[str] | None = None,
) -> Comparison:
    """Run every mechanism on the same random auctions from the market.

    Bids are truthful, or in equilibrium for GSP. The number of workers never changes the result.

    Args:
        precision: A standard error that is good enough for an uplift, such as 0.001 for a tenth of
            a percentage point. `auctions` is then only the most to simulate: a pilot measures the
            errors, and says how many are needed. Uplifts are over today's auction, or over the
            best-earning mechanism if today's is not among them.
        watched: The mechanisms whose uplifts must reach that precision, if not all.
    """
    job = _Job.of(market, mechanisms, seed)
    advertisers = tuple(advertiser.name for advertiser in market.advertisers)

    def extended(totals: Totals, start: int, end: int, chunk: int) -> Comparison:
        firsts = range(start, end, chunk)
        tasks = [partial(job.run, first, min(chunk, end - first)) for first in firsts]
        for part in run_tasks(tasks, "Simulating auctions"):
            totals = Totals(*map(np.add, totals, part))
        return Comparison(tuple(mechanisms), market.segments.names, advertisers, totals)

    size = max(auctions // _PILOT_SHARE, _SMALLEST_PILOT)
    if precision is None or size >= auctions:
        chunk = int(np.clip(math.ceil(auctions / _CHUNKS), _SMALLEST_CHUNK, _LARGEST_CHUNK))
        return extended(job.no_totals(), 0, auctions, chunk)
    if not precision > 0:
        raise InputError(f"a precision of {precision} cannot be reached", "Use a positive one.")
    chunk = min(math.ceil(size / 2), _LARGEST_CHUNK)
    pilot = extended(job.no_totals(), 0, size, chunk)
    # Errors fall with the root of the count. It is rounded up to pairs of chunks.
    needed = _MARGIN * size * (_largest_error(pilot, watched or pilot.mechanisms) / precision) ** 2
    if needed <= size:
        return pilot
    rounded = size * math.ceil(min(needed, auctions) / size)
    return extended(pilot.totals, size, min(rounded, auctions), chunk)


def revenues_by_batch(
    market: Market, mechanisms: Mapping[str, Mechanism], batches: range, size: int, seed: int
) -> np.ndarray:
    """Revenue per auction [batches, mechanisms], in numbered batches of `size` auctions each."""
    job = _Job.of(market, mechanisms, seed)
    by_segment = np.array([job.run(batch * size, size).by_segment for batch in batches])
    return by_segment[..., SPEND].sum(axis=2) / size


def _largest_error(comparison: Comparison, watched: Sequence[str]) -> float:
    """Among the watched uplifts. It is infinite if the baseline has earned nothing."""
    baseline = today_among(comparison.mechanisms)
    baseline = baseline or max(comparison.metrics(), key=lambda row: row["revenue"])["mechanism"]
    errors = [comparison.uplift(name, baseline)[1] for name in watched]
    return math.inf if np.isnan(errors).any() else max(errors)


@dataclass(frozen=True, eq=False)
class _Job:
    """What every chunk of a simulation shares."""

    sampler: AuctionSampler
    inventory: Inventory
    advertisers: int
    mechanisms: Sequence[Mechanism]
    seed: int

    @classmethod
    def of(cls, market: Market, mechanisms: Mapping[str, Mechanism], seed: int) -> _Job:
        sampler, inventory = AuctionSampler(market), Inventory.of(market)
        return cls(sampler, inventory, len(market.advertisers), list(mechanisms.values()), seed)

    def no_totals(self) -> Totals:
        segments = len(self.inventory.probabilities)
        return Totals.zeros(len(self.mechanisms), segments, self.advertisers)

    def run(self, first: int, size: int) -> Totals:
        """The totals of the `size` auctions that start at number `first`."""
        rng, totals = generator(self.seed, Stream.SIMULATION), self.no_totals()
        for auctions in self.sampler.series(size, rng, first):
            add_batch(totals, self.inventory, self.mechanisms, auctions)
        return totals


def add_batch(
    totals: Totals, inventory: Inventory, mechanisms: Sequence[Mechanism], auctions: Auctions
) -> None:
    """Run each mechanism on a batch of auctions, and add what happens to `totals`."""
    count, size, segments = len(mechanisms), len(auctions.slots), len(inventory.probabilities)
    # A column for each auction, laid out as `Totals.products` describes.
    by_auction = np.empty((3 * count + 1, size))
    spends, utilities, fills = by_auction[:-1].reshape(3, count, size)
    by_auction[-1] = auctions.slots
    for m, mechanism in enumerate(mechanisms):
        sums = _Sums(
            spends[m], utilities[m], fills[m], totals.by_segment[m], totals.by_advertiser[m]
        )
        _add_up(inventory, auctions, mechanism.run(auctions), sums)
    totals.products[:] += by_auction @ by_auction.T
    auction_counts, slot_counts = totals.volumes
    auction_counts += np.bincount(auctions.segments, minlength=segments)
    slot_counts += np.bincount(auctions.segments, auctions.slots, segments)


class _Sums(NamedTuple):
    """Where one mechanism's results go. The first three are set, and the others added to."""

    spends: np.ndarray  # [auctions]
    utilities: np.ndarray  # [auctions]
    fills: np.ndarray  # [auctions]
    by_segment: np.ndarray  # [segments, SPEND to WITHHELD]
    by_advertiser: np.ndarray  # [advertisers, SPEND to CLICKS]


@lean_kernel
def _add_up(inventory: Inventory, auctions: Auctions, outcomes: Outcomes, sums: _Sums) -> None:
    for i in range(len(auctions.slots)):
        segment = auctions.segments[i]
        spend, utility, filled, clicks, withheld = 0.0, 0.0, 0.0, 0.0, 0.0
        for bid in range(auctions.offsets[i], auctions.offsets[i + 1]):
            if outcomes.slots[bid]:
                winner = tally_winner(inventory, auctions, outcomes, segment, bid)
                spend += winner.spend
                utility += winner.utility
                filled += outcomes.shown[bid]
                clicks += winner.clicks
                withheld += winner.withheld
                advertiser = auctions.advertisers[bid]
                sums.by_advertiser[advertiser, SPEND] += winner.spend
                sums.by_advertiser[advertiser, UTILITY] += winner.utility
                sums.by_advertiser[advertiser, CLICKS] += winner.clicks
        sums.spends[i], sums.utilities[i], sums.fills[i] = spend, utility, filled
        sums.by_segment[segment, SPEND] += spend
        sums.by_segment[segment, UTILITY] += utility
        sums.by_segment[segment, CLICKS] += clicks
        sums.by_segment[segment, FILLED] += filled
        sums.by_segment[segment, WITHHELD] += withheld
