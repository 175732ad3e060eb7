"""`VCG-fee`: VCG prices with reserves, and an entry fee that the rivals' bids alone set.

After the auctions with entry fees of Yao, and of Cai, Devanur and Weinberg. For each advertiser:

1. The value level L is read from the other advertisers' bids (see `rival_levels`).
2. In segment t, layer k costs the k-th highest rival score, or the advertiser's reserve if that is
   more. The reserve is `reserve` times L times its expected score there.
3. The fee is `share` times the surplus that an advertiser like it, at level L, expects at those
   prices, over all segments and layers. It fades to nothing as the rivals crowd that surplus out.
4. It enters if its own surplus at those prices covers the fee. It then takes each layer that it
   outbids in the segment on sale. The slot of a winner that stays out is left empty.

An advertiser's offer depends on its rivals' bids alone, and it gets what its bid says is best from
that offer. So bidding its values is a dominant strategy. Where it has several ads, the one that
ranks m-th among them pays for layer k what the best of them pays for layer k - m + 1, as in
Vickrey's auction of several units, and there is one fee.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import TIE, Auctions, Inventory, Outcomes, are_rivals, value_row
from ibpa_assets.auction.disclosure import SHADING
from ibpa_assets.auction.ranking import beats, rank, rank_space, times
from ibpa_assets.auction.rival_levels import (
    LevelTable,
    Readings,
    level_from_rivals,
    level_table,
    read_bids,
)
from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.market import Market, Segments

# Expected surplus is tabulated at this many prices, evenly spaced in price / (price + mean value).
_KNOTS = 64
# In a crowd an advertiser wins rarely, so its surplus is far from certain, and each fee that it
# declines loses a high VCG price. The fee fades between these ratios of its expected surplus to its
# expected value of the top slot.
_NO_FEE_BELOW, _FULL_FEE_ABOVE = 0.04, 0.25
_HALF = np.uint64(32)  # bits
_TINY = 1e-300  # keeps 0 / 0 away


class FeeTable(NamedTuple):
    """What advertisers are expected to value, per click and unit of scale, at level 1.

    Attributes:
        means: The mean of the positive values. Shape [priors, segments].
        surplus: E max(value - price, 0) over that mean. Shape [priors, segments, knots + 1].
        priors: Shape [advertisers].
        scales: Those that set reserves and fees. Shape [advertisers].
    """

    means: np.ndarray
    surplus: np.ndarray
    priors: np.ndarray
    scales: np.ndarray


class Offer(NamedTuple):
    """What one advertiser is offered, and makes of it. Amounts are expected per auction.

    `clicks` are those that leave it a surplus. A tie may be lost, so it carries no part of the fee.
    """

    level: float
    fee: float
    surplus: float
    clicks: float


@dataclass(frozen=True, eq=False)
class FeeRule:
    """The engine of a `vcg-fee` plan.

    Attributes:
        share: The fee, as a share of the expected surplus.
        reserve: As a share of the expected value.
        level_spread: How far the log value level is thought to stray from 0, as a deviation.
        proportional: Whether the fee is billed in proportion to the surplus of each click, so that
            no price passes the bid, or evenly over clicks.
    """

    table: FeeTable
    levels: LevelTable
    share: float
    reserve: float
    level_spread: float
    proportional: bool = True

    @classmethod
    def of(cls, market: Market, share: float, reserve: float, level_spread: float) -> FeeRule:
        return cls(_fee_table(market), level_table(market), share, reserve, level_spread)

    def settle(
        self, inventory: Inventory, auctions: Auctions, outcomes: Outcomes, first_only: bool
    ) -> None:
        """Fill `outcomes`. With `first_only`, only each auction's first advertiser is priced."""
        space = _Space.of(inventory, auctions)
        _settle(self._rule, inventory, auctions, outcomes, first_only, space)

    def offer(self, inventory: Inventory, auction: Auctions, bid: int) -> tuple[Offer, np.ndarray]:
        """In a batch of one auction. Also the rivals' scores [slots, segments], highest first."""
        space = _Space.of(inventory, auction)
        offer = _lone_offer(self._rule, inventory, auction, bid, space)
        return offer, space.rivals[: len(inventory.slot_effects)]

    def reserves(self, advertiser: int, level: float = 1.0) -> np.ndarray:
        """Money per click. Shape [segments]."""
        table = self.table
        return (
            self.reserve * level * table.scales[advertiser] * table.means[table.priors[advertiser]]
        )

    def fee_alone(self, segments: Segments, advertiser: int) -> float:
        """With no rival, per impression, for a slot effect and a quality score of 1."""
        shares, no_rival = segments.probabilities, np.zeros((1, len(segments)))
        inventory = Inventory(shares, segments.click_effects, np.ones(1), shares)
        return float(_fee(self._rule, inventory, (advertiser, 1, 1), 1.0, no_rival))

    @cached_property
    def _rule(self) -> _Rule:
        numbers = float(self.share), float(self.reserve), float(self.level_spread)
        ends = self.table.surplus.view(np.uint32).astype(np.uint64)
        pairs, free = ends[..., :-1] | ends[..., 1:] << _HALF, self.table.surplus[..., 0].copy()
        return _Rule(self.table, pairs, free, self.levels, *numbers, self.proportional)


