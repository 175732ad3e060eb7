"""OPT-SB: the optimal auction on scalar bids, which ranks by ironed virtual value.

It is Myerson's auction on each bidder's mean value in the disclosed block (the paper's section
"Optimal Scalar-Bid Mechanisms"). For each layer, a winner pays the least bid that would have won
it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, Outcomes
from ibpa_assets.auction.disclosure import SHADING, Blocks, scalar_bid
from ibpa_assets.auction.ranking import (
    critical_row,
    last_above,
    layer_height,
    rank,
    rank_space,
    rival_for,
    times,
)
from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.core.streams import training_seed
from ibpa_assets.market import Market, Partition
from ibpa_assets.market.information import block_distributions
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.pricing.demand import tabulate_demand


class Steps(NamedTuple):
    """Falling prices per click and unit of scale, with the virtual value and quantile of each.

    Prior p in block d has the steps from `starts[p * blocks + d]` to the next start.
    """

    prices: np.ndarray  # [steps]
    slopes: np.ndarray  # [steps] the ironed virtual value of bids that reach this price first
    shares: np.ndarray  # [steps] the chance of a bid at or above the price
    starts: np.ndarray  # [priors * blocks + 1]
    priors: np.ndarray  # [advertisers]
    scales: np.ndarray  # [advertisers]


@dataclass(frozen=True, eq=False)
class ScalarRule:
    """The engine of a scalar plan."""

    blocks: Blocks
    steps: Steps

    @classmethod
    def optimal(
        cls, market: Market, disclosure: Partition, settings: CurveSettings, seed: int
    ) -> ScalarRule:
        """The revenue-maximising steps for each of the market's priors in each disclosed block.

        They allow for what is not known of an auction's value level, as if it were each bidder's
        own.
        """
        blocks = Blocks.of(market.segments, disclosure)
        draws, sobol_seed = settings.block_draws, training_seed(seed)
        distributions = [
            distribution.spread_by(market.unknown_level)
            for prior in market.priors
            for distribution in block_distributions(prior, blocks.weights.T, draws, sobol_seed)
        ]
        demand = tabulate_demand(distributions, np.ones(len(distributions)), np.zeros(1))
        # The steps are the vertices of each row's hull, without the first, which sells nothing.
        vertices, places = demand.vertices[0].astype(np.int64), np.arange(demand.prices.shape[1])
        is_step = (places > 0) & (places < demand.sizes[0][:, None])
        steps = Steps(
            prices=np.take_along_axis(demand.prices, vertices, axis=1)[is_step] * SHADING,
            slopes=demand.slopes[0][is_step],
            shares=np.take_along_axis(demand.shares, vertices, axis=1)[is_step],
            starts=np.append(0, np.cumsum(is_step.sum(axis=1))),
            priors=market.prior_index,
            scales=market.scales,
        )
        return cls(blocks, steps)

    def settle(
        self, inventory: Inventory, auctions: Auctions, outcomes: Outcomes, first_only: bool
    ) -> None:
        """Fill `outcomes`. With `first_only`, only each auction's first bid is scored anew."""
        effects, order = inventory.slot_effects, rank_space(inventory.slot_effects)
        _settle(self.blocks, self.steps, effects, auctions, outcomes, first_only, order)


@inlined
def step_range(blocks: Blocks, steps: Steps, advertiser: int, segment: int) -> tuple[int, int]:
    row = steps.priors[advertiser] * len(blocks.weights) + blocks.block_of[segment]
    return steps.starts[row], steps.starts[row + 1]


@inlined
def offered_step(
    blocks: Blocks,
    steps: Steps,
    auctions: Auctions,
    outcomes: Outcomes,
    segment: int,
    bid: int,
    rival: int,
) -> int:
    """The lowest price at which the bid would still beat the rival."""
    advertiser = auctions.advertisers[bid]
    rows = step_range(blocks, steps, advertiser, segment)
    weight = times(steps.scales[advertiser], auctions.qualities[bid])
    return critical_row(steps.slopes, rows, weight, outcomes.scores, auctions.uniforms, bid, rival)


@lean_kernel
def _settle(
    blocks: Blocks,
    steps: Steps,
    slot_effects: np.ndarray,
    auctions: Auctions,
    outcomes: Outcomes,
    first_only: bool,
    order: np.ndarray,
) -> None:
    """Score the bids, rank them, and charge each winner the mean price of its layers."""
    for i in range(len(auctions.segments)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        segment, slots = auctions.segments[i], auctions.slots[i]
        for bid in range(first, first + 1 if first_only else end):
            _score(blocks, steps, auctions, outcomes, segment, bid)
        ranked = rank(outcomes.scores, auctions.uniforms, first, end, slots + 1, order)
        for slot in range(min(ranked, slots)):
            bid, charged = order[slot], 0.0
            for layer in range(slot, min(ranked, slots)):
                rival = rival_for(layer, order, ranked)
                step = offered_step(blocks, steps, auctions, outcomes, segment, bid, rival)
                charged += layer_height(slot_effects, layer, slots, ranked) * steps.prices[step]
            scale = steps.scales[auctions.advertisers[bid]]
            outcomes.slots[bid], outcomes.shown[bid] = slot + 1, 1.0
            outcomes.prices[bid] = charged / slot_effects[slot] * scale


@inlined
def _score(
    blocks: Blocks, steps: Steps, auctions: Auctions, outcomes: Outcomes, segment: int, bid: int
) -> None:
    """The bid's score is its weight times the virtual value of the highest price that it meets."""
    advertiser = auctions.advertisers[bid]
    scale, rows = steps.scales[advertiser], step_range(blocks, steps, advertiser, segment)
    value = scalar_bid(blocks, auctions.values, bid, segment) / scale
    outcomes.slots[bid], outcomes.shown[bid], outcomes.prices[bid] = 0, 0.0, 0.0
    outcomes.scores[bid], outcomes.quantiles[bid] = 0.0, 1.0
    step = last_above(steps.prices, rows, 1.0, value) + 1
    if step < rows[1]:
        outcomes.scores[bid] = times(times(scale, auctions.qualities[bid]), steps.slopes[step])
        outcomes.quantiles[bid] = steps.shares[step]
