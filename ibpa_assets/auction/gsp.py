"""Auctions that rank by quality times bid: generalised second price (GSP), and first price."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.auction.batch import Auctions, Outcomes
from ibpa_assets.auction.disclosure import SHADING, Blocks, scalar_bid
from ibpa_assets.auction.gsp_payments import winner_payment
from ibpa_assets.auction.ranking import Ranking, line_up, rank_auction
from ibpa_assets.auction.reserves import best_reserves
from ibpa_assets.core.compiled import lean_kernel
from ibpa_assets.market import Market, Partition
from ibpa_assets.market.pricing_rules import payment_of, pricing_rule


def equilibrium_of(market: Market, chosen: str | None = None) -> str:
    """How bidders play: as `chosen`, else as the market's logs say, else its pricing's default."""
    return chosen or market.equilibrium or pricing_rule(market.pricing).default_equilibrium


@dataclass(frozen=True, eq=False)
class Gsp:
    """GSP or a first-price auction, with the outcome that bidders' play leads to.

    Every way of playing ranks bidders by quality times value, so only the payments differ, and
    `run` computes them from values without forming the bids.

    Attributes:
        blocks: What bidders are told about the segment.
        slot_effects: Each slot's click rate over the first slot's. Shape [slots].
        equilibrium: "highest", "lowest" or "truthful". Under first price, "lowest" stands for the
            Bayes-Nash equilibrium, whose payments are the same on average.
        reserves: One for each segment, or None where each auction brings its own.
        per_click: Whether reserves are prices per click, or floors on quality times bid.
        pricing: "gsp" or "first-price".
        price_factor: What bidders pay over the payments that `equilibrium` predicts.
        keeps_own: Whether an auction's own reserve still applies where it is above `reserves`.
        levels: What each context multiplies `reserves` by, if the market has contexts.
    """

    blocks: Blocks
    slot_effects: np.ndarray
    equilibrium: str
    reserves: np.ndarray | None
    per_click: bool
    pricing: str = "gsp"
    price_factor: float = 1.0
    keeps_own: bool = False
    levels: np.ndarray | None = None

    def __post_init__(self) -> None:
        payment_of(self.pricing, self.equilibrium)

    @classmethod
    def logged(cls, market: Market, equilibrium: str | None = None) -> Gsp:
        """Today's auction: the segment disclosed, and the market's own pricing and reserves.

        Bidders play `equilibrium`. By default they play as the market says, and otherwise
        "highest" under GSP and "lowest" under first price.
        """
        equilibrium = equilibrium_of(market, equilibrium)
        return cls(
            Blocks.of(market.segments, market.segments.full),
            market.slot_effects,
            equilibrium,
            reserves=None,
            per_click=True,
            pricing=market.pricing,
            price_factor=_price_factor(market, equilibrium, per_click=True),
        )

    @classmethod
    def optimised(
        cls,
        market: Market,
        disclosure: Partition,
        equilibrium: str | None = None,
        per_click: bool = False,
        auctions: int = 1_000_000,
        seed: int = 0,
        *,
        pricing: str = "gsp",
    ) -> Gsp:
        """With the best single floor, or with `per_click` the best price for each block.

        The reserves are chosen on about `auctions` draws that no simulation uses. `equilibrium`
        has the same default as in `logged`. The auction is GSP whatever today's pricing, unless
        `pricing` says otherwise.
        """
        equilibrium = equilibrium_of(market, equilibrium)
        payment = payment_of(pricing, equilibrium)
        typical = market.without_contexts()
        by_block = best_reserves(typical, disclosure, payment, per_click, auctions, seed)
        blocks = Blocks.of(market.segments, disclosure)
        reserves = by_block[disclosure.block_of]
        factor = _price_factor(market, equilibrium, per_click)
        rules = equilibrium, reserves, per_click, pricing, factor
        levels = None if market.contexts is None else market.contexts.levels
        return cls(blocks, market.slot_effects, *rules, levels=levels)

    def run(self, auctions: Auctions) -> Outcomes:
        if self.reserves is not None:
            reserves = self.reserves[auctions.segments]
            if self.levels is not None and len(auctions.contexts):
                reserves = reserves * self.levels[auctions.contexts]
            own = auctions.reserves if self.keeps_own else 0.0
            auctions = auctions._replace(reserves=np.maximum(reserves, own))
        outcomes = Outcomes.blank(len(auctions.advertisers))
        payment = int(payment_of(self.pricing, self.equilibrium))
        effects, ranking = self.slot_effects, Ranking.of(self.slot_effects, auctions)
        _settle(self.blocks, effects, auctions, outcomes, payment, self.per_click, ranking)
        outcomes.prices[:] *= self.price_factor
        return outcomes


def as_played(
    market: Market, reserves: np.ndarray, pricing: str, equilibrium: str | None = None
) -> Gsp:
    """What the market's bidders make of a served auction with these reserves per click."""
    if pricing != market.pricing:  # how they play today's auction says nothing of this one
        market = replace(market, pricing=pricing, equilibrium="lowest", price_factor=1.0)
    today = Gsp.logged(market, equilibrium)
    return replace(today, reserves=reserves, keeps_own=market.reserves_vary)


def with_raised_reserves(
    market: Market, reserves: np.ndarray, equilibrium: str | None = None
) -> Gsp:
    """Today's auction with tuned reserves, which in a market with contexts are those of level 1.

    There today's reserves stay wherever they are higher, and in every unseen context.
    """
    played = as_played(market, reserves, market.pricing, equilibrium)
    if market.contexts is None:
        return played
    return replace(played, keeps_own=True, levels=np.append(market.contexts.levels[:-1], 0.0))


def _price_factor(market: Market, equilibrium: str, per_click: bool) -> float:
    """The market's measured departure from revenue equivalence, where that applies.

    With reserves per click and unequal quality scores, Bayes-Nash bids bunch near the reserve. The
    ranking is then not quite by score, and bidders pay a little less than the threshold payments.
    After launch it also places today's revenue between bids that have moved and bids that have not.
    """
    played = market.equilibrium or "lowest"
    return market.price_factor if per_click and equilibrium == played else 1.0


@lean_kernel
def _settle(
    blocks: Blocks,
    slot_effects: np.ndarray,
    auctions: Auctions,
    outcomes: Outcomes,
    payment: int,
    per_click: bool,
    ranking: Ranking,
) -> None:
    """Fill `outcomes`: rank the bids that clear the reserve, and price each winner per click."""
    scores = outcomes.scores
    for i in range(len(auctions.segments)):
        first, end = auctions.offsets[i], auctions.offsets[i + 1]
        slots, reserve = auctions.slots[i], auctions.reserves[i]
        for bid in range(first, end):
            value = scalar_bid(blocks, auctions.values, bid, auctions.segments[i])
            score = auctions.qualities[bid] * value
            clears = (value if per_click else score) >= reserve * SHADING
            scores[bid] = score if clears else 0
        ranked = rank_auction(scores, auctions, i, ranking)
        for slot in range(min(ranked, slots)):
            bid = ranking.order[slot]
            quality = auctions.qualities[bid]
            floor = reserve * (quality if per_click else 1.0)
            place = slot, line_up(auctions, ranking, slot, ranked, slots), slots
            paid = winner_payment(scores, ranking.line, slot_effects, place, payment, floor)
            outcomes.slots[bid] = slot + 1
            outcomes.shown[bid] = 1.0
            outcomes.prices[bid] = paid / (slot_effects[slot] * quality)