def _fee_table(market: Market) -> FeeTable:
    """Where a prior wants no part of a segment, the other priors say what a bid there is worth."""
    wanted = np.array([[1 - m.cdf(0.0) for m in prior.marginals] for prior in market.priors])
    totals = np.array([prior.means for prior in market.priors])
    by_segment = totals.sum(axis=0) / np.maximum(wanted.sum(axis=0), 1e-12)
    by_segment[by_segment == 0] = by_segment.max()
    means = np.where(totals > 0, totals / np.maximum(wanted, 1e-12), by_segment)
    multiples = np.arange(_KNOTS) / np.arange(_KNOTS, 0, -1)
    surplus = np.zeros((*means.shape, _KNOTS + 1), np.float32)
    for (prior, segment), mean in np.ndenumerate(means):
        marginal = market.priors[prior].marginals[segment]
        surplus[prior, segment, :-1] = marginal.surplus(mean * multiples) / mean
    return FeeTable(means, surplus, market.prior_index, market.scales)


class _Rule(NamedTuple):
    """A `FeeRule` as the kernels take it."""

    table: FeeTable
    pairs: np.ndarray  # [priors, segments, knots] the surplus at a knot and the next, in one read
    free: np.ndarray  # [priors, segments] the surplus at a price of 0
    levels: LevelTable
    share: float
    reserve: float
    level_spread: float
    proportional: bool


class _Space(NamedTuple):
    """Workspace for one auction."""

    order: np.ndarray
    readings: Readings
    best: np.ndarray  # [rows, segments] the highest scores of all, from the top down
    rivals: np.ndarray  # [rows, segments] the same without one advertiser's
    scores: np.ndarray  # [segments] of one ad, as are the next two
    floors: np.ndarray
    above: np.ndarray  # how many of its advertiser's ads rank higher

    @classmethod
    def of(cls, inventory: Inventory, auctions: Auctions) -> _Space:
        slots, segments = len(inventory.slot_effects), len(inventory.probabilities)
        bids = int(np.diff(auctions.offsets).max(initial=0))
        best, rivals = np.zeros((2, slots + (bids if len(auctions.owners) else 1), segments))
        order = rank_space(inventory.slot_effects)
        return cls(order, Readings.blank(bids), best, rivals, *np.zeros((3, segments)))


