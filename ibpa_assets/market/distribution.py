"""Distributions of one number: piecewise uniform for amounts, discrete for counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ibpa_assets.errors import InputError

# Probabilities at which a continuous distribution is tabulated: even, and finer in the upper tail,
# where revenue comes from.
_KNOTS = np.concatenate([np.linspace(0, 0.95, 487)[:-1], 1 - np.geomspace(0.05, 1e-9, 400)])
_SPREAD_PIECES = 256


def normalised(weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1. Those that already do keep their bits, so saving changes no hash."""
    total = weights.sum()
    return weights if abs(total - 1) < 1e-13 else weights / total


@dataclass(frozen=True, eq=False)
class Distribution:
    """`mass[i]` spread evenly over `(lower[i], upper[i]]`, or an atom where the two are equal.

    Pieces are finite, non-negative, in order and do not overlap. Masses are rescaled to sum to 1.
    """

    lower: np.ndarray
    upper: np.ndarray
    mass: np.ndarray

    def __post_init__(self) -> None:
        lower, upper, mass = (
            np.atleast_1d(np.asarray(a, float)) for a in (self.lower, self.upper, self.mass)
        )
        if not lower.shape == upper.shape == mass.shape or lower.ndim != 1:
            raise InputError("a distribution needs one weight for each value")
        if not np.isfinite([lower, upper, mass]).all() or (lower < 0).any() or (mass < 0).any():
            raise InputError("values and their weights must be finite and not negative")
        if mass.sum() <= 0:
            raise InputError("a distribution needs at least one positive weight")
        order = np.lexsort((upper, lower))
        order = order[mass[order] > 0]
        lower, upper, mass = lower[order], upper[order], mass[order]
        if (upper < lower).any() or (lower[1:] < upper[:-1] * (1 - 1e-12)).any():
            raise InputError("the pieces of a distribution must not overlap or run backwards")
        for name, array in (("lower", lower), ("upper", upper), ("mass", normalised(mass))):
            object.__setattr__(self, name, array)

    @classmethod
    def uniform(cls, low: float = 0.0, high: float = 1.0) -> Distribution:
        return cls(np.array([low]), np.array([high]), np.ones(1))

    @classmethod
    def points(cls, values: ArrayLike, weights: ArrayLike | None = None) -> Distribution:
        """Atoms at `values`, equally likely unless `weights` says otherwise."""
        at = np.atleast_1d(np.asarray(values, float))
        return cls(at, at, np.ones(at.shape) if weights is None else np.asarray(weights, float))

    @classmethod
    def from_scipy(cls, frozen: Any) -> Distribution:
        """Tabulate a frozen scipy.stats distribution. Values below zero count as zero."""
        if frozen.dist.name == "uniform" and frozen.support()[0] >= 0:
            return cls.uniform(*frozen.support())
        if hasattr(frozen, "pmf"):
            values = np.unique(frozen.ppf(np.maximum(_KNOTS, 1e-12)))
            return cls.points(np.maximum(values, 0), np.diff(frozen.cdf(values), prepend=0))
        at_zero = float(frozen.cdf(0))
        if at_zero >= 1:
            return cls.points([0.0])
        knots = np.maximum.accumulate(np.maximum(frozen.ppf(at_zero + (1 - at_zero) * _KNOTS), 0))
        return cls(
            np.append(0, knots[:-1]),
            np.append(0, knots[1:]),
            np.append(at_zero, (1 - at_zero) * np.diff(_KNOTS)),
        )

    @classmethod
    def from_sample(
        cls, sample: ArrayLike, weights: ArrayLike | None = None, pieces: int = 256
    ) -> Distribution:
        """The sample itself if it has few distinct values, else a summary of about `pieces`."""
        values, inverse = np.unique(np.asarray(sample, float), return_inverse=True)
        mass = np.bincount(inverse, None if weights is None else np.asarray(weights, float))
        if len(values) <= pieces:
            return cls.points(values, mass)
        below = np.cumsum(mass) / mass.sum()
        cuts = np.searchsorted(below, 1 - np.linspace(1, 0, pieces + 1) ** 2)
        heavy = np.flatnonzero(mass >= 4 * mass.sum() / pieces)
        ends = np.unique(np.clip(np.concatenate([cuts, heavy, heavy - 1]), 0, len(values) - 1))
        starts = np.append(0, ends[:-1] + 1)
        return cls(values[starts], values[ends], np.add.reduceat(mass, starts))

    @cached_property
    def cumulative(self) -> np.ndarray:
        """Mass before each piece, and then 1."""
        return np.concatenate([[0.0], np.minimum(np.cumsum(self.mass)[:-1], 1), [1.0]])

    @property
    def mean(self) -> float:
        return float(np.sum(self.mass * (self.lower + self.upper)) / 2)

    @property
    def is_discrete(self) -> bool:
        return bool((self.lower == self.upper).all())

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The value below which `probability` of the mass lies."""
        u = np.asarray(probability, float)
        piece = np.searchsorted(self.cumulative[1:-1], u, side="right")
        within = np.clip((u - self.cumulative[piece]) / self.mass[piece], 0, 1)
        return self.lower[piece] + within * (self.upper - self.lower)[piece]

    def cdf(self, value: ArrayLike) -> np.ndarray:
        """Pr(V <= value)."""
        return self._mass_before(value, np.searchsorted(self.upper, value, side="right"))

    def share_at_least(self, price: ArrayLike) -> np.ndarray:
        """Pr(V >= price): the demand at a price."""
        return 1 - self._mass_before(price, np.searchsorted(self.upper, price, side="left"))

    def _mass_before(self, value: ArrayLike, whole: np.ndarray) -> np.ndarray:
        piece = np.minimum(whole, len(self.mass) - 1)
        width = (self.upper - self.lower)[piece]
        inside = np.clip(np.asarray(value, float) - self.lower[piece], 0, width)
        part = self.mass[piece] * inside / np.where(width > 0, width, 1)
        return np.minimum(self.cumulative[whole] + part, 1)

    def surplus(self, price: ArrayLike) -> np.ndarray:
        """E max(V - price, 0): what a buyer keeps at a finite price."""
        at = np.asarray(price, float)
        piece = np.minimum(np.searchsorted(self.upper, at), len(self.mass) - 1)
        worth = np.append(np.cumsum((self.mass * (self.lower + self.upper) / 2)[::-1])[::-1], 0)
        beyond = 1 - self.cumulative[piece + 1]
        middle = (np.maximum(at, self.lower[piece]) + self.upper[piece]) / 2
        inside = (self.share_at_least(at) - beyond) * (middle - at)
        return np.maximum(worth[piece + 1] - at * beyond + inside, 0)

    def scaled(self, factor: float) -> Distribution:
        return Distribution(self.lower * factor, self.upper * factor, self.mass)

    def spread_by(self, deviation: float) -> Distribution:
        """The distribution of V exp(deviation * Z), for an independent standard normal Z."""
        from scipy.special import ndtr

        at_zero = float(self.cdf(0.0))
        if not deviation or at_zero >= 1:
            return self
        edges = np.append(_KNOTS[::4], 1.0)
        values = self.quantile(at_zero + (1 - at_zero) * (edges[:-1] + edges[1:]) / 2)
        logs = np.log(np.maximum(values, values[-1] * 1e-9))
        knots = np.linspace(logs[0] - 3 * deviation, logs[-1] + 3 * deviation, _SPREAD_PIECES + 1)
        cdf = ndtr((knots[1:-1, None] - logs) / deviation) @ np.diff(edges)
        mass = np.maximum(np.diff(cdf, prepend=0, append=1), 0)
        return Distribution(np.exp(knots[:-1]), np.exp(knots[1:]), mass).thinned(1 - at_zero)

    def capped(self, cap: float) -> Distribution:
        """The distribution of min(V, cap)."""
        kept = np.diff(np.minimum(self.cumulative, 1 - self.share_at_least(cap)))
        return Distribution(
            np.minimum(np.append(self.lower, cap), cap),
            np.minimum(np.append(self.upper, cap), cap),
            np.append(kept, max(1 - kept.sum(), 0)),
        )

    def thinned(self, rate: float) -> Distribution:
        """This value with probability `rate`, and otherwise zero."""
        return Distribution(
            np.append(0, self.lower),
            np.append(0, self.upper),
            np.append(1 - rate, rate * self.mass),
        )


@dataclass(frozen=True, eq=False)
class Counts:
    """The distribution of a whole number, such as bidders or slots per auction."""

    values: np.ndarray
    probabilities: np.ndarray

    def __post_init__(self) -> None:
        atoms = Distribution.points(self.values, self.probabilities)
        if (atoms.lower % 1 != 0).any():
            raise InputError("counts must be whole numbers")
        object.__setattr__(self, "values", atoms.lower.astype(np.int64))
        object.__setattr__(self, "probabilities", atoms.mass)

    @classmethod
    def of(cls, weights: Mapping[int, float]) -> Counts:
        return cls(np.array(list(weights)), np.array(list(weights.values())))

    @classmethod
    def mixture(cls, parts: Sequence[Counts], weights: np.ndarray) -> Counts:
        if len(parts) == 1:
            return parts[0]
        chances = np.zeros(max(part.values[-1] for part in parts) + 1)
        for part, weight in zip(parts, weights, strict=True):
            chances[part.values] += weight * part.probabilities
        return cls(np.arange(len(chances)), chances)

    @property
    def mean(self) -> float:
        return float(self.values @ self.probabilities)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self.values, size, p=self.probabilities)
