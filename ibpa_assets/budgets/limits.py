"""Budgets and return targets as stated, and as limits on spend in a sample of auctions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.budgets.paced import Ledger
from ibpa_assets.market import Market

# Logs do not show how far a capped advertiser has lowered its bids, so it may double them at most.
_MOST_RISE_WHEN_CAPPED = 2.0
# An autobidder whose target never binds would bid without end. It stops at this multiple of the
# bid that meets its target for certain.
_MOST_RISE_FOR_TARGET = 16.0
LEAST_MULTIPLIER = 2.0**-20  # stands for not bidding at all
# Pacing systems deliver a budget to within a few percent, and sampled logs add noise. The noise
# allowed for is bounded, so that a small advertiser with a wide budget is not taken to be capped.
_DELIVERY_TOLERANCE, _STANDARD_ERRORS, _WIDEST_TOLERANCE = 0.05, 3.0, 0.3


@dataclass(frozen=True, eq=False)
class Budgets:
    """Every array has shape [advertisers].

    Attributes:
        amounts: The most that each may spend, or infinity. Money per auction, unless
            `logged_spend` is given: then in the same unit as that.
        targets: The least value won for each unit of spend, or 0 where there is no target.
        logged_spend: What each spends today, for a market estimated from logs. Such a market's
            values are bids that pacing has already scaled, so limits and multipliers are then
            relative to today's. None where the values are the advertisers' own.
        coverage: The share of each advertiser's bids that the limits apply to.
    """

    amounts: np.ndarray
    targets: np.ndarray
    logged_spend: np.ndarray | None = None
    coverage: float = 1.0

    @classmethod
    def stated_in(cls, market: Market) -> Budgets:
        """Those of the market's advertisers."""
        amounts = [np.inf if a.budget is None else a.budget for a in market.advertisers]
        targets = [a.target_roas or 0.0 for a in market.advertisers]
        return cls(np.array(amounts, float), np.array(targets, float))

    @classmethod
    def at_todays_spend(cls, market: Market, capped_share: float) -> Budgets:
        """Every advertiser has this share of its business capped at what it spends there today."""
        return cls(market.shares, np.zeros(len(market.shares)), market.shares, capped_share)

    @classmethod
    def at_todays_return(cls, market: Market, share: float) -> Budgets:
        """Every advertiser leaves this share of its business to an autobidder with no budget."""
        size = len(market.shares)
        return cls(np.full(size, np.inf), np.ones(size), market.shares, share)

    def of_advertisers(self, places: Sequence[int]) -> Budgets:
        logged = None if self.logged_spend is None else self.logged_spend[places]
        return Budgets(self.amounts[places], self.targets[places], logged, self.coverage)

    def against_logs(self, logged_spend: np.ndarray, standard_errors: np.ndarray) -> Budgets:
        """Relative to logged spend. A budget that logs cannot tell from it is taken to be it."""
        tolerance = np.minimum(
            _DELIVERY_TOLERANCE * logged_spend + _STANDARD_ERRORS * standard_errors,
            _WIDEST_TOLERANCE * logged_spend,
        )
        binds_today = np.abs(self.amounts - logged_spend) <= tolerance
        amounts = np.where(binds_today, logged_spend, self.amounts)
        return replace(self, amounts=amounts, logged_spend=logged_spend)


class Limits(NamedTuple):
    """What binds each pool of advertisers in one sample. Shape [pools], money per auction."""

    budgets: np.ndarray  # or infinity
    targets: np.ndarray  # or 0
    ceilings: np.ndarray  # the highest multiplier


def limits_of(budgets: Budgets, pools: np.ndarray, today: Ledger | None) -> Limits:
    """The joint limits of each pool. Budgets against logs need `today`, the ledger of the sample.

    Against logs, limits are set from today's simulated spend, so that an advertiser that the model
    fits badly is paced only if the logs say that it would be:

    - A budget at or under logged spend is the same share of simulated spend.
    - Money left over is the same share of simulated revenue as of logged revenue.
    - A target is taken to bind today. The advertiser's values are then those that give today's
      spend exactly the target return, so its limit is today's value per unit of spend, whatever
      number the target is.
    """
    amounts = np.bincount(pools, budgets.amounts)
    targets = np.bincount(pools, budgets.targets) / np.bincount(pools)
    has_target, has_money = targets > 0, amounts > 0
    ceilings = np.ones(len(amounts))
    if budgets.logged_spend is not None:
        assert today is not None
        logged = np.bincount(pools, budgets.logged_spend)
        spend, value = np.bincount(pools, today.spend[:-1]), np.bincount(pools, today.value[:-1])
        is_capped = amounts <= logged
        kept_share = np.divide(amounts, logged, np.ones(len(logged)), where=is_capped & has_money)
        left_over = np.maximum(amounts - logged, 0) * (today.revenue or 1.0) / (logged.sum() or 1.0)
        amounts = kept_share * spend + left_over
        usual_return = today.value.sum() / today.revenue if today.revenue else 1.0
        returns = np.divide(value, spend, np.full(len(spend), usual_return), where=spend > 0)
        targets = np.where(has_target, returns, 0.0)
        ceilings[is_capped] = _MOST_RISE_WHEN_CAPPED
    ceilings[has_target] = np.maximum(_MOST_RISE_FOR_TARGET / targets[has_target], 1.0)
    ceilings[~has_money] = LEAST_MULTIPLIER
    return Limits(amounts * has_money, targets, ceilings)