@lean_kernel
def _settle(
    rule: _Rule,
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    first_only: bool,
    space: _Space,
) -> None:
    for i in range(len(auctions.segments)):
        first, end, segment = auctions.offsets[i], auctions.offsets[i + 1], auctions.segments[i]
        for bid in range(first, end):
            outcomes.scores[bid] = _score(auctions, bid, segment)
            outcomes.slots[bid], outcomes.shown[bid], outcomes.prices[bid] = 0, 0.0, 0.0
        slots, order = auctions.slots[i], space.order
        rows = 0
        for slot in range(rank(outcomes.scores, auctions.uniforms, first, end, slots, order)):
            bid = order[slot]
            if first_only and are_rivals(auctions, first, bid):
                continue
            if not rows:
                rows = _survey(rule, inventory, auctions, i, space)
            outcomes.slots[bid] = slot + 1
            level = level_from_rivals(auctions, i, bid, space.readings, rule.level_spread)
            if outcomes.scores[bid] >= _floor(rule, auctions, bid, segment, level):
                depth = _rank_rivals(auctions, (i, bid, rows), space)
                offer = _offer(rule, inventory, auctions, (i, bid, depth), level, space)
                _bill(rule, inventory, auctions, outcomes, (i, slot, depth), offer, space)


@lean_kernel
def _lone_offer(
    rule: _Rule, inventory: Inventory, auction: Auctions, bid: int, space: _Space
) -> Offer:
    rows = _survey(rule, inventory, auction, 0, space)
    depth = _rank_rivals(auction, (0, bid, rows), space)
    level = level_from_rivals(auction, 0, bid, space.readings, rule.level_spread)
    return _offer(rule, inventory, auction, (0, bid, depth), level, space)


@inlined
def _score(auctions: Auctions, bid: int, segment: int) -> float:
    value = auctions.values[value_row(auctions.values, bid), segment]
    return times(auctions.qualities[bid], value)


@inlined
def _fill_scores(auctions: Auctions, bid: int, scores: np.ndarray) -> None:
    row, quality = value_row(auctions.values, bid), auctions.qualities[bid]
    for t in range(len(scores)):
        scores[t] = times(quality, auctions.values[row, t])


@inlined
def _survey(
    rule: _Rule, inventory: Inventory, auctions: Auctions, auction: int, space: _Space
) -> int:
    """Fill `space.readings` and `space.best`, which serve every winner, and return the rows filled.

    Those are enough to price every slot once any one advertiser's ads are taken out.
    """
    read_bids(rule.levels, inventory, auctions, auction, space.readings)
    first, end = auctions.offsets[auction], auctions.offsets[auction + 1]
    most_ads, best, scores = 1, space.best, space.scores
    for bid in range(first, end if len(auctions.owners) else first):
        most_ads = max(most_ads, end - first - _rival_count(auctions, auction, bid))
    rows = min(auctions.slots[auction] + most_ads, end - first + 1)
    for k in range(rows):
        for t in range(len(scores)):
            best[k, t] = 0.0
    for bid in range(first, end):
        _fill_scores(auctions, bid, scores)
        for k in range(min(rows, bid - first + 1)):
            for t in range(len(scores)):
                best[k, t], scores[t] = max(best[k, t], scores[t]), min(best[k, t], scores[t])
    return rows


@inlined
def _rival_count(auctions: Auctions, auction: int, bid: int) -> int:
    count = 0
    for other in range(auctions.offsets[auction], auctions.offsets[auction + 1]):
        count += are_rivals(auctions, bid, other)
    return count


@inlined
def _rank_rivals(auctions: Auctions, place: tuple[int, int, int], space: _Space) -> int:
    """Fill `space.rivals`, and return its depth: how many rows hold different prices.

    If the rivals are fewer than the slots, the last of those rows is zero and stands for the rest.
    `place` is the auction, the bid and the rows of `space.best`.
    """
    auction, bid, rows = place
    scores, source, rivals = space.scores, space.best, space.rivals
    for ad in range(auctions.offsets[auction], auctions.offsets[auction + 1]):
        if not are_rivals(auctions, bid, ad):
            rows -= 1
            _fill_scores(auctions, ad, scores)
            for k in range(rows):
                for t in range(len(scores)):
                    here, below = source[k, t], source[k + 1, t]
                    rivals[k, t] = here if here > scores[t] else below
            source = rivals
    return min(auctions.slots[auction], rows)


