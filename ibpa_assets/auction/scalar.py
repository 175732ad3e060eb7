"""OPT-SB: the optimal auction on scalar bids, which ranks by ironed virtual value.

It is Myerson's auction on each bidder's mean value in the disclosed block (the paper's section
"Optimal Scalar-Bid Mechanisms"). For each layer, a winner pays the least bid that would have won
it. Above the top of its prior a bid's virtual value is the bid itself, so there the auction is VCG.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, Outcomes
from ibpa_assets.auction.disclosure import SHADING, Blocks, scalar_bid
from ibpa_assets.auction.open_prices import with_unwanted_priced
from ibpa_assets.auction.ranking import (
    Ranking,
    critical_row,
    last_above,
    layer_height,
    line_up,
    rank_auction,
    rival_for,
    times,
)
from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.core.streams import training_seed
from ibpa_assets.market import Market, Partition
from ibpa_assets.market.information import block_distributions
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.pricing.demand import tabulate_demand
from ibpa_assets.pricing.menus import NOT_FOR_SALE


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
    """The engine of a scalar plan.

    Attributes:
        open_ended: Whether scores and prices go on rising above the top step. Otherwise all bids
            up there tie, as in plans that earlier releases stored.
    """

    blocks: Blocks
    steps: Steps
    open_ended: bool = False

    @classmethod
    def optimal(
        cls, market: Market, disclosure: Partition, settings: CurveSettings, seed: int
    ) -> ScalarRule:
        """The revenue-maximising steps for each of the market's priors in each disclosed block.

        They allow for what is not known of an auction's value level, as if it were each bidder's
        own. A prior that wants no part of a block gets one step there, which none of its bids meet.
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
        prices, slopes = np.take_along_axis(demand.prices, vertices, axis=1), demand.slopes[0]
        if (unwanted := ~is_step.any(axis=1)).any():
            nothing = np.zeros((len(market.priors), len(market.segments)))
            least = (with_unwanted_priced(market, nothing) @ blocks.weights.T).ravel()
            prices[unwanted, 0] = slopes[unwanted, 0] = least[unwanted]
            is_step[unwanted, 0] = True
        steps = Steps(
            prices=prices[is_step] * SHADING,
            slopes=slopes[is_step],
            shares=np.take_along_axis(demand.shares, vertices, axis=1)[is_step],
            starts=np.append(0, np.cumsum(is_step.sum(axis=1))),
            priors=market.prior_index,
            scales=market.scales,
        )
        return cls(blocks, steps, open_ended=True)

    def settle(
        self, inventory: Inventory, auctions: Auctions, outcomes: Outcomes, first_only: bool
    ) -> None:
        """Fill `outcomes`. With `first_only`, only each auction's first bid is scored anew."""
        effects = inventory.slot_effects
        _settle(self.tables, effects, auctions, outcomes, first_only, Ranking.of(effects, auctions))

    @property
    def tables(self) -> ScalarTables:
        return ScalarTables(self.blocks, self.steps, self.open_ended)


class ScalarTables(NamedTuple):
    """A `ScalarRule` as the kernels take it."""

    blocks: Blocks
    steps: Steps
    open_ended: bool


@inlined
def step_range(blocks: Blocks, steps: Steps, advertiser: int, segment: int) -> tuple[int, int]:
    row = steps.priors[advertiser] * len(blocks.weights) + blocks.block_of[segment]
    return steps.starts[row], steps.starts[row + 1]


@inlined
def least_winning_bid(
    rule: ScalarTables, auctions: Auctions, outcomes: Outcomes, segment: int, bid: int, rival: int
) -> tuple[float, float]:
    """The lowest price per unit of scale at which the bid would beat the rival, and its quantile.

    Above the top step that is the rival's score over the bid's scale times quality.
    """
    steps, advertiser, scores = rule.steps, auctions.advertisers[bid], outcomes.scores
    rows = step_range(rule.blocks, steps, advertiser, segment)
    weight = times(steps.scales[advertiser], auctions.qualities[bid])
    step = critical_row(steps.slopes, rows, weight, scores, auctions.uniforms, bid, rival)
    if step < rows[0] and rule.open_ended:
        return scores[rival] / weight * SHADING, 0.0
    step = max(step, rows[0])  # equal tie draws can leave a winner that beats nobody
    return steps.prices[step], steps.shares[step]


@lean_kernel
def _settle(
    rule: ScalarTables,
    slot_effects: np.ndarray,
    auctions: Auctions,
    outcomes: Outcomes,
    first_only: bool,
    ranking: Ranking,
) -> None:
    """Score the bids, rank them, and charge each winner the mean price of its layers."""
    for i in range(len(auctions.segments)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        segment, slots = auctions.segments[i], auctions.slots[i]
        for bid in range(first, first + 1 if first_only else end):
            _score(rule, auctions, outcomes, segment, bid)
        ranked = rank_auction(outcomes.scores, auctions, i, ranking)
        for slot in range(min(ranked, slots)):
            bid, charged = ranking.order[slot], 0.0
            lined = line_up(auctions, ranking, slot, ranked, slots)
            for layer in range(slot, min(lined, slots)):
                rival = rival_for(layer, ranking.line, lined)
                price, _ = least_winning_bid(rule, auctions, outcomes, segment, bid, rival)
                charged += layer_height(slot_effects, layer, slots, lined) * price
            scale = rule.steps.scales[auctions.advertisers[bid]]
            outcomes.slots[bid], outcomes.shown[bid] = slot + 1, 1.0
            outcomes.prices[bid] = charged / slot_effects[slot] * scale


@inlined
def _score(
    rule: ScalarTables, auctions: Auctions, outcomes: Outcomes, segment: int, bid: int
) -> None:
    """The bid's score is its weight times the virtual value of the highest price that it meets."""
    blocks, steps, advertiser = rule.blocks, rule.steps, auctions.advertisers[bid]
    scale, rows = steps.scales[advertiser], step_range(blocks, steps, advertiser, segment)
    value = scalar_bid(blocks, auctions.values, bid, segment) / scale
    outcomes.slots[bid], outcomes.shown[bid], outcomes.prices[bid] = 0, 0.0, 0.0
    outcomes.scores[bid], outcomes.quantiles[bid] = 0.0, 1.0
    step = last_above(steps.prices, rows, 1.0, value) + 1
    if step < rows[1]:
        slope = steps.slopes[step]
        if step == rows[0] and rule.open_ended and value * SHADING > slope:
            slope = min(value, NOT_FOR_SALE)  # so that no score overflows
        outcomes.scores[bid] = times(times(scale, auctions.qualities[bid]), slope)
        outcomes.quantiles[bid] = steps.shares[step]
