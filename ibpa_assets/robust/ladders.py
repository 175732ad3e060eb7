"""Ladders of menus that are priced for a hedged prior and matched under the believed one.

Truthfulness rests on the quantile masses, so those are always measured under the believed prior.
A hedged plan is then as truthful in the believed market as the exact plan is.

A crowd competes at the tightest levels, and there a hedge can go wrong: near the top of a bounded
prior, a small cut in price serves many more bids, which then tie. Such levels get unhedged menus.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.core.streams import even_uniforms
from ibpa_assets.pricing.draws import Draws
from ibpa_assets.pricing.ladder import Ladder, merge, score_candidates
from ibpa_assets.pricing.menus import NOT_FOR_SALE
from ibpa_assets.pricing.posted import separate_prices
from ibpa_assets.pricing.problem import Problem
from ibpa_assets.pricing.scoring import score_menus
from ibpa_assets.pricing.two_part import two_part_tariffs

_MOST_QUANTILE_LEVELS = 48  # as for a population's exact curve, which gains under 0.1% from more
_CAP_CURVATURE = 1.5  # caps thicken toward zero, where the highest bids compete
_LEAST_MASS = 1e-6  # a level must add this much to the cap, or the next one stands for it
_SCORE_GAP = 1e-6  # the least step between scores, as a share of the highest
_CROWDED_CAP = 0.2  # looser levels always keep their hedge, since a weak market needs it
_MOST_UNSOLD = 0.2  # the share of its cap that a hedged level may sell less than an unhedged one
_MOST_OVERSOLD = 1.5  # times its cap
_SHOCKS_PER_POINT = 16  # for each value vector of a small discrete prior


@dataclass(frozen=True, eq=False)
class HedgedLadder(Ladder):
    """A ladder whose levels score by `scores` [levels], and not by the slopes of its revenue.

    That revenue is the believed market's. Cautious prices make it fall at the loosest levels, and
    its concave hull would drop the very levels that a weak market needs.
    """

    scores: np.ndarray

    def slopes(self, utility_weight: float) -> np.ndarray:
        return self.scores


def discounted(problem: Problem, exact: Ladder, hedge_level: float) -> HedgedLadder:
    """The exact ladder for values `hedge_level` times those believed: prices and fees scale too.

    The exact levels that score higher than all of those stay on top, for the bids that lie between
    the top of the hedged prior and that of the believed one.
    """

    def scaled(prices: np.ndarray) -> np.ndarray:
        return np.where(prices < NOT_FOR_SALE / 2, prices * np.float32(hedge_level), prices)

    menus = exact.menus._replace(
        fees=scaled(exact.menus.fees),
        prices=scaled(exact.menus.prices),
        discount_prices=scaled(exact.menus.discount_prices),
        option_prices=scaled(exact.menus.option_prices),
    )
    cheaper, slopes = replace(exact, menus=menus), exact.slopes(problem.settings.utility_weight)
    if hedge_level >= 1 or not len(slopes):
        return _matched(problem, cheaper, hedge_level * slopes)
    first = _first_even_level(problem, exact, cheaper)
    above = np.flatnonzero(slopes > hedge_level * slopes[first] * (1 + _SCORE_GAP))
    ladder = merge([exact.select(above), cheaper.select(np.arange(first, len(slopes)))])
    return _matched(problem, ladder, np.append(slopes[above], hedge_level * slopes[first:]))


def _first_even_level(problem: Problem, exact: Ladder, cheaper: Ladder) -> int:
    """The level from which a discount adds to every segment's sales about equally.

    Before it one segment sets the cap, and the others leave much of theirs unsold.
    """
    probabilities = problem.probabilities
    reached = score_menus(cheaper.menus, problem.groups, problem.scoring, probabilities).reached
    sold = reached @ probabilities / np.maximum(reached.max(axis=1), _LEAST_MASS)
    is_uneven = sold < exact.served @ probabilities / exact.q - _MOST_UNSOLD
    uneven = np.flatnonzero((is_uneven & (exact.q < _CROWDED_CAP))[:-1])
    return int(uneven[-1]) + 1 if len(uneven) else 0


def with_cautious_fees(problem: Problem, hedge_level: float, spread: float) -> HedgedLadder:
    """Two-part tariffs whose fees and markups are the best for the hedged prior.

    Their prices still clear every segment under the believed prior, so few clicks are withheld.
    A level scores by the mean of the clearing prices at its two ends, which is what the slope of an
    exact curve comes to.
    """
    fee_draws = [_hedged_draws(draws, hedge_level, spread) for draws in problem.training]
    uncapped = two_part_tariffs(problem, np.ones(1), fee_draws)
    most_served = max(float(score_candidates(problem, uncapped).q[0]), _LEAST_MASS)
    count = min(problem.settings.levels, _MOST_QUANTILE_LEVELS)
    caps = np.append(most_served * (np.arange(1, count) / count) ** _CAP_CURVATURE, 1.0)
    ladder = score_candidates(problem, two_part_tariffs(problem, caps, fee_draws))
    ladder = _with_caps_met(problem, ladder, caps)

    clearing = np.minimum.accumulate(ladder.clearing_prices @ problem.probabilities)
    scores = (np.append(clearing[0], clearing[:-1]) + clearing) / 2
    unit = max(scores[0], ladder.gains(problem.settings.utility_weight).max())
    return _matched(problem, ladder, scores + _SCORE_GAP * unit * np.arange(count, 0, -1))


def _with_caps_met(problem: Problem, ladder: Ladder, caps: np.ndarray) -> Ladder:
    """Separate prices take the place of any tight tariff that sells far from its cap.

    That happens where prices pass the top of the hedged prior, which leaves no buyers to set the
    fee by, and where a cap falls inside an atom.
    """
    by_cap = {candidate.cap: candidate for candidate in separate_prices(problem, caps)}
    separate = score_candidates(problem, [by_cap[cap] for cap in caps])
    unsold = np.maximum(separate.served - ladder.served, 0) @ problem.probabilities
    misses = (ladder.q > _MOST_OVERSOLD * caps) | (unsold > _MOST_UNSOLD * caps)
    misses &= caps < _CROWDED_CAP
    return merge([ladder, separate]).select(np.arange(len(caps)) + misses * len(caps))


def _hedged_draws(draws: Draws, hedge_level: float, spread: float) -> Draws:
    """Draws of the hedged prior: each believed vector times `hedge_level` and a mean-1 shock."""
    from scipy.special import ndtri

    if draws.exact:  # a listed support has too few points for one shock each
        copies = np.tile(draws.values, (_SHOCKS_PER_POINT, 1, 1))
        weights = np.tile(draws.weights / _SHOCKS_PER_POINT, (_SHOCKS_PER_POINT, 1))
        nodes = (np.arange(_SHOCKS_PER_POINT) + 0.5) / _SHOCKS_PER_POINT
        uniforms = nodes.repeat(len(draws.values))[:, None]
        draws = Draws(copies, weights, exact=False)
    else:
        uniforms = even_uniforms(np.arange(draws.weights.size).reshape(draws.weights.shape), 0.5)
    factors = hedge_level * np.exp(spread * ndtri(uniforms) - spread**2 / 2)
    return draws._replace(values=draws.values * factors[:, None, :].astype(np.float32))


def _matched(problem: Problem, ladder: Ladder, scores: np.ndarray) -> HedgedLadder:
    """The ladder with what each level earns, and the mass that it or a tighter one serves.

    Of levels that reach the same cap only the loosest stays. Dropping a level frees the bids that
    only it served, so the masses are measured again until none drops.
    """
    while len(scores):
        sales = score_menus(ladder.menus, problem.groups, problem.scoring, problem.probabilities)
        reached = np.maximum.accumulate(sales.reached, axis=0)
        caps = reached.max(axis=1)
        ladder = replace(
            ladder, q=caps, revenue=sales.revenue, utility=sales.utility, served=reached
        )
        distinct = (np.diff(caps, append=np.inf) > _LEAST_MASS) & (caps > 0)
        if distinct.all():
            break
        ladder, scores = ladder.select(np.flatnonzero(distinct)), scores[distinct]
    return HedgedLadder(**vars(ladder), scores=scores)