@inlined
def _offer(
    rule: _Rule,
    inventory: Inventory,
    auctions: Auctions,
    place: tuple[int, int, int],
    level: float,
    space: _Space,
) -> Offer:
    """For a bid's advertiser. `place` is the auction, the bid and the rivals' depth."""
    auction, bid, depth = place
    first, end = auctions.offsets[auction], auctions.offsets[auction + 1]
    surplus, clicks, quality = 0.0, 0.0, 0.0
    for ad in range(first, end):
        if not are_rivals(auctions, bid, ad):
            gained = _surplus(rule, inventory, auctions, (auction, ad, depth), level, space)
            surplus, clicks = surplus + gained[0], clicks + gained[1]
            quality = max(quality, auctions.qualities[ad])
    fee = 0.0
    if rule.share > 0:
        payer = auctions.advertisers[bid], auctions.slots[auction], depth
        fee = _fee(rule, inventory, payer, quality * level, space.rivals)
    return Offer(level, fee, surplus, clicks)


@inlined
def _height(slot_effects: np.ndarray, row: int, above: int, slots: int, depth: int) -> float:
    """Of the layers that a row of the rivals' scores prices, for an ad with `above` of its own."""
    layer = row + above
    if layer >= slots:
        return 0.0
    if row + 1 == depth or layer + 1 == slots:
        return slot_effects[layer]
    return slot_effects[layer] - slot_effects[layer + 1]


@inlined
def _own_ads_above(auctions: Auctions, auction: int, ad: int, segment: int) -> int:
    above = 0
    if len(auctions.owners):
        score, ties = _score(auctions, ad, segment), auctions.uniforms
        for other in range(auctions.offsets[auction], auctions.offsets[auction + 1]):
            if not are_rivals(auctions, ad, other):
                theirs = _score(auctions, other, segment)
                above += beats(theirs, ties[other, TIE], score, ties[ad, TIE])
    return above


@inlined
def _floor(rule: _Rule, auctions: Auctions, ad: int, segment: int, level: float) -> float:
    """The least score that clears the ad's reserve."""
    mean = rule.table.means[rule.table.priors[auctions.advertisers[ad]], segment]
    return times(_floor_over_mean(rule, auctions, ad, level), mean)


@inlined
def _floor_over_mean(rule: _Rule, auctions: Auctions, ad: int, level: float) -> float:
    scale = rule.table.scales[auctions.advertisers[ad]]
    return rule.reserve * level * auctions.qualities[ad] * scale * SHADING


@inlined
def _surplus(
    rule: _Rule,
    inventory: Inventory,
    auctions: Auctions,
    place: tuple[int, int, int],
    level: float,
    space: _Space,
) -> tuple[float, float]:
    """One ad's surplus and clicks, over all segments and layers.

    The surplus is the sum over t and k of p_t c_t height_k max(score_t - price_kt, 0), for the
    segments' shares p and click effects c. `place` is the auction, the ad and the rivals' depth.
    """
    auction, ad, depth = place
    slots, surplus, clicks = auctions.slots[auction], 0.0, 0.0
    scores, floors, most_above = space.scores, space.floors, 0
    _fill_scores(auctions, ad, scores)
    prior = rule.table.priors[auctions.advertisers[ad]]
    unit = _floor_over_mean(rule, auctions, ad, level)
    for t in range(len(scores)):
        floors[t] = times(unit, rule.table.means[prior, t])
    for t in range(len(scores) if len(auctions.owners) else 0):
        above = _own_ads_above(auctions, auction, ad, t)
        space.above[t], most_above = above, max(most_above, above)
    # Segments come innermost, and have no branch, so that the processor takes several at once.
    for above in range(most_above + 1):
        for row in range(depth):
            height = _height(inventory.slot_effects, row, above, slots, depth)
            for t in range(len(scores)):
                gain = scores[t] - max(space.rivals[row, t], floors[t])
                weight = height * inventory.probabilities[t] * inventory.click_effects[t]
                weight = weight if (gain > 0) & (space.above[t] == above) else 0.0
                surplus, clicks = surplus + weight * gain, clicks + weight
    return surplus, clicks * auctions.qualities[ad]


