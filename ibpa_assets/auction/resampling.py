"""Interval resampling: uniform quantiles that deliver a given interim allocation.

This is the paper's appendix "Constructing the Quantile Mapping", on a grid of levels.

A bid's target allocation is first rounded at random to the two nearest allocations that a level
can give, which keeps its mean. Then, from the highest target down, each takes the run of the
remaining quantiles whose mean allocation equals its own. Where even the worst run gives too much,
the bid is throttled.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ibpa_assets.auction.interim_allocation import offer_chances
from ibpa_assets.core.compiled import inlined, kernel
from ibpa_assets.errors import InputError
from ibpa_assets.market import Prior, Segments
from ibpa_assets.pricing.curve import RevenueCurve
from ibpa_assets.pricing.problem import Problem
from ibpa_assets.pricing.scoring import mixed_allocation

_TOLERANCE = 1e-4  # of the allocation, for sums kept in single precision
_HALVINGS = 50  # of the search for where a run starts, which reach double precision


def resampling_table(
    curve: RevenueCurve, priors: Sequence[Prior], segments: Segments, allocation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By segment and rounded target: the cumulative chance of each level, and the throttle.

    The level after the ladder's last stands for a score of zero.
    """
    ladder, grid = curve.ladder, np.append(allocation, 0.0)
    # The mass of quantiles in each level, and the mass of bids whose target rounds to it.
    supply = np.diff(np.concatenate([[0.0], ladder.q, [1.0]]))
    demand = np.zeros((len(segments), len(grid)))
    # The draws that measured the caps, so that rounding is the only error.
    problem = Problem(tuple(priors), segments, True, curve.settings, curve.seed, curve.groups)
    for g, draws in enumerate(problem.scoring if len(allocation) else ()):
        chances = offer_chances(allocation)
        targets = mixed_allocation(ladder.menus, g, draws, segments.probabilities, chances)
        _count_targets(targets, draws.weights * curve.groups.shares[g], grid, demand)
    # The table exists if the targets are weakly majorised by what the quantiles deliver: that is,
    # if above every threshold they exceed it by no more in all.
    excess = np.maximum(grid[:, None] - grid, 0)
    shortfall = ((demand - supply) @ excess).max(axis=1)
    if shortfall.max() > _TOLERANCE * (supply @ grid):
        raise InputError(
            f"the resampled rule does not exist here: in segment "
            f"{segments.names[shortfall.argmax()]!r} the menus promise more impressions than "
            "uniform quantiles can deliver",
            "Use matched caps.",
        )
    cumulative, throttles = zip(*(_transport(row, supply, grid) for row in demand), strict=True)
    return np.array(cumulative, np.float32), np.array(throttles)


@inlined
def bracket(grid: np.ndarray, last: int, target: float) -> tuple[int, int, float]:
    """The places of the falling `grid` on either side of `target`, and the chance of rounding up.

    Of places with equal allocations, the first stands for all.
    """
    below, high = 0, last
    while below < high:
        middle = (below + high) >> 1
        if grid[middle] > target:
            below = middle + 1
        else:
            high = middle
    if below == 0:
        return 0, 0, 0.0
    above = below - 1
    while above > 0 and grid[above - 1] == grid[above]:
        above -= 1
    return above, below, (target - grid[below]) / (grid[above] - grid[below])


@kernel
def _count_targets(
    targets: np.ndarray, weights: np.ndarray, grid: np.ndarray, demand: np.ndarray
) -> None:
    """Add each draw's weight to the `demand` [segments, places] of the two places around it."""
    for b in range(targets.shape[0]):
        for t in range(targets.shape[1]):
            for i in range(targets.shape[2]):
                above, below, up = bracket(grid, len(grid) - 1, targets[b, t, i])
                demand[t, above] += weights[b, i] * up
                demand[t, below] += weights[b, i] * (1 - up)


@kernel
def _transport(
    demand: np.ndarray, supply: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One segment's table: give each target, highest first, a run of the quantiles that are left.

    Runs that start later deliver less, so the start that delivers the target is found by bisection.
    Returns the cumulative chances [targets, levels] and the throttles [targets].
    """
    size, left = len(grid), supply.copy()
    cumulative, throttles = np.zeros((size, size)), np.ones(size)
    taken = np.zeros(size)
    for i in range(size):
        room = 0.0
        for k in range(size):
            room += left[k]
        mass = min(demand[i], room)
        if mass < 1e-12:  # nobody in the sample: its own level delivers the target exactly
            for k in range(i, size):
                cumulative[i, k] = 1.0
            continue
        low, high = 0.0, room - mass
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if _take(left, grid, middle, mass, taken) >= grid[i] * (1 - 1e-9):
                low = middle
            else:
                high = middle
        delivered = _take(left, grid, low, mass, taken)
        throttles[i] = min(grid[i] / delivered, 1.0) if delivered > 0 else 0.0
        total = 0.0
        for k in range(size):
            left[k] = max(left[k] - taken[k], 0.0)
            total += taken[k]
            cumulative[i, k] = total / mass
    return cumulative, throttles


@inlined
def _take(
    left: np.ndarray, grid: np.ndarray, start: float, mass: float, taken: np.ndarray
) -> float:
    """Fill `taken` with the `mass` from `start` of what is left, and return its mean allocation."""
    position, total = 0.0, 0.0
    for k in range(len(left)):
        taken[k] = max(min(position + left[k], start + mass) - max(position, start), 0.0)
        position += left[k]
        total += taken[k] * grid[k]
    return total / mass
