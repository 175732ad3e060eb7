"""Reserves that are chosen on some logged auctions, and scored on the others.

Under second price the revenue of a reserve is a sum over the logged auctions, and needs no model.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.auction.batch import DRAWS, Auctions, Inventory, Outcomes
from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.tally import tally_auctions
from ibpa_assets.core.rounding import rounded_down
from ibpa_assets.counterfactual.uplift import NOISE
from ibpa_assets.market.contexts import UNSEEN
from ibpa_assets.market.pricing_rules import pricing_rule
from ibpa_assets.rehearsal.auctions import LoggedAuctions

FOLDS = 5
# Reserves are tried at these quantiles of the bids, each over its segment's typical bid.
_QUANTILES = np.append(np.linspace(0.02, 0.9, 23), [0.93, 0.96, 0.98])


class TunedReserves(NamedTuple):
    """The reserves that all the auctions choose, and how such a choice fares on other auctions.

    Attributes:
        reserves: Money per click. With contexts they are for level 1, never go under today's, and
            are 0 where those stay. Shape [segments].
        as_logged, at_values: The uplift over today's reserves, with each fifth of the auctions
            under the reserves that the other four chose.
    """

    reserves: np.ndarray
    as_logged: float
    at_values: float


class _Gains(NamedTuple):
    """Sums over auctions of revenue less that under today's reserve. [..., segments, candidates]

    The last two sum squares: of each auction's gain as logged, and of its mean over both readings.
    """

    as_logged: np.ndarray
    at_values: np.ndarray
    squared_as_logged: np.ndarray
    squared_mean: np.ndarray


def tune_reserves(logged: LoggedAuctions) -> TunedReserves:
    """Today's reserves stay where the logs show no clear gain, or if the choice fails elsewhere."""
    unchanged = logged.todays_reserves * (logged.market.contexts is None)
    candidates = np.column_stack([unchanged, _candidates(logged)])
    by_fold, todays_revenues = _gains_by_fold(logged, candidates)
    overall = _Gains(*(sums.sum(axis=0) for sums in by_fold))
    segments, held_out = np.arange(len(candidates)), np.zeros(2)
    for fold in range(FOLDS):
        others = _Gains(*(total - sums[fold] for total, sums in zip(overall, by_fold, strict=True)))
        chosen = _choose(others)
        held_out += [sums[fold, segments, chosen].sum() for sums in by_fold[:2]]
    if held_out.sum() <= 0:
        return TunedReserves(unchanged, 0.0, 0.0)
    uplifts = held_out / np.where(todays_revenues > 0, todays_revenues, np.nan)
    return TunedReserves(candidates[segments, _choose(overall)], *uplifts.tolist())


def _levels(logged: LoggedAuctions) -> np.ndarray:
    """Each auction's, as a plan knows it."""
    contexts = logged.market.contexts
    return np.ones(len(logged)) if contexts is None else contexts.levels[logged.contexts]


def _candidates(logged: LoggedAuctions) -> np.ndarray:
    """The same multiples of each segment's geometric mean value. Shape [segments, candidates]."""
    segments, positive = len(logged.market.segments), logged.values > 0
    if not positive.any():
        return np.zeros((segments, 0))
    values = logged.values / logged.log.per_bid(_levels(logged))
    segment, logs = logged.segment_of_bid[positive], np.log(values[positive])
    bids = np.bincount(segment, minlength=segments)
    # One made-up bid at the overall mean gives a level to a segment that the sample missed.
    levels = (np.bincount(segment, logs, segments) + logs.mean() * (bids == 0)) / np.maximum(
        bids, 1
    )
    multiples = np.quantile(logs - levels[segment], _QUANTILES, method="lower")
    return np.vectorize(rounded_down)(np.exp(levels[:, None] + multiples))


def revenues_under(logged: LoggedAuctions) -> Callable[[np.ndarray], np.ndarray]:
    """From each auction's reserve to its revenue as logged and at values. Shape [2, auctions].

    Only the segment on sale matters, so every auction is run as one of a single segment.
    """
    log, market, one = logged.log, logged.market, np.ones(1)
    inventory = Inventory(one, one, market.slot_effects, one.astype(np.float32))
    auctions = Auctions(
        offsets=log.offsets,
        segments=np.zeros(len(log), np.int64),
        slots=logged.slots,
        reserves=log.reserve,
        advertisers=log.advertiser.astype(np.int64),
        qualities=log.quality,
        values=log.bid[:, None],
        uniforms=np.zeros((len(log.bid), DRAWS)),
        owners=logged.owners,
    )
    served, outcomes = PositionRule(np.zeros(1), market.pricing), Outcomes.blank(len(log.bid))
    equilibrium = market.equilibrium or pricing_rule(market.pricing).default_equilibrium
    blocks = Blocks(np.zeros(1, np.int64), np.ones((1, 1)))
    played = Gsp(blocks, market.slot_effects, equilibrium, None, True, market.pricing)
    click_effects = market.segments.click_effects[log.segment]

    def revenues(reserves: np.ndarray) -> np.ndarray:
        as_logged = auctions._replace(reserves=reserves)
        at_values = as_logged._replace(values=logged.values[:, None])
        served.settle(inventory, as_logged, outcomes, False)
        both = (as_logged, outcomes), (at_values, played.run(at_values))
        return np.array([tally_auctions(inventory, *each).spend for each in both]) * click_effects

    return revenues


def _gains_by_fold(logged: LoggedAuctions, candidates: np.ndarray) -> tuple[_Gains, np.ndarray]:
    """With a first axis of folds, and today's total revenue as logged and at values.

    The first candidate is today's.
    """
    log, under = logged.log, revenues_under(logged)
    levels, floors = _levels(logged), log.reserve
    if logged.market.contexts is not None:
        levels = levels * (logged.contexts != UNSEEN)
        floors = np.maximum(floors, logged.todays_reserves[log.segment])

    def revenues(reserves: np.ndarray) -> np.ndarray:
        return under(np.maximum(reserves[log.segment] * levels, floors))

    today, cell = revenues(candidates[:, 0]), np.arange(len(log)) % FOLDS * len(candidates)
    cell += log.segment
    sums = np.zeros((len(_Gains._fields), FOLDS * len(candidates), candidates.shape[1]))
    for column in range(1, candidates.shape[1]):
        gains = revenues(candidates[:, column]) - today
        for row, amounts in enumerate((*gains, gains[0] ** 2, gains.mean(axis=0) ** 2)):
            sums[row, :, column] = np.bincount(cell, amounts, sums.shape[1])
    return _Gains(*sums.reshape(len(sums), FOLDS, *candidates.shape)), today.sum(axis=1)


def _choose(gains: _Gains) -> np.ndarray:
    """Each segment's candidate. Those with no clear gain of their own share one, if that has."""
    chosen = _best(gains)
    undecided = chosen == 0
    chosen[undecided] = _best(_Gains(*(sums[undecided].sum(axis=0) for sums in gains)))
    return chosen


def _best(gains: _Gains) -> np.ndarray:
    """The candidate with the highest mean gain less two standard errors, if it is safe on day one.

    The mean is over the bids as logged and the values, since some bidders will rise to meet a
    reserve and some will not. Safe is a gain as logged of one standard error or more. Today's
    reserve scores 0, and wins ties.
    """
    errors = np.sqrt(np.maximum([gains.squared_as_logged, gains.squared_mean], 0))
    assured = (gains.as_logged + gains.at_values) / 2 - NOISE * errors[1]
    return np.where(gains.as_logged >= errors[0], assured, -np.inf).argmax(axis=-1)
