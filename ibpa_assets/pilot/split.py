"""Which traffic gets the plan. The unit that is randomised is also the unit of evidence."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from ibpa_assets.market.contexts import UNSEEN, ContextFinder

By = Literal["context", "time", "request"]
CONTROL, TREATMENT = "control", "treatment"
OUTSIDE = -1  # the unit of a request that the pilot does not measure
HOUR, DAY = 3600, 86_400  # seconds
WASHOUT = 1 / 8  # of a block of time, whose start still feels the block before

_BALANCE = 0.1  # how far an arm's share of past revenue may be from the design's, as a part of it
_MOST_ROUNDS = 20


@dataclass(frozen=True, kw_only=True)
class Split:
    """A table of units and their arms, so that every server gives a request the same arm.

    Attributes:
        share: Each unit's chance of the treatment.
        treated: A "1" or a "0" for each unit. Blocks of time go round this table for ever.
        sizes: Each unit's past revenue, from the largest down. Empty where units are alike.
        contexts: Each context's unit, in a split by context. Any other is `OUTSIDE`.
        treats_outside: Whether requests that are outside get the treatment.
        utc_offset: Seconds. Days, and blocks of time, start at midnight there.
    """

    by: By
    share: float
    treated: str
    sizes: list[float] = field(default_factory=list)
    contexts: dict[str, int] = field(default_factory=dict)
    treats_outside: bool = False
    block_hours: int = 4
    utc_offset: float = 0.0

    def unit_of(self, context: str | None, name: str | int | None, time: float) -> int:
        """That of a request with this context and `name`, at seconds since 1970."""
        if self.by == "time":
            return int(self.blocks(time))
        if self.by == "context":
            place = self._finder.place(context)
            return OUTSIDE if place == UNSEEN else self._units[place]
        if name is None:
            return OUTSIDE
        digest = hashlib.blake2b(str(name).encode(errors="replace"), digest_size=8).digest()
        return int.from_bytes(digest) % len(self.treated)

    def treats(self, unit: int) -> bool:
        if unit == OUTSIDE:
            return self.treats_outside
        return self.treated[unit % len(self.treated)] == "1"

    def blocks(self, time: float | np.ndarray) -> float | np.ndarray:
        """The blocks of time since 1970, with their fraction."""
        return (time + self.utc_offset) / (self.block_hours * HOUR)

    @property
    def blocks_a_day(self) -> int:
        return DAY // (self.block_hours * HOUR)

    def arms(self, units: np.ndarray) -> np.ndarray:
        """Whether each of these units is treated."""
        table = np.array(list(self.treated)) == "1"
        return np.where(units == OUTSIDE, self.treats_outside, table[units % len(table)])

    def redraw(self, units: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Other arms that these units could have had. Shape [draws, units]."""
        if self.by == "time":
            since = units - units.min() // self.blocks_a_day * self.blocks_a_day
            days = int(since.max()) // self.blocks_a_day + 1
            return _stratified(days, self.blocks_a_day, self.share, draws, rng)[:, since]
        sizes = np.array(self.sizes) if self.sizes else np.ones(len(self.treated))
        return _balanced(sizes, self.share, draws, rng)[:, units]

    def fixed_effects(self, units: np.ndarray) -> np.ndarray:
        """Columns for what units share: for blocks of time, the day and the time of day."""
        if self.by != "time":
            return np.ones((len(units), 1))
        groups = np.divmod(units, self.blocks_a_day)
        return np.hstack([group[:, None] == np.unique(group) for group in groups]).astype(float)

    @cached_property
    def _finder(self) -> ContextFinder:
        return ContextFinder(list(self.contexts))

    @cached_property
    def _units(self) -> list[int]:
        return list(self.contexts.values())


def _stratified(
    strata: int, size: int, share: float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Systematic sampling, shuffled within each stratum. Every unit has the chance `share`."""
    reached = np.floor(np.arange(strata * size + 1) * share + rng.random((draws, 1)))
    chosen = (np.diff(reached, axis=1) > 0).reshape(draws, strata, size)
    return rng.permuted(chosen, axis=2).reshape(draws, -1)


def _balanced(sizes: np.ndarray, share: float, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Strata of like size with about one unit in the smaller arm, so pairs at a share of a half.

    A draw is kept if it also splits past revenue as designed, or else is among the nearest.
    """
    smaller = min(share, 1 - share)
    size = round(1 / smaller)
    kept, misses = np.zeros((0, len(sizes)), bool), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        drawn = _stratified(-(-len(sizes) // size), size, share, draws, rng)[:, : len(sizes)]
        miss = np.maximum(np.abs(drawn @ sizes / sizes.sum() - share) / smaller, _BALANCE)
        nearest = np.argsort(misses := np.append(misses, miss), kind="stable")[:draws]
        kept, misses = np.vstack([kept, drawn])[nearest], misses[nearest]
        if misses.max() <= _BALANCE:
            break
    return kept
