"""The least change that makes an auction's incremental costs per click fall from slot to slot.

Both forms weight each step of the auction by `d` and minimise the sum of `(1 - d)**2`. Each
constraint ties three neighbouring steps, so the quadratic programmes are banded. The paper's
appendix "Distribution of Advertiser Valuations" has the form that weights the slot effects.
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.compiled import exact_kernel

# Rows 0 to 2 of the scratch array hold each constraint's coefficients on its three steps. Then:
_SLACK = 3  # the constraint's value before any move
_DUAL = 4  # its multiplier
_TRIAL = 5  # the multiplier that would make it bind
_PIVOT, _NEAR, _FAR = 6, 7, 8  # the diagonal and the two subdiagonals of the factorisation
_MOVE = 9  # the solution, by step
_WEIGHT = 10  # 1 / d, in the printed repair
_ROWS = 11
_TOLERANCE = 1e-10
_ROUNDING = 1e-7  # costs that rise by less are taken as equal
_MOST_NEWTON_STEPS, _SETTLED = 30, 1e-5


@exact_kernel
def scratch_for(steps: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((_ROWS, steps + 2)), np.zeros(steps + 2, np.int64)


@exact_kernel
def incremental_costs(
    effect: np.ndarray, price: np.ndarray, paid: np.ndarray, steps: int, cost: np.ndarray
) -> bool:
    """Fill `cost` with each step's cost per extra click, and say whether it never rises.

    `price` is what a step would cost the bidder below it, and `paid` what it costs its holder.
    """
    cost[steps - 1], falling = paid[steps - 1], True
    for s in range(steps - 2, -1, -1):
        extra = effect[s] * price[s] - effect[s + 1] * paid[s + 1]
        cost[s] = extra / (effect[s] - effect[s + 1])
        falling &= cost[s] >= cost[s + 1] * (1 - _ROUNDING)
    return falling


@exact_kernel
def repair_prices(
    effect: np.ndarray, price: np.ndarray, steps: int, work: np.ndarray, active: np.ndarray
) -> None:
    """Weight the prices, in place. This always has a solution.

    Constraint s is ICC[s] - ICC[s + 1] >= 0, which is linear in the weights of three prices.
    """
    for s in range(steps - 1):
        last = s + 2 == steps
        above = 1 / (effect[s] - effect[s + 1])
        below = 1 / (effect[s + 1] - (0.0 if last else effect[s + 2]))
        work[0, s] = effect[s] * price[s] * above
        work[1, s] = -effect[s + 1] * price[s + 1] * (above + below)
        work[2, s] = 0.0 if last else effect[s + 2] * price[s + 2] * below
        work[_SLACK, s] = work[0, s] + work[1, s] + work[2, s]
    _least_move(steps - 1, work, active)
    for s in range(steps):
        price[s] *= max(1 + work[_MOVE, s], 0.0)


@exact_kernel
def repair_effects(
    effect: np.ndarray, price: np.ndarray, steps: int, work: np.ndarray, active: np.ndarray
) -> bool:
    """Weight the slot effects, in place, as the paper prints it. False if that has no solution.

    The constraints are linear in `1 / d`, so Gauss-Newton steps in it stay feasible.
    """
    inverse = work[_WEIGHT]
    inverse[:steps] = 1.0
    for s in range(steps - 1):
        if price[s] <= price[s + 1]:
            return False
    for _ in range(_MOST_NEWTON_STEPS):
        for s in range(steps - 2):
            above, below = price[s] - price[s + 1], price[s + 1] - price[s + 2]
            work[0, s], work[1, s], work[2, s] = below, -above - below, above
            work[_SLACK, s] = 0.0
            for k in range(3):
                current = inverse[s + k]
                work[_SLACK, s] += work[k, s] / effect[s + k] * current * (2 - current)
                work[k, s] *= current * current / effect[s + k]
        _least_move(steps - 2, work, active)
        change = 0.0
        for s in range(steps):
            current = inverse[s]
            inverse[s] = current * (2 - current) + current * current * work[_MOVE, s]
            change = max(change, abs(inverse[s] - current))
        if not inverse[0] > 0:
            return False
        for s in range(steps - 1):
            if not inverse[s + 1] / effect[s + 1] > inverse[s] / effect[s] * (1 + 1e-9):
                return False
        if change < _SETTLED:
            break
    for s in range(steps):
        effect[s] /= inverse[s]
    return True


@exact_kernel
def _least_move(count: int, work: np.ndarray, active: np.ndarray) -> None:
    """The shortest move with `slack + coefficients @ move >= 0`, by Lawson and Hanson's method."""
    for s in range(count):
        norm = np.sqrt(work[0, s] ** 2 + work[1, s] ** 2 + work[2, s] ** 2)
        for row in range(_SLACK + 1):
            work[row, s] /= max(norm, 1e-300)
        work[_DUAL, s] = 0.0
    for s in range(count + 2):
        work[_MOVE, s] = 0.0
    for _ in range(4 * count):
        worst, entering = -_TOLERANCE, -1
        for s in range(count):
            slack = work[_SLACK, s]
            for k in range(3):
                slack += work[k, s] * work[_MOVE, s + k]
            if slack < worst and work[_DUAL, s] == 0:
                worst, entering = slack, s
        if entering < 0:
            return
        work[_DUAL, entering] = 1e-300
        while not _advance(count, work, active):
            pass
        for s in range(count + 2):
            work[_MOVE, s] = 0.0
        for s in range(count):
            for k in range(3):
                work[_MOVE, s + k] += work[k, s] * work[_DUAL, s]


