"""Simulated pilots with the noise that the logs show, read daily as a real one is."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ibpa_assets.pilot.inference import Boundary, Contrast, Regression
from ibpa_assets.pilot.past import Noise
from ibpa_assets.pilot.split import WASHOUT, Split
from ibpa_assets.pilot.verdicts import shows_gain, shows_loss

POWER = 0.8  # at the smallest detectable uplift
SURE = 0.95  # of pilots, which lose no more than was promised
_PILOTS = 1000
_LEAST_UPLIFT, _MOST_UPLIFT, _HALVINGS = 1e-4, 4.0, 9


class Units(NamedTuple):
    """What the logs say of each unit. All have shape [units].

    Attributes:
        requests, predicted: A unit's in a day, or a block of time's in all.
        logged: How many logged auctions its prediction rests on.
        uplifts: The plan's. Only their differences count, and less so for an uplift that is under
            their mean.
    """

    requests: np.ndarray
    predicted: np.ndarray
    logged: np.ndarray
    uplifts: np.ndarray


class Trials:
    """Each pilot has an assignment and noise of its own."""

    def __init__(
        self, split: Split, days: int, known: Units, noise: Noise, rng: np.random.Generator
    ) -> None:
        requests, predicted, logged, uplifts = known
        self._days, units = days, np.arange(len(predicted))
        self._treated = split.redraw(units, _PILOTS, rng)

        def factors(variance: np.ndarray | float) -> np.ndarray:
            """Gamma with a mean of 1, as amounts are skewed and never negative."""
            shape = 1 / np.maximum(variance, 1e-12)
            return (rng.gamma(shape, size=self._treated.shape) / shape).astype(np.float32)

        self._usual = float(np.average(uplifts, weights=predicted))
        self._apart = uplifts - self._usual
        if split.by == "time":
            blocks = predicted * factors(noise.shock + noise.request / (requests * (1 - WASHOUT)))
            self._totals = [blocks[:, : split.blocks_a_day * day] for day in range(1, days + 1)]
        else:
            level = predicted * factors(noise.drift + noise.request / logged)
            daily = [level * factors(noise.shock + noise.request / requests) for _ in range(days)]
            self._totals = list(np.cumsum(daily, axis=0, dtype=np.float32))
        self._regressions = [
            Regression(predicted[: each.shape[1]], split.fixed_effects(units[: each.shape[1]]))
            for each in self._totals
        ]
        boundary = Boundary(days, _PILOTS)
        self._critical = [boundary.next(day, each.scores) for day, each in self._looks(1.0)]

    def power(self, uplift: float) -> float:
        """The share of pilots that say "expand" before they say "stop"."""
        expanded, stopped = np.zeros((2, _PILOTS), bool)
        apart = self._apart * (uplift / self._usual if 0 <= uplift < self._usual else 1.0)
        for day, contrast in self._looks(np.maximum(1 + uplift + apart, 0)):
            critical = self._critical[day - 1]
            stopped |= shows_loss(contrast.uplifts(critical))
            expanded |= shows_gain(contrast.uplifts(-critical), day, self._days) & ~stopped
        return float(expanded.mean())

    def detectable(self) -> float | None:
        """The smallest uplift with 80% power, by bisection of its logarithm."""
        low, high = _LEAST_UPLIFT, _MOST_UPLIFT
        if self.power(high) < POWER:
            return None
        for _ in range(_HALVINGS):
            middle = float(np.sqrt(low * high))
            low, high = (low, middle) if self.power(middle) >= POWER else (middle, high)
        return high

    def most_loss(self, lost_share: float) -> float:
        """What a plan that loses this share has cost when it is stopped, or its days are over.

        That includes the day on which the report is read.
        """
        losses, is_running = np.zeros(_PILOTS), np.ones(_PILOTS, bool)
        for day, contrast in self._looks(1 - lost_share):
            totals = self._totals[day - 1]
            lost = lost_share * (totals * self._treated[:, : totals.shape[1]]).sum(axis=1)
            losses[is_running] = lost[is_running] * (day + 1) / day
            is_running &= ~shows_loss(contrast.uplifts(self._critical[day - 1]))
        return float(np.quantile(losses, SURE))

    def _looks(self, factors: np.ndarray | float) -> Iterator[tuple[int, Contrast]]:
        """With the treated units' amounts times these factors."""
        effects = np.where(self._treated, factors, 1.0)
        for day, (totals, regression) in enumerate(
            zip(self._totals, self._regressions, strict=True), 1
        ):
            seen = slice(totals.shape[1])
            yield day, regression.contrast(totals * effects[:, seen], self._treated[:, seen])
