"""One round of a search for multipliers: how each pool's spend compares with its limit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ibpa_assets.budgets.limits import LEAST_MULTIPLIER, Limits
from ibpa_assets.budgets.paced import Ledger

# A limit is met to within the sampling error of the pool's spend, kept between these shares of it.
_FINEST_TOLERANCE, _TOLERANCE = 0.0025, 0.01
_NET_TOLERANCE = 0.002  # of revenue, for all misses together, so that they do not lean one way
_NARROW = 0.02  # in logarithms: spend that crosses a limit between multipliers so close has jumped
_COARSE = 0.1  # the share of a pool's spend from which one payment counts as a large step
_LARGEST_RESIDUAL = 1.0
_IDLE_RESIDUAL = -0.1  # an autobidder that pays nothing should bid more, but no ratio says how much


class OtherSide(NamedTuple):
    """The last round in which each pool stood on the other side of its limit. Shape [pools]."""

    multipliers: np.ndarray  # NaN if it never did
    largest_payment: np.ndarray


@dataclass(frozen=True, eq=False)
class Attempt:
    """The sample's `ledger` at some `multipliers`. Every array has shape [pools].

    Attributes:
        ledger: By pool, with a last entry for the bids that are not paced.
    """

    multipliers: np.ndarray
    ledger: Ledger
    limits: Limits
    other_side: OtherSide

    @property
    def spend(self) -> np.ndarray:
        return self.ledger.spend[:-1]

    @cached_property
    def allowed(self) -> np.ndarray:
        """The lesser of the budget, and value won over the target."""
        has_return = (self.spend > 0) & (self.limits.targets > 0)
        unlimited = np.full(len(self.spend), np.inf)
        worth = np.divide(self.ledger.value[:-1], self.limits.targets, unlimited, where=has_return)
        return np.minimum(self.limits.budgets, worth)

    @cached_property
    def is_over(self) -> np.ndarray:
        return self.spend > self.allowed

    @cached_property
    def is_bound(self) -> np.ndarray:
        """Whether the pool must spend just what is allowed, and is not free at its ceiling."""
        is_paced = self.multipliers < self.limits.ceilings
        is_held = np.where(self.is_over, self.multipliers > LEAST_MULTIPLIER, is_paced)
        return is_held & (self.is_over | (self.allowed > 0))

    @cached_property
    def is_bound_by_budget(self) -> np.ndarray:
        return self.is_bound & (self.allowed == self.limits.budgets) & ~self._is_idle_autobidder

    @cached_property
    def misses(self) -> np.ndarray:
        """Spend less what is allowed, for bound pools."""
        return np.where(self.is_bound & ~self._is_idle_autobidder, self.spend - self.allowed, 0.0)

    @cached_property
    def residuals(self) -> np.ndarray:
        """log(spend / allowed), for bound pools."""
        ratios = _log_ratio(self.spend, self.allowed)
        ratios[self._is_idle_autobidder] = _IDLE_RESIDUAL
        return np.where(self.is_bound, ratios, 0.0)

    @cached_property
    def common_residual(self) -> float:
        """The residual of all pools that budgets bind, taken together."""
        if not (bound := self.is_bound_by_budget).any():
            return 0.0
        return float(_log_ratio(self.spend[bound].sum(), self.allowed[bound].sum()))

    def is_within(self, share_of_tolerance: float) -> np.ndarray:
        error = np.sqrt(self.ledger.variance[:-1])
        tolerance = np.clip(error, _FINEST_TOLERANCE * self.allowed, _TOLERANCE * self.allowed)
        is_close = np.abs(self.misses) <= share_of_tolerance * tolerance
        return ~self.is_bound | (is_close & ~self._is_idle_autobidder)

    @cached_property
    def distance_to_jump(self) -> np.ndarray:
        """At most how far the log multiplier must move to gain or lose the deciding payment.

        It is NaN unless the pool has crossed its limit, and misses it by no more than one payment.
        """
        distance = np.log(self.other_side.multipliers / self.multipliers)
        return np.where(np.abs(self.misses) <= self._one_payment, distance, np.nan)

    @cached_property
    def is_at_jump(self) -> np.ndarray:
        """Whether the limit lies inside one payment, so that winning a part of it would do.

        A part of a payment has the same return as the whole. So a pool that is short of its return
        target must give the payment up, however little else it buys.
        """
        misses_target = self.is_over & ~self.is_bound_by_budget
        return (np.abs(self.distance_to_jump) <= _NARROW) & ~misses_target

    @property
    def bisection(self) -> np.ndarray:
        """The move in log multiplier that halves the way to the jump, or crosses a narrow one."""
        distance = self.distance_to_jump
        return np.where(np.abs(distance) <= _NARROW, distance, distance / 2)

    @cached_property
    def wins_rarely(self) -> np.ndarray:
        """Whether single payments decide, so that spend is a staircase with no slope to learn."""
        return self._is_idle_autobidder | (self._one_payment > _COARSE * self.spend)

    @cached_property
    def is_balanced(self) -> bool:
        at_jumps = np.abs(self.misses[self.is_at_jump & ~self.is_within(1)]).sum()
        return bool(abs(self.misses.sum()) <= _NET_TOLERANCE * self.ledger.revenue + at_jumps)

    def is_equilibrium(self, stray_share: float) -> bool:
        """Whether every limit is met, but for pools with at most `stray_share` of bound spend.

        Even those must be within two standard errors of their limits, so that other auctions could
        not tell that they miss.
        """
        strays = ~(self.is_within(1) | self.is_at_jump)
        is_noise = np.abs(self.misses) < 2 * np.sqrt(self.ledger.variance[:-1])
        are_few = self.spend[strays].sum() <= stray_share * self.spend[self.is_bound].sum()
        return bool(self.is_balanced and is_noise[strays].all() and are_few)

    @property
    def missed_share(self) -> float:
        """What bound pools overspend or leave unspent, over what they may spend.

        An autobidder leaves nothing unspent if its next win would break its target.
        """
        allowed = (self.spend - self.misses)[self.is_bound].sum()
        could_do_better = self.is_bound_by_budget | ~self.is_at_jump
        return float(np.abs(self.misses[could_do_better]).sum() / allowed) if allowed else 0.0

    def followed_by(self, multipliers: np.ndarray, ledger: Ledger) -> Attempt:
        crossed = Attempt(multipliers, ledger, self.limits, self.other_side).is_over != self.is_over
        other_side = OtherSide(
            np.where(crossed, self.multipliers, self.other_side.multipliers),
            np.where(crossed, self.ledger.largest_payment[:-1], self.other_side.largest_payment),
        )
        return Attempt(multipliers, ledger, self.limits, other_side)

    @classmethod
    def first(cls, multipliers: np.ndarray, ledger: Ledger, limits: Limits) -> Attempt:
        pools = len(multipliers)
        return cls(multipliers, ledger, limits, OtherSide(np.full(pools, np.nan), np.zeros(pools)))

    @cached_property
    def _one_payment(self) -> np.ndarray:
        return np.maximum(self.ledger.largest_payment[:-1], self.other_side.largest_payment)

    @cached_property
    def _is_idle_autobidder(self) -> np.ndarray:
        return (self.spend == 0) & (self.limits.targets > 0)


def _log_ratio(spend: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(np.log(spend / allowed), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