@inlined
def _fee(
    rule: _Rule,
    inventory: Inventory,
    place: tuple[int, int, int],
    weight: float,
    rivals: np.ndarray,
) -> float:
    """The entry fee, in money per auction: share * S * clip((S / V - a) / (b - a), 0, 1).

    S is what `_surplus` comes to on average over the advertiser's prior, and V what the top slot is
    worth to it on average. The fee fades between a and b.

    Args:
        place: The advertiser, the auction's slots and the rivals' depth.
        weight: Its quality score times the value level.
    """
    advertiser, slots, depth = place
    table, surplus, worth = rule.table, 0.0, 0.0
    prior, unit = table.priors[advertiser], weight * table.scales[advertiser]
    for row in range(depth):
        in_layer = 0.0
        for t in range(len(inventory.probabilities)):
            mean = unit * table.means[prior, t]
            price = max(rivals[row, t], rule.reserve * mean)
            along = _KNOTS * price / (price + mean + _TINY)
            knot = np.uint32(np.int32(min(along, _KNOTS - 1.0)))
            pair = rule.pairs[prior, t, knot]
            low, high = np.uint32(pair).view(np.float32), np.uint32(pair >> _HALF).view(np.float32)
            stake = inventory.probabilities[t] * inventory.click_effects[t] * mean
            in_layer += stake * (low + (along - knot) * (high - low))
        surplus += _height(inventory.slot_effects, row, 0, slots, depth) * in_layer
    for t in range(len(inventory.probabilities)):
        stake = inventory.probabilities[t] * inventory.click_effects[t] * table.means[prior, t]
        worth += stake * unit * inventory.slot_effects[0] * rule.free[prior, t]
    if surplus <= _NO_FEE_BELOW * worth:
        return 0.0
    fading = (surplus / worth - _NO_FEE_BELOW) / (_FULL_FEE_ABOVE - _NO_FEE_BELOW)
    return rule.share * surplus * min(fading, 1.0)


@inlined
def _bill(
    rule: _Rule,
    inventory: Inventory,
    auctions: Auctions,
    outcomes: Outcomes,
    place: tuple[int, int, int],
    offer: Offer,
    space: _Space,
) -> None:
    """Price a winner that meets its reserve. `place` is the auction, its slot and the depth."""
    auction, slot, depth = place
    bid, segment, slots = space.order[slot], auctions.segments[auction], auctions.slots[auction]
    score, floor = outcomes.scores[bid], _floor(rule, auctions, bid, segment, offer.level)
    if offer.surplus < offer.fee:
        return
    above, paid, outbid = _own_ads_above(auctions, auction, bid, segment), 0.0, 0.0
    for row in range(slot - above, depth):
        height = _height(inventory.slot_effects, row, above, slots, depth)
        to_beat = max(space.rivals[row, segment], floor)
        paid, outbid = paid + height * to_beat, outbid + height * (score > to_beat)
    value = auctions.values[value_row(auctions.values, bid), segment]
    price = min(paid / (inventory.slot_effects[slot] * auctions.qualities[bid]), value)
    if offer.fee > 0 and rule.proportional:
        price = min(price + (value - price) * offer.fee / offer.surplus, value)
    elif offer.fee > 0:
        price += offer.fee / offer.clicks * outbid / inventory.slot_effects[slot]
    outcomes.shown[bid], outcomes.prices[bid] = 1.0, price