@exact_kernel
def _advance(count: int, work: np.ndarray, active: np.ndarray) -> bool:
    """Move the multipliers toward those that make their constraints bind. False if one hits 0."""
    size = 0
    for s in range(count):
        if work[_DUAL, s] > 0:
            active[size] = s
            size += 1
    # An LDL' factorisation of the active constraints' five-diagonal Gram matrix.
    for i in range(size):
        s, near, far, pivot = active[i], 0.0, 0.0, 1.0
        target = -work[_SLACK, s]
        if i > 1 and active[i - 2] == s - 2:
            far = work[2, s - 2] * work[0, s] / work[_PIVOT, i - 2]
            near = -far * work[_NEAR, i - 1] * work[_PIVOT, i - 2]
            pivot -= far * far * work[_PIVOT, i - 2]
            target -= far * work[_TRIAL, i - 2]
        if i > 0:
            if active[i - 1] == s - 1:
                near += work[1, s - 1] * work[0, s] + work[2, s - 1] * work[1, s]
            elif active[i - 1] == s - 2:
                near += work[2, s - 2] * work[0, s]
            near /= work[_PIVOT, i - 1]
            pivot -= near * near * work[_PIVOT, i - 1]
            target -= near * work[_TRIAL, i - 1]
        work[_NEAR, i], work[_FAR, i] = near, far
        work[_PIVOT, i], work[_TRIAL, i] = max(pivot, 1e-14), target
    reach, leaving = 1.0, -1
    for i in range(size - 1, -1, -1):
        trial = work[_TRIAL, i] / work[_PIVOT, i]
        if i + 1 < size:
            trial -= work[_NEAR, i + 1] * work[_TRIAL, i + 1]
        if i + 2 < size:
            trial -= work[_FAR, i + 2] * work[_TRIAL, i + 2]
        work[_TRIAL, i], now = trial, work[_DUAL, active[i]]
        if trial <= 0 and now / (now - trial) <= reach:
            reach, leaving = now / (now - trial), i
    for i in range(size):
        moved = work[_DUAL, active[i]] * (1 - reach) + work[_TRIAL, i] * reach
        work[_DUAL, active[i]] = 0.0 if i == leaving else max(moved, 0.0)
    return leaving < 0
