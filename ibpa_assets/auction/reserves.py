"""The reserves that earn GSP the most, by a grid search on draws of their own."""

from __future__ import annotations

import numpy as np

from ibpa_assets.auction.batch import Auctions
from ibpa_assets.auction.disclosure import SHADING
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.gsp_payments import winner_payment
from ibpa_assets.auction.ranking import rank
from ibpa_assets.compiled import kernel
from ibpa_assets.equilibria import Payment
from ibpa_assets.market import Market, Partition

_STREAM = 7  # keeps these draws apart from those that score the reserves
_FIRST_GRID, _SECOND_GRID = 24, 9
_FEWEST_BIDS = 25  # a reserve that fewer of the drawn bids clear would be fitted to noise
_MOST_CELLS = 2**23


def best_reserves(
    market: Market,
    disclosure: Partition,
    payment: Payment,
    per_click: bool,
    auctions: int,
    seed: int,
) -> np.ndarray:
    """For each block: its own price per click, or one floor on quality times bid for all."""
    drawn = _draw(market, disclosure, auctions, seed)
    bids = drawn.values if per_click else drawn.values * drawn.qualities[:, None]
    columns = bids.T if per_click else [bids.ravel()[:: 1 + 2 * (bids.size // 2**19)]]
    # Candidates are bids that occur, so a reserve can sit exactly on an atom. The first is zero.
    levels = [np.append(0.0, np.sort(column[column > 0])) for column in columns]
    blocks = market.segments.merged(disclosure)
    rows = np.arange(len(levels))

    def best_of(places: np.ndarray) -> np.ndarray:
        grid = np.array([own[at] for own, at in zip(levels, places, strict=True)])
        grid = np.ascontiguousarray(np.broadcast_to(grid, (len(blocks), grid.shape[1])))
        revenue = _revenues(drawn, grid, market.slot_effects, int(payment), per_click)
        if not per_click:
            revenue = (blocks.probabilities * blocks.click_effects)[None] @ revenue
        return revenue.argmax(axis=1)

    sizes = np.array([len(own) - 1 for own in levels])
    coarse = np.array([_first_places(size) for size in sizes])
    best = best_of(coarse)
    low, high = (coarse[rows, np.clip(best + step, 0, coarse.shape[1] - 1)] for step in (-1, 1))
    fine = np.column_stack([np.linspace(low, high, _SECOND_GRID).T, coarse[rows, best]]).astype(int)
    found = [own[at] for own, at in zip(levels, fine[rows, best_of(fine)], strict=True)]
    return np.broadcast_to(found, len(blocks)).copy()


def _first_places(size: int) -> np.ndarray:
    """Even over the bids, and then ever closer toward the highest."""
    even = np.linspace(0, 0.9, _FIRST_GRID // 2 + 3)
    least = min(_FEWEST_BIDS / max(size, 1), 0.08)
    top = 1 - np.geomspace(0.1, least, _FIRST_GRID // 2 - 3)[1:]
    return np.append(0, np.minimum(np.append(even, top) * size + 1, size)).astype(int)


def _draw(market: Market, disclosure: Partition, auctions: int, seed: int) -> Auctions:
    """Auctions whose `values` are by block. Each serves for every block, so fewer are needed."""
    blocks, bidders = len(disclosure), market.bidder_counts.mean
    widest = _MOST_CELLS / bidders / max(blocks, len(market.segments) / 3)
    size = int(max(min(auctions / blocks, widest, 200_000), min(2000, widest), 16))
    sampler, rng = AuctionSampler(market), np.random.default_rng([seed, _STREAM])
    averaging = market.segments.averaging(disclosure)
    batches = (sampler.draw(count, rng) for count in sampler.batches(size))
    parts = [batch._replace(values=batch.values @ averaging) for batch in batches]
    counts = np.concatenate([np.diff(part.offsets) for part in parts])
    columns = list(zip(*parts, strict=True))[1:]
    return Auctions(np.append(0, np.cumsum(counts)), *map(np.concatenate, columns))


@kernel
def _revenues(
    auctions: Auctions, grid: np.ndarray, slot_effects: np.ndarray, payment: int, per_click: bool
) -> np.ndarray:
    """Total revenue in each block at each of its reserves, before the block's click effect."""
    revenue, scores = np.zeros(grid.shape), np.zeros(len(auctions.qualities))
    everyone, order = np.empty((2, len(scores) + 1), np.int64)
    for i in range(len(auctions.slots)):
        first, end, slots = auctions.offsets[i], auctions.offsets[i + 1], auctions.slots[i]
        for block in range(len(grid)):
            for bid in range(first, end):
                scores[bid] = auctions.qualities[bid] * auctions.values[bid, block]
            bidders = rank(scores, auctions.uniforms, first, end, end - first, everyone)
            for g in range(grid.shape[1]):
                reserve, ranked = grid[block, g], 0
                for place in range(bidders):
                    bid = order[ranked] = everyone[place]
                    own = auctions.values[bid, block] if per_click else scores[bid]
                    ranked += own >= reserve * SHADING
                    if ranked > slots:
                        break
                for slot in range(min(ranked, slots)):
                    floor = reserve * (auctions.qualities[order[slot]] if per_click else 1.0)
                    revenue[block, g] += winner_payment(
                        scores, order, slot_effects, (slot, ranked, slots), payment, floor
                    )
    return revenue
