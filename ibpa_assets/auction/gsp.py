"""The generalised second-price auction, in its lowest or highest envy-free equilibrium."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ibpa_assets.auction.batch import Auctions, Outcomes
from ibpa_assets.auction.disclosure import SHADING, Blocks, scalar_bid
from ibpa_assets.auction.ranking import layer_height, rank, rank_space
from ibpa_assets.compiled import inlined, lean_kernel
from ibpa_assets.market import Market, Partition
from ibpa_assets.pricing.settings import require_choice

EQUILIBRIA = ("highest", "lowest")


@dataclass(frozen=True, eq=False)
class Gsp:
    """`reserves` has one entry for each segment, or is None where each auction brings its own.

    They are prices per click if `per_click`, and otherwise floors on quality times bid.
    """

    blocks: Blocks
    slot_effects: np.ndarray
    equilibrium: str
    reserves: np.ndarray | None
    per_click: bool

    def __post_init__(self) -> None:
        require_choice("equilibrium", self.equilibrium, EQUILIBRIA)

    @classmethod
    def logged(cls, market: Market, equilibrium: str = "highest") -> Gsp:
        """Today's auction: the segment disclosed, and the market's own reserves."""
        blocks = Blocks.of(market.segments, market.segments.full)
        return cls(blocks, market.slot_effects, equilibrium, None, True)

    @classmethod
    def optimised(
        cls,
        market: Market,
        disclosure: Partition,
        equilibrium: str = "highest",
        per_click: bool = False,
        auctions: int = 1_000_000,
        seed: int = 0,
    ) -> Gsp:
        """With the best single floor, or with `per_click` the best price for each block.

        They are chosen on about `auctions` draws of their own.
        """
        from ibpa_assets.auction.reserves import best_reserves

        require_choice("equilibrium", equilibrium, EQUILIBRIA)
        found = best_reserves(
            market, disclosure, equilibrium == "highest", per_click, auctions, seed
        )
        blocks = Blocks.of(market.segments, disclosure)
        return cls(blocks, market.slot_effects, equilibrium, found[disclosure.block_of], per_click)

    def run(self, auctions: Auctions) -> Outcomes:
        out = Outcomes.blank(len(auctions.advertisers))
        reserves = auctions.reserves if self.reserves is None else self.reserves[auctions.segments]
        rules = self.equilibrium == "highest", self.per_click, rank_space(self.slot_effects)
        _settle(self.blocks, self.slot_effects, auctions, reserves, out, *rules)
        return out


@inlined
def winner_payment(
    scores: np.ndarray,
    order: np.ndarray,
    slot: int,
    ranked: int,
    slot_effects: np.ndarray,
    slots: int,
    highest: bool,
    floor: float,
) -> float:
    """Per impression: each layer at the score that prices it, and never below the floor."""
    total = 0.0
    for layer in range(slot, min(ranked, slots)):
        price = floor
        if layer + 1 < ranked:
            # Losers bid their values, so the last slot is priced alike in both equilibria.
            setter = layer if highest and layer + 1 < slots else layer + 1
            price = max(price, scores[order[setter]])
        total += layer_height(slot_effects, layer, slots, ranked) * price
    return total


@lean_kernel
def _settle(
    blocks: Blocks,
    slot_effects: np.ndarray,
    auctions: Auctions,
    reserves: np.ndarray,
    out: Outcomes,
    highest: bool,
    per_click: bool,
    order: np.ndarray,
) -> None:
    for i in range(len(auctions.segments)):
        first, end, slots = auctions.offsets[i], auctions.offsets[i + 1], auctions.slots[i]
        for bid in range(first, end):
            value = scalar_bid(blocks, auctions.values, bid, auctions.segments[i])
            score = auctions.qualities[bid] * value
            out.scores[bid] = (
                score if (value if per_click else score) >= reserves[i] * SHADING else 0
            )
        ranked = rank(out.scores, auctions.uniforms, first, end, slots + 1, order)
        for slot in range(min(ranked, slots)):
            bid = order[slot]
            quality = auctions.qualities[bid]
            floor = reserves[i] * (quality if per_click else 1.0)
            paid = winner_payment(
                out.scores, order, slot, ranked, slot_effects, slots, highest, floor
            )
            out.slots[bid], out.shown[bid] = slot + 1, 1.0
            out.prices[bid] = paid / (slot_effects[slot] * quality)
