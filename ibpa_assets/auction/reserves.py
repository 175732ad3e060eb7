"""The reserves that earn GSP the most, by a grid search on draws that no simulation uses.

The search has two rounds: a grid over all the drawn bids, and a finer one around its best point.
Every candidate is a bid that occurs, so a reserve can sit exactly on an atom.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions
from ibpa_assets.auction.disclosure import SHADING
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.gsp_payments import winner_payment
from ibpa_assets.auction.ranking import rank
from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.market import Market, Partition
from ibpa_assets.market.pricing_rules import Payment

# The first grid has even steps over the lowest 90% of bids, and ever closer ones above.
_EVEN_POINTS, _EVEN_SHARE, _TAIL_POINTS, _FINE_POINTS = 15, 0.9, 8, 9
_FEWEST_BIDS = 25  # a reserve that fewer of the drawn bids clear would be fitted to noise
_LARGEST_TAIL = 0.08  # so that even a small sample has points in the tail
_SORTED_BIDS = 2**16  # candidates are taken from about this many
# Limits on the sample. Revenue is flat around the best reserve, so more would gain next to nothing.
_FEWEST_AUCTIONS, _MOST_AUCTIONS, _MOST_VALUES = 2000, 200_000, 2**23
_USUAL_BIDDERS = 5  # a market with more draws fewer auctions, as its reserves matter less
_SAME = 1e-9  # reserves closer than this share are too close to measure a slope between


class _Rules(NamedTuple):
    slot_effects: np.ndarray
    payment: int  # a `Payment`
    per_click: bool


class _Changes(NamedTuple):
    """How the line of total revenue changes at each reserve. Shape [blocks, points]."""

    intercepts: np.ndarray
    slopes: np.ndarray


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
    blocks, rules = (
        market.segments.merged(disclosure),
        _Rules(market.slot_effects, int(payment), per_click),
    )
    # One search for each block, or one for all.
    bids = (
        list(drawn.values.T) if per_click else [(drawn.values * drawn.qualities[:, None]).ravel()]
    )
    candidates = [_candidates(column, len(disclosure)) for column in bids]

    def best_of(places: np.ndarray) -> np.ndarray:
        """For each search, the column of `places` [searches, points] whose candidate earns most."""
        grid = np.empty((len(blocks), places.shape[1]))
        grid[:] = [rising[chosen] for rising, chosen in zip(candidates, places, strict=True)]
        revenue = _revenues(drawn, grid, rules)
        if not per_click:
            revenue = (blocks.probabilities * blocks.click_effects)[None] @ revenue
        return revenue.argmax(axis=1)

    searches = np.arange(len(candidates))
    coarse = np.array([_first_places(len(rising) - 1) for rising in candidates])
    best = best_of(coarse)
    below = coarse[searches, np.maximum(best - 1, 0)]
    above = coarse[searches, np.minimum(best + 1, coarse.shape[1] - 1)]
    around = np.linspace(below, above, _FINE_POINTS).T.astype(int)
    fine = np.sort(np.column_stack([around, coarse[searches, best]]))
    chosen = fine[searches, best_of(fine)]
    reserves = [rising[place] for rising, place in zip(candidates, chosen, strict=True)]
    return np.broadcast_to(reserves, len(blocks)).copy()


def _candidates(bids: np.ndarray, blocks: int) -> np.ndarray:
    """Zero, and then some of the positive bids in rising order.

    Bids may run over `blocks` in turn, so the stride between those kept shares no factor with it.
    """
    bids = bids[:: 1 + blocks * (len(bids) // (blocks * _SORTED_BIDS))]
    return np.append(0.0, np.sort(bids[bids > 0]))


def _first_places(size: int) -> np.ndarray:
    """The first grid, as rising places among the candidates, of which `size` are positive."""
    even = np.linspace(0, _EVEN_SHARE, _EVEN_POINTS)
    last_tail = min(_FEWEST_BIDS / max(size, 1), _LARGEST_TAIL)
    tail = 1 - np.geomspace(1 - _EVEN_SHARE, last_tail, 1 + _TAIL_POINTS)[1:]
    return np.append(0, np.minimum(np.append(even, tail) * size + 1, size)).astype(int)


def _draw(market: Market, disclosure: Partition, auctions: int, seed: int) -> Auctions:
    """Auctions whose `values` are by block. Each serves for every block, so fewer are needed."""
    blocks, bidders = len(disclosure), market.bidder_counts.mean
    wanted = min(auctions / blocks, _MOST_AUCTIONS * _USUAL_BIDDERS / max(bidders, _USUAL_BIDDERS))
    wanted = min(wanted, auctions * _USUAL_BIDDERS / bidders)
    # Every segment's value is drawn, which costs about a third as much as searching a block.
    affordable = _MOST_VALUES / bidders / max(blocks, len(market.segments) / 3)
    size = int(max(min(max(wanted, _FEWEST_AUCTIONS), affordable), 16))
    sampler, rng = AuctionSampler(market), generator(seed, Stream.RESERVES)
    averaging = market.segments.averaging(disclosure)
    parts = [batch._replace(values=batch.values @ averaging) for batch in sampler.series(size, rng)]
    joined = Auctions(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    counts = np.concatenate([np.diff(part.offsets) for part in parts])
    return joined._replace(offsets=np.append(0, np.cumsum(counts)))


def _revenues(auctions: Auctions, grid: np.ndarray, rules: _Rules) -> np.ndarray:
    """Total revenue at each rising reserve of `grid` [blocks, points], before click effects.

    One auction's revenue is linear in the reserve, except where the reserve passes a bid or starts
    to set a price. So the kernel records only how its intercept and slope change at those points.
    """
    changes, scores = _Changes(*np.zeros((2, *grid.shape))), np.zeros(len(auctions.qualities))
    everyone, order = np.empty((2, np.diff(auctions.offsets).max() + 1), np.int64)
    _add_changes(auctions, grid, rules, scores, everyone, order, changes)
    return changes.intercepts.cumsum(axis=1) + changes.slopes.cumsum(axis=1) * grid


class _Line(NamedTuple):
    """Revenue is `intercept + slope * reserve`, for reserves up to `end`."""

    intercept: float
    slope: float
    end: float


@lean_kernel
def _add_changes(
    auctions: Auctions,
    grid: np.ndarray,
    rules: _Rules,
    scores: np.ndarray,
    everyone: np.ndarray,
    order: np.ndarray,
    changes: _Changes,
) -> None:
    """Add to `changes`. `scores`, `everyone` and `order` are workspace."""
    for i in range(len(auctions.slots)):
        first, end, slots = auctions.offsets[i], auctions.offsets[i + 1], auctions.slots[i]
        for block in range(len(grid)):
            for bid in range(first, end):
                scores[bid] = auctions.qualities[bid] * auctions.values[bid, block]
            # A reserve per click can turn away a high score, and bring in any lower one.
            most = end - first if rules.per_click else min(slots + 1, end - first)
            sale = block, slots, rank(scores, auctions.uniforms, first, end, most, everyone)
            line = _Line(0.0, 0.0, -1.0)
            for point in range(grid.shape[1]):
                if grid[block, point] > line.end:
                    before = line
                    line = _line(auctions, rules, sale, grid[block, point], scores, everyone, order)
                    changes.intercepts[block, point] += line.intercept - before.intercept
                    changes.slopes[block, point] += line.slope - before.slope


@inlined
def _line(
    auctions: Auctions,
    rules: _Rules,
    sale: tuple[int, int, int],
    reserve: float,
    scores: np.ndarray,
    everyone: np.ndarray,
    order: np.ndarray,
) -> _Line:
    """One auction's revenue from this reserve up to the next at which its slope may change.

    Args:
        sale: The block, the number of slots, and how many bids `everyone` ranks.
    """
    block, slots, bidders = sale
    ranked, end = 0, np.inf
    for place in range(bidders):
        bid = everyone[place]
        compared = auctions.values[bid, block] if rules.per_click else scores[bid]
        if compared >= reserve * SHADING:
            order[ranked], end = bid, min(end, compared)
            ranked += 1
            if ranked > slots:
                break
    if ranked == 0:
        return _Line(0.0, 0.0, end)
    winners = min(ranked, slots)
    for slot in range(winners if rules.per_click else 0):
        # A floor per click grows with the winner's quality, and can pass the scores below it.
        quality = auctions.qualities[order[slot]]
        for below in range(ranked - 1, slot, -1):
            if scores[order[below]] > reserve * quality:
                end = min(end, scores[order[below]] / quality)
                break
    at_reserve, at_end = 0.0, 0.0
    for slot in range(winners):
        unit = auctions.qualities[order[slot]] if rules.per_click else 1.0
        effects, place_won = rules.slot_effects, (slot, ranked, slots)
        at_reserve += winner_payment(
            scores, order, effects, place_won, rules.payment, reserve * unit
        )
        at_end += winner_payment(scores, order, effects, place_won, rules.payment, end * unit)
    slope = (at_end - at_reserve) / (end - reserve) if end > reserve * (1 + _SAME) else 0.0
    return _Line(at_reserve - slope * reserve, slope, end)
