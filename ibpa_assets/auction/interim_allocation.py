"""What a bidder can expect when every rival's quantile is uniform, and what ladders then earn.

A level's *allocation* is the slot effect that a bid at that level wins on average: the paper's
omega(q), in the appendix "General Quantile Mapping and Payments". Under a truthful rule, level k's
menu is offered for omega_k - omega_{k+1} of a top slot. So revenue follows without simulation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import kernel
from ibpa_assets.market import Market
from ibpa_assets.pricing.ladder import Ladder

_MOST_PRIORS_TRIED_SINGLY = 8  # beyond this many, `best_ladders` gives all priors the same kind
_MOST_NODES = 32  # of the quadrature over a tie draw, which is then exact for up to 64 bidders


class Forecast(NamedTuple):
    """What the curves predict, in money per auction."""

    revenue: float
    utility: float


def mean_slot_effects(market: Market) -> np.ndarray:
    """The effect of each rank, counting as zero where an auction has too few slots."""
    counts, ranks = market.slot_counts, np.arange(len(market.slot_effects))
    return market.slot_effects * ((counts.values > ranks[:, None]) @ counts.probabilities)


def rank_below(ranks: np.ndarray | int, bidders: np.ndarray | int, q: np.ndarray) -> np.ndarray:
    """The chance that rank `ranks` (from 0) goes to a uniform quantile below q.

    That is the chance that more than `ranks` of the `bidders` have one. Arguments broadcast.
    """
    from scipy.special import bdtrc

    return np.where(bidders > ranks, bdtrc(ranks, np.maximum(bidders, ranks + 1), q), 0)


def pooled_allocation(market: Market, ladder: Ladder) -> np.ndarray:
    """Each level's allocation in a population. Shape [levels].

    With W(q) the slot effect that all quantiles below q win in an auction, it is the slope of W
    over the level, per bidder.
    """
    counts, effects = market.bidder_counts, mean_slot_effects(market)
    q = np.append(0.0, np.minimum(ladder.q, 1))
    won = sum(
        effect * counts.probabilities @ rank_below(rank, counts.values[:, None], q)
        for rank, effect in enumerate(effects)
    )
    return np.minimum.accumulate(np.diff(won) / np.diff(q) / counts.mean)


def roster_allocations(
    market: Market, ladders: Sequence[Ladder], utility_weight: float
) -> list[np.ndarray]:
    """Each level's allocation for each advertiser of a roster, whose priors have these ladders."""
    size, effects = len(market.advertisers), mean_slot_effects(market)
    priors, weights = market.prior_index[:size], (market.scales * market.qualities)[:size]
    depth = max(len(ladder.q) for ladder in ladders)
    slopes, caps = np.zeros((2, len(ladders), depth + 1))
    for i, ladder in enumerate(ladders):
        slopes[i, : len(ladder.q)] = ladder.slopes(utility_weight)
        caps[i, 1 : len(ladder.q) + 1] = ladder.q
    scores, caps = weights[:, None] * slopes[priors], caps[priors]
    nodes, node_weights = np.polynomial.legendre.leggauss(min(size // 2 + 1, _MOST_NODES))
    nodes, node_weights = (nodes + 1) / 2, node_weights / 2  # from [-1, 1] to [0, 1]

    # Advertisers with the same prior and weight have the same allocation.
    kinds = list(zip(priors, weights, strict=True))
    by_kind = {}
    for (prior, weight), advertiser in {kind: a for a, kind in enumerate(kinds)}.items():
        allocation = _allocation(advertiser, scores, caps, effects, nodes, node_weights)
        by_kind[prior, weight] = np.minimum.accumulate(allocation[: len(ladders[prior].q)])
    return [by_kind[kind] for kind in kinds]


@kernel
def _allocation(
    advertiser: int,
    scores: np.ndarray,
    caps: np.ndarray,
    effects: np.ndarray,
    nodes: np.ndarray,
    node_weights: np.ndarray,
) -> np.ndarray:
    """One advertiser's expected slot effect at each of its levels.

    Given its tie draw, each rival outranks it independently, so its rank has a Poisson binomial
    distribution. `nodes` integrate over the tie draw.

    Args:
        scores: Each advertiser's falling scores, ending in zero. Shape [advertisers, levels + 1].
        caps: The chance of a score above each of those, in the same shape.
        effects: The mean effect of each rank.
    """
    size, depth = scores.shape
    allocation, above, tied = np.zeros(depth), np.zeros(size), np.zeros(size)
    levels, rank_chances = np.zeros(size, np.int64), np.zeros(len(effects))
    for k in range(depth):
        score, any_tie = scores[advertiser, k], False
        if score <= 0:
            break
        for rival in range(size):
            if rival != advertiser:
                while scores[rival, levels[rival]] > score:
                    levels[rival] += 1
                above[rival], tied[rival] = caps[rival, levels[rival]], 0.0
                if scores[rival, levels[rival]] == score:
                    tied[rival], any_tie = caps[rival, levels[rival] + 1] - above[rival], True
        for n in range(len(nodes) if any_tie else 1):
            for r in range(len(effects)):
                rank_chances[r] = r == 0
            for rival in range(size):
                outranks = above[rival] + nodes[n] * tied[rival]
                for r in range(len(effects) - 1, 0, -1):
                    rank_chances[r] += outranks * (rank_chances[r - 1] - rank_chances[r])
                rank_chances[0] *= 1 - outranks
            for r in range(len(effects)):
                allocation[k] += (
                    (node_weights[n] if any_tie else 1.0) * rank_chances[r] * effects[r]
                )
    return allocation


def offer_chances(allocation: np.ndarray) -> np.ndarray:
    """How much of the top slot each level's menu is offered for."""
    return -np.diff(allocation, append=0.0)


class Offers(NamedTuple):
    """The menus that some of a market's bidders are offered."""

    bidders: float  # how many an auction has
    weight: float  # money per unit of the ladder's revenue
    ladder: Ladder
    chances: np.ndarray  # [levels] see `offer_chances`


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


def forecast(market: Market, ladders: Sequence[Ladder], utility_weight: float) -> Forecast:
    """Revenue and advertiser utility per auction under a truthful rule."""
    revenue, utility = 0.0, 0.0
    for bidders, weight, ladder, chances in offers(market, ladders, utility_weight):
        revenue += float(bidders * weight * (ladder.revenue @ chances))
        utility += float(bidders * weight * (ladder.utility @ chances))
    return Forecast(revenue, utility)


def best_ladders(
    market: Market, options: Sequence[Sequence[Ladder]], utility_weight: float
) -> list[Ladder]:
    """The ladder from each set of options that, with the others, is forecast to gain the most."""

    def gain(ladders: list[Ladder]) -> float:
        revenue, utility = forecast(market, ladders, utility_weight)
        return revenue + utility_weight * utility

    # Everyone on the pure bundle is among these starts, which is why no market falls below it.
    starts = [
        [ladders[min(i, len(ladders) - 1)] for ladders in options]
        for i in range(max(map(len, options)))
    ]
    chosen = max(starts, key=gain)
    if 1 < len(options) <= _MOST_PRIORS_TRIED_SINGLY:
        for i, ladders in enumerate(options):
            swaps = ([*chosen[:i], ladder, *chosen[i + 1 :]] for ladder in ladders)
            chosen = max(swaps, key=gain)
    return chosen
