"""The gradient solver: L-BFGS on smoothed choices, with the cap held by multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ibpa_assets.pricing.menus import Menus, concatenate
from ibpa_assets.pricing.problem import Candidate, Problem

_STIFFNESS = 4.0
_ITERATIONS = 30


class SmoothedMenu(Protocol):
    """One group's menu with its prices as `point`, and choices blurred so as to have a slope."""

    point: np.ndarray

    def blur(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        """Set the smoothing, which shrinks by stage. Return each price's unit and lower bound."""

    def sell(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective, and the chance of being served in each segment."""

    def slope(self, costs: np.ndarray) -> np.ndarray:
        """At the last point sold, the gradient of the objective less the cost of what is served."""

    def menu(self) -> Menus: ...


def refine(problem: Problem, start: Candidate, parts: Sequence[SmoothedMenu]) -> Candidate:
    """Climb from the menus in `parts`, one for each group, under the cap of `start`."""
    from scipy.optimize import minimize

    lagrangian = _Lagrangian(problem, start, parts)
    iterations, converged = 0, True
    for stage in range(problem.settings.refinements):
        origin, bounds = lagrangian.restart(stage)
        result = minimize(
            lagrangian,
            origin,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": _ITERATIONS, "ftol": 1e-6, "gtol": 1e-5, "maxls": 8},
        )
        lagrangian.accept(result.x)
        iterations, converged = iterations + result.nit, result.nit < _ITERATIONS
    convergence = {
        "iterations": iterations,
        "residual": lagrangian.excess,
        "converged": converged and lagrangian.excess < 0.01,
    }
    menus = concatenate([part.menu() for part in parts])
    return Candidate(start.cap, menus, lagrangian.multipliers, convergence)


class _Lagrangian:
    """The augmented Lagrangian, negated and in units that give each price a similar curvature."""

    def __init__(self, problem: Problem, start: Candidate, parts: Sequence[SmoothedMenu]) -> None:
        self.problem, self.cap, self.parts = problem, start.cap, parts
        self.multipliers = self.costs = start.clearing_prices
        self.stakes = problem.groups.shares * problem.groups.weights
        self.ends = np.cumsum([0] + [len(part.point) for part in parts])
        self.excess = 0.0

    def restart(self, stage: int) -> tuple[np.ndarray, np.ndarray]:
        units, floors = zip(*(part.blur(stage) for part in self.parts), strict=True)
        gains = [part.sell(part.point)[0] for part in self.parts]
        self.size = max(float(self.stakes @ gains), 1e-300)
        self.penalty = _STIFFNESS * self.size / self.cap**2
        shrink = np.sqrt(self.size / np.maximum(self.stakes, 1e-6 * self.stakes.sum()))
        self.units = np.concatenate(units) * shrink.repeat(np.diff(self.ends))
        origin = np.concatenate([part.point for part in self.parts]) / self.units
        least = np.concatenate(floors) / self.units
        return origin, np.column_stack([least, np.full(len(least), np.inf)])

    def accept(self, scaled: np.ndarray) -> None:
        self(scaled)
        self.multipliers = self.costs
        for part, point in zip(self.parts, self._split(scaled), strict=True):
            part.point = point

    def __call__(self, scaled: np.ndarray) -> tuple[float, np.ndarray]:
        problem, groups = self.problem, self.problem.groups
        sold = [part.sell(x) for part, x in zip(self.parts, self._split(scaled), strict=True)]
        served = groups.shares @ np.array([mass for _, mass in sold])
        over = (served if problem.matched else served @ problem.probabilities) - self.cap
        self.costs = np.maximum(self.multipliers + self.penalty * over, 0)
        self.excess = max(float(over.max()) / self.cap, 0.0)
        charge = problem.probabilities @ (self.costs**2 - self.multipliers**2) / (2 * self.penalty)
        slopes = [
            stake * part.slope(self.costs / weight)
            for part, stake, weight in zip(self.parts, self.stakes, groups.weights, strict=True)
        ]
        value = self.stakes @ [gain for gain, _ in sold] - charge
        return -value / self.size, np.concatenate(slopes) * self.units / -self.size

    def _split(self, scaled: np.ndarray) -> list[np.ndarray]:
        point = scaled * self.units
        return [point[a:b] for a, b in zip(self.ends, self.ends[1:], strict=False)]
