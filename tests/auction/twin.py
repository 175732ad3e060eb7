"""Every mechanism but the resampled rule, in vectorised NumPy and straight from its definition.

It is the tests' independent check on the kernels and the benchmark's baseline. It reads the fitted
tables and shares no code with the product. Menus are additive, all bids are rivals, and no
auction is a crowd.
"""

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.auction.batch import LOTTERY, QUANTILE, TIE
from ibpa_assets.auction.scalar import ScalarRule


def run(mechanism, auctions):
    """Each bid's slot, chance of being shown and price per click."""
    if isinstance(mechanism, Gsp):
        return _gsp(mechanism, auctions)
    return (_scalar if isinstance(mechanism.engine, ScalarRule) else _ibpa)(mechanism, auctions)


class _Ranking:
    """One entry for each layer that each winner holds."""

    def __init__(self, auctions, scores, effects):
        counts = np.diff(auctions.offsets)
        auction = np.arange(len(counts)).repeat(counts)
        order = np.lexsort((-auctions.uniforms[:, TIE], -scores, auction))
        place = np.arange(len(order)) - auctions.offsets[auction]
        ranked = np.bincount(auction, scores > 0, len(counts)).astype(int)[auction]
        filled = np.minimum(ranked, auctions.slots[auction])
        self.slots = np.zeros(len(order), int)
        self.slots[order] = np.where(place < filled, place + 1, 0)
        self.effects = np.append(1.0, effects)[self.slots]
        held = np.maximum(filled - place, 0)
        at = np.arange(len(order)).repeat(held)
        depth = np.arange(len(at)) - (np.cumsum(held) - held).repeat(held)
        layer = place[at] + depth
        below = np.where(layer + 1 < filled[at], np.append(effects, 0)[layer + 1], 0)
        self.bid, self.holder, self.height = order[at], order[at + depth], effects[layer] - below
        self.rival = np.where(layer + 1 < ranked[at], np.append(order, -1)[at + depth + 1], -1)
        self.is_last = layer + 1 == auctions.slots[auction[at]]
        self.rival_score = np.append(scores, 0)[self.rival]
        self._wins_tie = auctions.uniforms[self.bid, TIE] > auctions.uniforms[self.rival, TIE]

    def loosest(self, slopes, starts, ends, weights):
        """The last of each winner's rows whose score beats the rival's."""

        def beats(rows):
            scores = weights[self.bid] * slopes[rows]
            return (scores > self.rival_score) | (scores == self.rival_score) & self._wins_tie

        return _first_failing(beats, starts[self.bid], ends[self.bid], len(slopes)) - 1

    def total(self, amounts):
        return np.bincount(self.bid, self.height * amounts, len(self.slots))


def _first_failing(holds, low, high, size):
    while (low < high).any():
        middle = (low + high) // 2
        ahead = holds(np.minimum(middle, size - 1)) & (low < high)
        low, high = np.where(ahead, middle + 1, low), np.where(ahead, high, middle)
    return low


def _segments(auctions):
    return auctions.segments.repeat(np.diff(auctions.offsets))


def _scalar_bids(blocks, auctions):
    segments = _segments(auctions)
    if len(blocks.weights) == len(blocks.block_of):
        return auctions.values[np.arange(len(segments)), segments]
    return (auctions.values @ blocks.weights.T)[np.arange(len(segments)), blocks.block_of[segments]]


def _gsp(gsp, auctions):
    reserves = auctions.reserves if gsp.reserves is None else gsp.reserves[auctions.segments]
    floors = reserves.repeat(np.diff(auctions.offsets)) * (
        auctions.qualities if gsp.per_click else 1
    )
    scores = auctions.qualities * _scalar_bids(gsp.blocks, auctions)
    scores[scores < floors * (1 - 1e-12)] = 0
    layers = _Ranking(auctions, scores, gsp.slot_effects)
    if gsp.equilibrium == "truthful":  # every layer costs what the winner's first one does
        next_scores = np.zeros(len(scores))
        np.maximum.at(next_scores, layers.bid, layers.rival_score)
        layers.rival_score = next_scores[layers.bid]
    own = (gsp.equilibrium == "highest") & (layers.rival >= 0) & ~layers.is_last
    prices = np.maximum(
        np.where(own, scores[layers.holder], layers.rival_score), floors[layers.bid]
    )
    return (
        layers.slots,
        layers.slots > 0,
        layers.total(prices) / layers.effects / auctions.qualities,
    )


