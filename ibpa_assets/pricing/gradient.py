"""The gradient solver: L-BFGS on smoothed choices, with the cap held by multipliers.

Revenue on a finite sample is a step function of prices. Smoothing each choice gives it a gradient.
The solver climbs in stages, and each stage shrinks the smoothing and updates the multipliers.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np

from ibpa_assets.pricing.menus import Menus, concatenate
from ibpa_assets.pricing.problem import Candidate, Problem

# Overselling by a share x of the cap costs _STIFFNESS / 2 * x^2 of the objective.
_STIFFNESS = 4.0
# A stage ends when a step gains under a millionth of the objective, or after 30 steps.
_STOPPING = {"maxiter": 30, "ftol": 1e-6, "gtol": 1e-5, "maxls": 8}
_TOLERATED_EXCESS = 0.01  # of the cap. A menu is charged for what it really serves in any case.


class SmoothedMenu(Protocol):
    """One group's menu with its prices as `point`, and choices smoothed to have a gradient."""

    point: np.ndarray

    def smooth(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        """Set the smoothing, which shrinks by stage. Return each price's unit and lower bound."""

    def sell(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective, and the chance of being served in each segment."""

    def gradient(self, costs: np.ndarray) -> np.ndarray:
        """At the last point sold, the gradient of the objective less the cost of what is served."""

    def menu(self) -> Menus:
        """The menu at `point`."""


def refine(
    problem: Problem, start: Candidate, parts: Sequence[SmoothedMenu], noise: float = 0.0
) -> Candidate:
    """Climb from the menus in `parts`, one for each group, under the cap of `start`.

    A stage also ends at a step that gains under the share `noise` of the objective.
    The result has `converged` only if L-BFGS ended its last stage with success and the cap holds.
    `stopped` says why that stage ended, and `residual` is the share by which the cap is exceeded.
    """
    from scipy.optimize import minimize

    lagrangian = _Lagrangian(problem, start, parts)
    stopping = _STOPPING | {"ftol": max(_STOPPING["ftol"], noise)}
    iterations, succeeded, stopped = 0, True, "no refinement was asked for"
    for stage in range(problem.settings.refinements):
        origin, bounds = lagrangian.begin(stage)
        result = minimize(
            lagrangian, origin, jac=True, method="L-BFGS-B", bounds=bounds, options=stopping
        )
        lagrangian.accept(result.x)
        iterations += result.nit
        succeeded, stopped = bool(result.success), _reason(result.status)
    convergence = {
        "iterations": iterations,
        "residual": lagrangian.excess,
        "converged": succeeded and lagrangian.excess < _TOLERATED_EXCESS,
        "stopped": stopped,
    }
    menus = concatenate([part.menu() for part in parts])
    return Candidate(start.cap, menus, lagrangian.multipliers, convergence)


def _reason(status: int) -> str:
    """SciPy's status of an L-BFGS-B run, in words."""
    return {0: "tolerance met", 1: "step limit reached"}.get(status, "line search failed")


class _Lagrangian:
    """The augmented Lagrangian, as a function for SciPy to minimise.

    With multipliers m_t, a penalty c and an excess e_t over the cap, inventory costs
    k_t = max(m_t + c e_t, 0), and the function to maximise is

        sum over groups of stake * objective  -  sum of p_t (k_t^2 - m_t^2) / (2c).

    It is negated and divided by the objective's size. Each price is in a unit that gives all a
    similar curvature.
    """

    def __init__(self, problem: Problem, start: Candidate, parts: Sequence[SmoothedMenu]) -> None:
        self.multipliers = start.clearing_prices  # [segments]
        self.excess = 0.0  # at the last point tried: the most oversold, as a share of the cap
        self._problem, self._cap, self._parts = problem, start.cap, parts
        self._costs = start.clearing_prices
        self._stakes = problem.groups.shares * problem.groups.weights
        self._lengths = [len(part.point) for part in parts]
        self._slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *self._lengths]))]

    def begin(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        """Set a stage's smoothing and units. Return its starting point and bounds [prices, 2]."""
        units, floors = zip(*(part.smooth(stage) for part in self._parts), strict=True)
        objectives = [part.sell(part.point)[0] for part in self._parts]
        self._size = max(float(self._stakes @ objectives), 1e-300)
        self._penalty = _STIFFNESS * self._size / self._cap**2
        # A group with little at stake bends the total little, so its prices get larger units.
        stakes = np.maximum(self._stakes, 1e-6 * self._stakes.sum())
        self._units = np.concatenate(units) * np.sqrt(self._size / stakes).repeat(self._lengths)
        origin = np.concatenate([part.point for part in self._parts]) / self._units
        least = np.concatenate(floors) / self._units
        return origin, np.column_stack([least, np.full(len(least), np.inf)])

    def accept(self, scaled: np.ndarray) -> None:
        """Move the menus to this point, and take its costs as the new multipliers."""
        self._sell(scaled)
        self.multipliers = self._costs
        for part, prices in zip(self._parts, self._slices, strict=True):
            part.point = scaled[prices] * self._units[prices]

    def __call__(self, scaled: np.ndarray) -> tuple[float, np.ndarray]:
        objective, weights = self._sell(scaled), self._problem.groups.weights
        squares = self._costs**2 - self.multipliers**2
        charge = self._problem.probabilities @ squares / (2 * self._penalty)
        gradients = [
            stake * part.gradient(self._costs / weight)
            for part, stake, weight in zip(self._parts, self._stakes, weights, strict=True)
        ]
        gradient = np.concatenate(gradients) * self._units
        return (charge - objective) / self._size, gradient / -self._size

    def _sell(self, scaled: np.ndarray) -> float:
        """The objective over all groups at a point. It also sets the costs and the excess."""
        problem, point = self._problem, scaled * self._units
        objective, served = 0.0, np.zeros(len(problem.segments))
        for g, part in enumerate(self._parts):
            group_objective, group_served = part.sell(point[self._slices[g]])
            objective += self._stakes[g] * group_objective
            served += problem.groups.shares[g] * group_served
        oversold = (served if problem.matched else served @ problem.probabilities) - self._cap
        self._costs = np.maximum(self.multipliers + self._penalty * oversold, 0)
        self.excess = max(float(oversold.max()) / self._cap, 0.0)
        return objective
