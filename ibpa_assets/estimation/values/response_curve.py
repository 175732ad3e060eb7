"""The worth that makes each score a best response, from one group of bidders' logged rivals.

A *score* is quality times bid, a *worth* is quality times value, and a *floor* is quality times the
reserve. Replaying a bidder's rivals against any score s gives its expected clicks X(s) and cost
C(s), both for each unit of quality. One that chose s has worth dC/dX there (Athey and Nekipelov for
GSP; Guerre, Perrigne and Vuong for first price).

Passing the k-th highest rival, whose score is y_k, adds alpha_k - alpha_(k+1) to X. Under GSP it
adds alpha_k * y_k - alpha_(k+1) * max(y_(k+1), floor) to C. Under first price C = s * X. So one
histogram of rivals' scores gives both curves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from ibpa_assets.core.compiled import exact_kernel
from ibpa_assets.core.searching import last_at_most

_MOST_CELLS = 64
FLOORS = 8  # GSP's curve is tabulated at this many floors
# With this many cells for each root of the bids, the end cells hold about seven bids and the middle
# ones far more. Fewer cells would bias the top, where worth bends most and revenue is made.
_CELLS_PER_ROOT = 0.6
# The highest scores have too few rivals near them to show a slope: ten, or at most a twentieth.
_TOP_BIDS, _TOP_SHARE = 10, 0.05
# Under first price, worth grows without limit as rivals thin out. So the top two cells, of about
# thirty bids, only help to place the end of the curve, unless the grid has few cells.
_FIRST_PRICE_TOP_CELLS, _FEWEST_KNOTS_TO_TRIM = 2, 10


class RankedAuctions(NamedTuple):
    """A log as the replay reads it. `order` and `eligible` are those of `replay.Ranking`."""

    offsets: np.ndarray  # [auctions + 1]
    slots: np.ndarray  # [auctions]
    eligible: np.ndarray  # [auctions]
    order: np.ndarray  # [bids]
    auction: np.ndarray  # [bids]
    score: np.ndarray  # [bids]
    floor: np.ndarray  # [bids]


class ResponseCurve(NamedTuple):
    """Worth as a rising function of score. Between the points it is linear.

    Attributes:
        scores: The grid. Above its end a worth is known only to be higher. Shape [points].
        floors: Shape [FLOORS].
        worths: Shape [FLOORS, points].
        density: dX/ds, the clicks that a higher score buys. Shape [points].
        regret: What a bidder at the median floor pays above the greatest convex minorant of
            (X, C), that is, above the cheapest mix of scores that buys the same clicks. Money for
            each auction that it enters. Shape [points].
    """

    scores: np.ndarray
    floors: np.ndarray
    worths: np.ndarray
    density: np.ndarray
    regret: np.ndarray


def fit_response_curve(
    auctions: RankedAuctions,
    bidders: np.ndarray,
    knots: np.ndarray,
    slot_effects: np.ndarray,
    first_price: bool,
) -> ResponseCurve | None:
    """The curve that the bids at positions `bidders` faced, or None if no rival moved their clicks.

    In each cell between two `knots`, the slope of C against X is the mean worth of those who score
    there. Slopes are made to rise by isotonic regression weighted by clicks, which gives the
    greatest convex minorant and needs no bandwidth.
    """
    rising = np.sort(auctions.floor[bidders])  # for several quantiles, quicker than numpy.quantile
    floors = np.interp(np.linspace(0, len(rising) - 1, FLOORS), np.arange(len(rising)), rising)
    distinct_floors = floors[:1] if first_price or floors[0] == floors[-1] else floors
    gains, moments, costs = _pass_rivals(auctions, bidders, knots, distinct_floors, slot_effects)
    clicks_at_knots = np.cumsum(gains[:-1])
    gains, moments, costs = gains[1:-1], moments[1:-1], costs[:, 1:-1]
    if first_price:
        costs = np.diff(knots * clicks_at_knots)[None]
    if not (moved := gains > 0).any():
        return None
    cost_so_far, widths = np.cumsum(costs, axis=1), np.diff(knots)[moved]
    gains, centres = gains[moved], moments[moved] / gains[moved]
    # A cell that gains no clicks only adds its cost to the next one that does.
    slopes = np.diff(cost_so_far[:, moved], prepend=0) / gains
    scores = np.unique(np.concatenate([knots, centres]))
    if first_price and len(knots) > _FEWEST_KNOTS_TO_TRIM:
        scores = scores[scores <= knots[-1 - _FIRST_PRICE_TOP_CELLS]]
    worths = np.array([_rising_worths(row, gains, centres, scores, first_price) for row in slopes])
    median, least_cost = len(slopes) // 2, np.zeros(len(moved))
    least_cost[moved] = gains * isotonic_regression(slopes[median], weights=gains).x
    excess = np.append(0, np.maximum(cost_so_far[median] - np.cumsum(least_cost), 0))
    return ResponseCurve(
        scores,
        floors,
        np.broadcast_to(worths, (FLOORS, len(scores))),
        density=np.interp(scores, centres, gains / widths) / len(bidders),
        regret=np.interp(scores, knots, excess) / len(bidders),
    )


def knots_of(scores: np.ndarray, evidence: float) -> np.ndarray:
    """Quantiles of the scores, closer at both ends. `evidence` counts the independent bids."""
    cells = int(np.clip(_CELLS_PER_ROOT * np.sqrt(evidence), 2, _MOST_CELLS))
    top = 1 - min(_TOP_BIDS / len(scores), _TOP_SHARE)
    shares = top * (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2
    return np.unique(np.sort(scores)[(shares * (len(scores) - 1)).astype(int)])


def _rising_worths(
    slopes: np.ndarray, gains: np.ndarray, centres: np.ndarray, scores: np.ndarray, bends: bool
) -> np.ndarray:
    """Centred isotonic regression: cells that are pooled count as one, at their mean score.

    Plain pooling would give many bidders one worth, and a plan would price at that false atom.
    Chords would lie above a curve that `bends` upward, so its pools are joined by a monotone cubic.
    Below the first pool, worth keeps its distance from score. Above the last, it keeps its ratio.
    """
    fit = isotonic_regression(slopes, weights=gains)
    starts = fit.blocks[:-1]
    pool_scores, pool_worths = np.add.reduceat(gains * centres, starts) / fit.weights, fit.x[starts]
    # Two pools share a score when all that they hold is the rivals tied at the knot between them.
    pool_scores, pool = np.unique(np.maximum.accumulate(pool_scores), return_inverse=True)
    pool_worths = np.bincount(pool, fit.weights * pool_worths) / np.bincount(pool, fit.weights)
    if bends and len(pool_scores) > 1:
        nearest = np.clip(scores, pool_scores[0], pool_scores[-1])
        worths = PchipInterpolator(pool_scores, pool_worths)(nearest)
    else:
        worths = np.interp(scores, pool_scores, pool_worths)
    worths += np.minimum(scores - pool_scores[0], 0)
    return worths * np.maximum(scores / pool_scores[-1], 1)


@exact_kernel
def _pass_rivals(
    auctions: RankedAuctions,
    bidders: np.ndarray,
    knots: np.ndarray,
    floors: np.ndarray,
    slot_effects: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By cell: the clicks gained by passing its rivals, those times their scores, and GSP's costs.

    Cell 0 holds what a bidder has at the first knot, and the last cell what lies past the last. A
    bidder at a knot passes half of the rivals that tie with it.
    """
    gains, moments = np.zeros(len(knots) + 1), np.zeros(len(knots) + 1)
    costs = np.zeros((len(floors), len(knots) + 1))
    for bidder in bidders:
        auction = auctions.auction[bidder]
        first, slots = auctions.offsets[auction], auctions.slots[auction]
        rivals = auctions.eligible[auction] - 1
        if rivals < slots:
            gains[0] += slot_effects[rivals]
        place = first + (auctions.order[first] == bidder)
        for k in range(min(rivals, slots)):
            score, score_below = auctions.score[auctions.order[place]], 0.0
            if k + 1 < rivals:
                place += 1 + (auctions.order[place + 1] == bidder)
                score_below = auctions.score[auctions.order[place]]
            effect, effect_below = slot_effects[k], slot_effects[k + 1] if k + 1 < slots else 0.0
            knot = last_at_most(knots, 0, len(knots) - 1, score)
            low, high = knot + (knots[knot] < score), knot + (knots[knot] <= score)
            for cell in range(low, high + 1):
                share = 1 / (high - low + 1)
                gains[cell] += share * (effect - effect_below)
                moments[cell] += share * (effect - effect_below) * score
                for j in range(len(floors)):
                    added = effect * score - effect_below * max(score_below, floors[j])
                    costs[j, cell] += share * added
    return gains, moments, costs