def _scalar(plan, auctions):
    blocks, steps = plan.engine.blocks, plan.engine.steps
    scales = steps.scales[auctions.advertisers]
    values, weights = _scalar_bids(blocks, auctions) / scales, scales * auctions.qualities
    row = steps.priors[auctions.advertisers] * len(blocks.weights)
    row += blocks.block_of[_segments(auctions)]
    starts, ends = steps.starts[row], steps.starts[row + 1]
    step = _first_failing(lambda at: steps.prices[at] > values, starts, ends, len(steps.prices))
    scores = np.where(step < ends, weights * np.append(steps.slopes, 0)[step], 0)
    if plan.engine.open_ended:
        scores = np.where(step == starts, np.maximum(scores, weights * values), scores)
    layers = _Ranking(auctions, scores, plan.slot_effects)
    offered = layers.loosest(steps.slopes, starts, ends, weights)
    to_match = layers.rival_score / weights[layers.bid]
    prices = np.where(offered < starts[layers.bid], to_match, steps.prices[offered])
    return layers.slots, layers.slots > 0, layers.total(prices) / layers.effects * scales


def _ibpa(plan, auctions):
    table, menus, chances = (
        plan.engine.tariffs,
        plan.engine.tariffs.menus,
        plan.segments.probabilities,
    )
    segments, scales = _segments(auctions), table.scales[auctions.advertisers]
    weights, groups = scales * auctions.qualities, table.first_groups[auctions.advertisers]
    while (over := weights > table.ceilings[groups]).any():
        groups = groups + over
    sizes, weights = weights, np.ones(len(weights)) if table.pooled else weights
    values = auctions.values * plan.segments.click_effects * (1 / scales[:, None])
    values, lottery = values.astype(np.float32).astype(float), auctions.uniforms[:, LOTTERY]
    own = values[np.arange(len(values)), segments]

    def served(bids, rows, vectors, vector_of):
        t = segments[bids]
        here = vectors[vector_of, t]
        cheap = (here >= menus.discount_prices[rows, t]) * menus.discount_shares[rows, t]
        wants = (here >= menus.prices[rows, t]) | (cheap > lottery[bids])
        check = np.flatnonzero(wants & (menus.fees[rows] > 0))
        gaps = vectors[vector_of[check]] - menus.prices[rows[check]]
        wants[check] = np.maximum(gaps, 0, out=gaps) @ chances >= menus.fees[rows[check]]
        return wants

    starts, ends = table.starts[groups], table.starts[groups + 1]
    first, waiting = starts.copy(), np.flatnonzero(starts < ends)
    while len(waiting):
        waiting = waiting[~served(waiting, first[waiting], values, waiting)]
        first[waiting] += 1
        waiting = waiting[first[waiting] < ends[waiting]]
    if plan.rule == "matched":
        masses = np.vstack([table.masses, table.masses[:1]])
        level = table.mass_starts[groups] + first - starts
        low = np.where(first > starts, masses[level - 1, segments], 0)
        high = np.where(first < ends, masses[level, segments], 1)
        quantiles = high - auctions.uniforms[:, QUANTILE] * (high - low)
        first = _first_failing(lambda at: table.caps[at] < quantiles, starts, ends, len(table.caps))
    scores = np.where(first < ends, weights * np.append(table.slopes, 0)[first], 0)
    if above := plan.engine.open_prices:
        by_value = above.rates[segments] * sizes * own
        counts = (own >= above.tops[groups, segments]) | (by_value > above.bar)
        scores = np.maximum(scores, by_value * counts)
    layers = _Ranking(auctions, scores, plan.slot_effects)
    rows = layers.loosest(table.slopes, starts, ends, weights)
    bids, each = layers.bid, np.arange(len(rows))
    has_menu, capped = rows >= starts[bids], values[bids]
    prices, kept = np.zeros(len(rows)), np.zeros(len(rows), bool)
    if above:
        per_score, least = 1 / np.outer(sizes[bids], above.rates), above.tops[groups[bids]]
        least = np.where(has_menu[:, None], least, np.minimum(least, above.bar * per_score))
        posted = np.maximum(layers.rival_score[:, None] * per_score, least)
        here = posted[each, segments[bids]]
        kept, capped = own[bids] >= here * (1 - 1e-12), np.minimum(capped, posted)
        prices[kept] = here[kept]
    buys = each[has_menu & served(bids, rows, capped, each)]
    prices[buys] = _unit_prices(plan, rows[buys], capped[buys], capped[buys, segments[bids[buys]]])
    kept[buys] = True
    height = layers.total(kept)
    per_click = layers.total(prices) / np.where(height > 0, height, 1) * scales
    return layers.slots, height / layers.effects, per_click / plan.segments.click_effects[segments]


def _unit_prices(plan, rows, values, own):
    menus, chances = plan.engine.tariffs.menus, plan.segments.probabilities
    prices = menus.prices[rows].astype(float)
    shares = (values >= prices).astype(float)
    paid = menus.fees[rows] + (shares * prices) @ chances
    if menus.discount_shares.any():
        lows, parts = menus.discount_prices[rows].astype(float), menus.discount_shares[rows]
        cheap, full = parts * (values >= lows), parts * shares
        paid, shares = paid + (cheap * lows - full * prices) @ chances, shares + cheap - full
    if plan.billing == "flat":
        return paid / (shares @ chances)
    return own * paid / ((shares * values) @ chances)
