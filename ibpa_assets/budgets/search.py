"""The search for multipliers at which every pool of advertisers keeps to its limits."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ibpa_assets.budgets.attempts import Attempt
from ibpa_assets.budgets.limits import LEAST_MULTIPLIER, Limits
from ibpa_assets.budgets.paced import Ledger

_FIRST_GAIN, _FIRST_COMMON_GAIN = 1 / 3, 1 / 2  # for spend that rises as a bid's cube, or square
_LEAST_GAIN, _MOST_GAIN = 1e-4, 10.0
_MOST_SHRINKING, _MOST_GROWTH = 0.4, 1.5  # of a gain in one round, since secants are noisy
_LARGEST_STEP = 0.4  # in log multiplier
# Every move reshuffles a few of the rivals' wins, so a pool this far inside its tolerance stays.
_SETTLED = 0.6
# Secants can cycle where one large advertiser stands at a plan's cliff. After this many rounds the
# search walks instead, by strides that shrink when a pool crosses its limit and otherwise grow.
_SECANT_ROUNDS = 30
_FIRST_STRIDE, _LONGEST_STRIDE, _AFTER_CROSSING, _OTHERWISE = 0.02, 0.05, 0.5, 1.2


class Gains(NamedTuple):
    """The fall in log multiplier for each unit of log overspending."""

    relative: np.ndarray  # [pools] for one pool's move against the others
    common: float  # for a move of all capped pools together

    @classmethod
    def first(cls, pools: int) -> Gains:
        return cls(np.full(pools, _FIRST_GAIN), _FIRST_COMMON_GAIN)


class Search(NamedTuple):
    """Where a search ended."""

    attempt: Attempt
    gains: Gains
    rounds: int
    converged: bool


def search(
    ledger_at: Callable[[np.ndarray], Ledger],
    limits: Limits,
    start: np.ndarray,
    gains: Gains,
    most_rounds: int,
    stray_share: float = 0.0,
) -> Search:
    """Move the multipliers until every limit is met, or for `most_rounds`.

    With x the log multipliers, r the residuals log(spend / allowed), and R the residual of all
    pools that budgets bind, a round moves each of those to

        x - relative gain * (r - R) - common gain * R,

    and no higher than its ceiling. One pool that bids more takes slots from the rest, while all
    that bid more only raise prices, so the two moves need different gains. A pool that its target
    binds moves by its own residual alone. Every gain is learned by the secant method.

    Args:
        ledger_at: Runs the sample at some multipliers, and gives its ledger by pool.
        start: The first multipliers. Shape [pools].
        stray_share: As in `Attempt.is_equilibrium`.
    """
    multipliers = np.minimum(start, limits.ceilings)
    attempt, rounds = Attempt.first(multipliers, ledger_at(multipliers), limits), 1
    while not attempt.is_equilibrium(stray_share) and rounds < min(most_rounds, _SECANT_ROUNDS):
        multipliers = _step(attempt, gains)
        previous, attempt = attempt, attempt.followed_by(multipliers, ledger_at(multipliers))
        gains = _learn(gains, previous, attempt)
        rounds += 1
    strides = np.full(len(multipliers), _FIRST_STRIDE)
    while not attempt.is_equilibrium(stray_share) and rounds < most_rounds:
        moves = -np.sign(attempt.residuals) * strides * ~_stays(attempt)
        multipliers = _moved(attempt, moves)
        previous, attempt = attempt, attempt.followed_by(multipliers, ledger_at(multipliers))
        change = np.where(attempt.is_over == previous.is_over, _OTHERWISE, _AFTER_CROSSING)
        strides = np.minimum(np.where(moves != 0, strides * change, strides), _LONGEST_STRIDE)
        rounds += 1
    return Search(attempt, gains, rounds, attempt.is_equilibrium(stray_share))


def _common_parts(attempt: Attempt) -> np.ndarray:
    """The part of each residual that the common move answers. Small imbalances are left alone."""
    return attempt.is_bound_by_budget * (0.0 if attempt.is_balanced else attempt.common_residual)


def _stays(attempt: Attempt) -> np.ndarray:
    is_settled = attempt.is_within(_SETTLED) | (attempt.is_at_jump & attempt.wins_rarely)
    return is_settled & attempt.is_balanced


def _moved(attempt: Attempt, moves: np.ndarray) -> np.ndarray:
    return np.clip(attempt.multipliers * np.exp(moves), LEAST_MULTIPLIER, attempt.limits.ceilings)


def _step(attempt: Attempt, gains: Gains) -> np.ndarray:
    common = _common_parts(attempt)
    steps = gains.relative * (attempt.residuals - common) * ~_stays(attempt) + gains.common * common
    moves = np.clip(-steps, -_LARGEST_STEP, _LARGEST_STEP)
    nears_jump = (moves * attempt.distance_to_jump > 0) & ~attempt.is_at_jump
    bisects = attempt.wins_rarely & nears_jump
    return _moved(attempt, np.where(bisects, attempt.bisection, moves))


def _learn(gains: Gains, previous: Attempt, attempt: Attempt) -> Gains:
    """Only a pool that missed its limit took a step large enough to learn from."""
    moved_together = _common_parts(previous) != 0
    before = previous.residuals - _common_parts(previous)
    after = attempt.residuals - attempt.common_residual * moved_together
    informative = attempt.is_bound & ~previous.is_within(1)
    relative = np.where(informative, _secant(gains.relative, before, after), gains.relative)
    if not moved_together.any():
        return Gains(relative, gains.common)
    common = _secant(gains.common, previous.common_residual, attempt.common_residual)
    return Gains(relative, float(common))


def _secant(
    gains: np.ndarray | float, before: np.ndarray | float, after: np.ndarray | float
) -> np.ndarray:
    """The gains that would have taken residuals from `before` to zero, and not to `after`."""
    removed = 1 - np.divide(after, before, np.zeros(np.shape(after)), where=before != 0)
    change = 1 / np.clip(removed, 1 / _MOST_GROWTH, 1 / _MOST_SHRINKING)
    return np.clip(gains * change, _LEAST_GAIN, _MOST_GAIN)
