"""OPT-SB: the optimal auction on scalar bids, which ranks by ironed virtual value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, Outcomes
from ibpa_assets.auction.disclosure import SHADING, Blocks, scalar_bid
from ibpa_assets.auction.ranking import (
    layer_height,
    loosest_beating,
    loosest_offer,
    rank,
    rank_space,
    times,
)
from ibpa_assets.compiled import inlined, lean_kernel
from ibpa_assets.market import Market, Partition
from ibpa_assets.market.information import block_distributions
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.pricing.demand import tabulate_demand


class Steps(NamedTuple):
    """Falling prices per click and unit of scale, with the virtual value and quantile of each.

    Prior p in block d has the steps from `starts[p * blocks + d]` to the next start.
    """

    prices: np.ndarray
    slopes: np.ndarray
    shares: np.ndarray
    starts: np.ndarray
    priors: np.ndarray  # [advertisers]
    scales: np.ndarray  # [advertisers]


@dataclass(frozen=True, eq=False)
class ScalarRule:
    blocks: Blocks
    steps: Steps

    @classmethod
    def optimal(
        cls, market: Market, disclosure: Partition, settings: CurveSettings, seed: int
    ) -> ScalarRule:
        blocks = Blocks.of(market.segments, disclosure)
        draws = settings.block_draws
        rows = [
            distribution
            for prior in market.priors
            for distribution in block_distributions(prior, blocks.weights.T, draws, 2 * seed)
        ]
        demand = tabulate_demand(rows, np.ones(len(rows)), np.zeros(1))
        places = np.arange(demand.prices.shape[1])
        used = (places > 0) & (places < demand.sizes[0][:, None])
        prices, shares = (
            np.take_along_axis(part, demand.vertices[0].astype(np.int64), axis=1)[used]
            for part in (demand.prices, demand.shares)
        )
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        steps = prices * SHADING, demand.slopes[0][used], shares, starts
        return cls(blocks, Steps(*steps, market.prior_index, market.scales))

    def settle(self, stock: Inventory, auctions: Auctions, out: Outcomes, first_only: bool) -> None:
        effects = stock.slot_effects
        _settle(self.blocks, self.steps, effects, auctions, out, first_only, rank_space(effects))


@inlined
def step_range(blocks: Blocks, steps: Steps, advertiser: int, segment: int) -> tuple[int, int]:
    row = steps.priors[advertiser] * len(blocks.weights) + blocks.block_of[segment]
    return steps.starts[row], steps.starts[row + 1]


@inlined
def offered_step(
    blocks: Blocks, steps: Steps, auctions: Auctions, out: Outcomes, t: int, bid: int, rival: int
) -> int:
    """The lowest price at which the bid would still beat the rival. A `rival` of -1 is nobody."""
    advertiser = auctions.advertisers[bid]
    start, end = step_range(blocks, steps, advertiser, t)
    weight = times(steps.scales[advertiser], auctions.qualities[bid])
    return loosest_offer(
        steps.slopes, start, end, weight, out.scores, auctions.uniforms, bid, rival
    )


@lean_kernel
def _settle(
    blocks: Blocks,
    steps: Steps,
    slot_effects: np.ndarray,
    auctions: Auctions,
    out: Outcomes,
    first_only: bool,
    order: np.ndarray,
) -> None:
    for i in range(len(auctions.segments)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        segment, slots = auctions.segments[i], auctions.slots[i]
        for bid in range(first, first + 1 if first_only else end):
            scale = steps.scales[auctions.advertisers[bid]]
            value = scalar_bid(blocks, auctions.values, bid, segment) / scale
            step, stop = step_range(blocks, steps, auctions.advertisers[bid], segment)
            out.slots[bid], out.shown[bid], out.prices[bid] = 0, 0.0, 0.0
            out.scores[bid], out.quantiles[bid] = 0.0, 1.0
            step = 1 + loosest_beating(steps.prices, step, stop, 1.0, 0.0, value, 0.0)
            if step < stop:
                out.scores[bid] = times(times(scale, auctions.qualities[bid]), steps.slopes[step])
                out.quantiles[bid] = steps.shares[step]
        ranked = rank(out.scores, auctions.uniforms, first, end, slots + 1, order)
        for slot in range(min(ranked, slots)):
            bid, charged = order[slot], 0.0
            for layer in range(slot, min(ranked, slots)):
                rival = order[layer + 1] if layer + 1 < ranked else -1
                step = offered_step(blocks, steps, auctions, out, segment, bid, rival)
                charged += layer_height(slot_effects, layer, slots, ranked) * steps.prices[step]
            out.slots[bid], out.shown[bid] = slot + 1, 1.0
            out.prices[bid] = charged / slot_effects[slot] * steps.scales[auctions.advertisers[bid]]
