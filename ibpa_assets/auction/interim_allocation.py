"""What a bidder can expect when every rival's quantile is uniform, and what ladders then earn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.compiled import kernel
from ibpa_assets.market import Market
from ibpa_assets.pricing.ladder import Ladder

_MOST_PRIORS_TRIED_SINGLY = 8


def mean_slot_effects(market: Market) -> np.ndarray:
    """The effect of each rank, counting as zero where an auction has too few slots."""
    counts, ranks = market.slot_counts, np.arange(len(market.slot_effects))
    return market.slot_effects * ((counts.values > ranks[:, None]) @ counts.probabilities)


def pooled_allocation(market: Market, ladder: Ladder) -> np.ndarray:
    """The top-slot-equivalent allocation of a population's bidder who scores at each level."""
    from scipy.special import bdtrc

    counts, effects = market.bidder_counts, mean_slot_effects(market)
    q = np.append(0.0, np.minimum(ladder.q, 1))
    sizes = counts.values[:, None]
    # Rank r goes to a quantile below q when more than r of the bidders have one.
    sold = sum(
        effect
        * counts.probabilities
        @ np.where(sizes > r, bdtrc(r, np.maximum(sizes, r + 1), q), 0)
        for r, effect in enumerate(effects)
    )
    return np.minimum.accumulate(np.diff(sold) / np.diff(q) / counts.mean)


def roster_allocations(
    market: Market, ladders: Sequence[Ladder], utility_weight: float
) -> list[np.ndarray]:
    """The same for each advertiser of a roster, whose priors have these ladders."""
    size, effects = len(market.advertisers), mean_slot_effects(market)
    priors, weights = market.prior_index[:size], (market.scales * market.qualities)[:size]
    depth = max(len(ladder.q) for ladder in ladders)
    slopes, caps = np.zeros((2, len(ladders), depth + 1))
    for i, ladder in enumerate(ladders):
        slopes[i, : len(ladder.q)] = ladder.slopes(utility_weight)
        caps[i, 1 : len(ladder.q) + 1] = ladder.q
    nodes, node_weights = np.polynomial.legendre.leggauss(min(size // 2 + 1, 32))
    rivals = (weights[:, None] * slopes[priors], caps[priors], effects)
    kinds = {kind: a for a, kind in enumerate(zip(priors, weights, strict=True))}
    found = {
        kind: _allocation(a, *rivals, (nodes + 1) / 2, node_weights / 2)[: len(ladders[kind[0]].q)]
        for kind, a in kinds.items()
    }
    return [np.minimum.accumulate(found[kind]) for kind in zip(priors, weights, strict=True)]


@kernel
def _allocation(
    own: int,
    scores: np.ndarray,
    caps: np.ndarray,
    effects: np.ndarray,
    nodes: np.ndarray,
    node_weights: np.ndarray,
) -> np.ndarray:
    """Rivals outrank independently given the tie draw, over which `nodes` integrate."""
    size, depth = scores.shape
    result, above, tied = np.zeros(depth), np.zeros(size), np.zeros(size)
    levels, ranks = np.zeros(size, np.int64), np.zeros(len(effects))
    for k in range(depth):
        score, any_tie = scores[own, k], False
        if score <= 0:
            break
        for a in range(size):
            if a != own:
                while scores[a, levels[a]] > score:
                    levels[a] += 1
                above[a], tied[a] = caps[a, levels[a]], 0.0
                if scores[a, levels[a]] == score:
                    tied[a], any_tie = caps[a, levels[a] + 1] - above[a], True
        for n in range(len(nodes) if any_tie else 1):
            for r in range(len(ranks)):
                ranks[r] = r == 0
            for a in range(size):
                chance = above[a] + nodes[n] * tied[a]
                for r in range(len(ranks) - 1, 0, -1):
                    ranks[r] += chance * (ranks[r - 1] - ranks[r])
                ranks[0] *= 1 - chance
            for r in range(len(ranks)):
                result[k] += (node_weights[n] if any_tie else 1.0) * ranks[r] * effects[r]
    return result


def offer_chances(allocation: np.ndarray) -> np.ndarray:
    """How much of the top slot each level's menu is offered for."""
    return -np.diff(allocation, append=0.0)


class Offers(NamedTuple):
    """`bidders` an auction, of `weight` times the ladder's unit, get its levels by `chances`."""

    bidders: float
    weight: float
    ladder: Ladder
    chances: np.ndarray


def offers(market: Market, ladders: Sequence[Ladder], utility_weight: float) -> list[Offers]:
    """What a truthful rule offers, from one ladder for a population or one for each prior."""
    if market.bidders:
        chances = offer_chances(pooled_allocation(market, ladders[0]))
        return [Offers(market.bidders.mean, 1.0, ladders[0], chances)]
    weights = market.scales * market.qualities
    return [
        Offers(1.0, weights[a], ladders[market.prior_index[a]], offer_chances(allocation))
        for a, allocation in enumerate(roster_allocations(market, ladders, utility_weight))
    ]


def forecast(
    market: Market, ladders: Sequence[Ladder], utility_weight: float
) -> tuple[float, float]:
    """Revenue and advertiser utility per auction under a truthful rule."""
    revenue, utility = 0.0, 0.0
    for bidders, weight, ladder, chances in offers(market, ladders, utility_weight):
        revenue += float(bidders * weight * (ladder.revenue @ chances))
        utility += float(bidders * weight * (ladder.utility @ chances))
    return revenue, utility


def best_ladders(
    market: Market, options: Sequence[Sequence[Ladder]], utility_weight: float
) -> list[Ladder]:
    """The ladder from each set of options that, with the others, is forecast to gain the most."""

    def gain(ladders: list[Ladder]) -> float:
        revenue, utility = forecast(market, ladders, utility_weight)
        return revenue + utility_weight * utility

    # Everyone on the pure bundle is among these starts, which is why no market falls below it.
    starts = [[own[min(i, len(own) - 1)] for own in options] for i in range(max(map(len, options)))]
    chosen = max(starts, key=gain)
    if 1 < len(options) <= _MOST_PRIORS_TRIED_SINGLY:
        for i, own in enumerate(options):
            chosen = max(([*chosen[:i], ladder, *chosen[i + 1 :]] for ladder in own), key=gain)
    return chosen
