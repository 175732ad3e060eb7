"""Every mechanism on the same random auctions, in chunks that any worker can run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, Mechanism, Outcomes
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.compiled import lean_kernel
from ibpa_assets.counterfactual.comparison import (
    CLICKS,
    FILLED,
    SPEND,
    UTILITY,
    WITHHELD,
    Comparison,
    Totals,
)
from ibpa_assets.market import Market
from ibpa_assets.tasks import RunTasks, run_serially

_STREAM = 1
_CHUNKS, _SMALLEST_CHUNK, _LARGEST_CHUNK = 16, 100_000, 2_000_000


def simulate(
    market: Market,
    mechanisms: Mapping[str, Mechanism],
    auctions: int = 1_000_000,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> Comparison:
    """Bids are truthful, or in equilibrium for GSP. Workers never change the result."""
    chunk = int(np.clip(-(-auctions // _CHUNKS), _SMALLEST_CHUNK, _LARGEST_CHUNK))
    shared = AuctionSampler(market), Inventory.of(market), len(market.advertisers)
    tasks = [
        partial(_run_chunk, *shared, list(mechanisms.values()), min(chunk, auctions - done), key)
        for done in range(0, auctions, chunk)
        for key in [(seed, _STREAM, done)]
    ]
    totals = Totals.zeros(len(mechanisms), len(market.segments), len(market.advertisers))
    for part in run_tasks(tasks, "Simulating auctions"):
        totals = Totals(*map(np.add, totals, part))
    names = tuple(advertiser.name for advertiser in market.advertisers)
    return Comparison(tuple(mechanisms), market.segments.names, names, totals)


def _run_chunk(
    sampler: AuctionSampler,
    stock: Inventory,
    advertisers: int,
    mechanisms: Sequence[Mechanism],
    size: int,
    key: tuple[int, ...],
) -> Totals:
    rng = np.random.default_rng(key)
    totals = Totals.zeros(len(mechanisms), len(stock.probabilities), advertisers)
    for count in sampler.batches(size):
        add_batch(totals, stock, mechanisms, sampler.draw(count, rng))
    return totals


def add_batch(
    totals: Totals, stock: Inventory, mechanisms: Sequence[Mechanism], auctions: Auctions
) -> None:
    size, segments = len(auctions.slots), len(stock.probabilities)
    # By auction: each mechanism's spend, then each one's utility, then slots filled, then slots.
    each = np.empty((3 * len(mechanisms) + 1, size))
    each[-1] = auctions.slots
    for m, mechanism in enumerate(mechanisms):
        rows = each[m], each[len(mechanisms) + m], each[2 * len(mechanisms) + m]
        out = mechanism.run(auctions)
        _tally(stock, auctions, out, *rows, totals.by_segment[m], totals.by_advertiser[m])
    totals.products[:] += each @ each.T
    totals.volumes[0] += np.bincount(auctions.segments, minlength=segments)
    totals.volumes[1] += np.bincount(auctions.segments, auctions.slots, segments)


@lean_kernel
def _tally(
    stock: Inventory,
    auctions: Auctions,
    out: Outcomes,
    spends: np.ndarray,
    utilities: np.ndarray,
    fills: np.ndarray,
    by_segment: np.ndarray,
    by_advertiser: np.ndarray,
) -> None:
    """Clicks and showings count at their expectations, which leaves less noise than draws."""
    for i in range(len(auctions.slots)):
        segment = auctions.segments[i]
        spend, utility, filled, clicks, withheld = 0.0, 0.0, 0.0, 0.0, 0.0
        for bid in range(auctions.offsets[i], auctions.offsets[i + 1]):
            if out.slots[bid]:
                rate = stock.slot_effects[out.slots[bid] - 1] * auctions.qualities[bid]
                rate *= stock.click_effects[segment]
                own, advertiser = rate * out.shown[bid], auctions.advertisers[bid]
                paid = own * out.prices[bid]
                kept = own * (auctions.values[bid, segment] - out.prices[bid])
                spend, utility, filled = spend + paid, utility + kept, filled + out.shown[bid]
                clicks, withheld = clicks + own, withheld + rate * (1 - out.shown[bid])
                by_advertiser[advertiser, SPEND] += paid
                by_advertiser[advertiser, UTILITY] += kept
                by_advertiser[advertiser, CLICKS] += own
        spends[i], utilities[i], fills[i] = spend, utility, filled
        by_segment[segment, SPEND] += spend
        by_segment[segment, UTILITY] += utility
        by_segment[segment, CLICKS] += clicks
        by_segment[segment, FILLED] += filled
        by_segment[segment, WITHHELD] += withheld
