"""Audience segments, and partitions of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.market.distribution import normalised


@dataclass(frozen=True, eq=False)
class Partition:
    """Segment `t` lies in block `block_of[t]`, which is called `names[block_of[t]]`."""

    block_of: np.ndarray
    names: tuple[str, ...]

    @classmethod
    def from_labels(cls, labels: Iterable[Hashable]) -> Partition:
        """Segments with equal labels share a block."""
        blocks: dict[Hashable, int] = {}
        block_of = np.array([blocks.setdefault(label, len(blocks)) for label in labels])
        names = ("|".join(key) or "all" if isinstance(key, tuple) else str(key) for key in blocks)
        return cls(block_of, tuple(names))

    def __len__(self) -> int:
        return len(self.names)

    def refines(self, coarser: Partition) -> bool:
        """Whether each block lies inside one block of `coarser`."""
        return len(set(zip(self.block_of, coarser.block_of, strict=True))) == len(self)


@dataclass(frozen=True, eq=False)
class Segments:
    """Segments with their probabilities (rescaled to sum to 1) and click effects (default 1).

    `attributes` maps each attribute to its value in every segment, for partitions and modifiers.
    """

    names: tuple[str, ...]
    probabilities: np.ndarray
    click_effects: np.ndarray = field(default_factory=lambda: np.ones(1))
    attributes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        size = len(self.names)
        if size == 0 or len(set(self.names)) != size:
            raise InputError("a market needs at least one segment, and each name only once")
        shares = np.asarray(self.probabilities, float)
        effects = np.asarray(self.click_effects, float)
        effects = np.full(size, effects.item()) if effects.size == 1 else effects
        for what, array in (("probability", shares), ("click effect", effects)):
            if array.shape != (size,) or not (np.isfinite(array) & (array > 0)).all():
                raise InputError(f"each segment needs one positive {what}")
        if any(len(values) != size for values in self.attributes.values()):
            raise InputError("each attribute needs a value in every segment")
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "probabilities", normalised(shares))
        object.__setattr__(self, "click_effects", effects)

    @classmethod
    def of(cls, probabilities: Mapping[str, float]) -> Segments:
        return cls(tuple(probabilities), np.array(list(probabilities.values())))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: t for t, name in enumerate(self.names)}

    @property
    def full(self) -> Partition:
        """Every segment on its own."""
        return Partition(np.arange(len(self)), self.names)

    @property
    def null(self) -> Partition:
        """All segments in one block."""
        return self.partition(())

    def partition(self, attributes: Sequence[str]) -> Partition:
        """Segments that agree on these attributes share a block."""
        for name in attributes:
            if name not in self.attributes:
                remedy = did_you_mean(name, self.attributes) if self.attributes else ""
                raise InputError(f"the segments have no attribute {name!r}", remedy)
        columns = [self.attributes[name] for name in attributes]
        return Partition.from_labels(tuple(c[t] for c in columns) for t in range(len(self)))

    def merged(self, partition: Partition) -> Segments:
        """The blocks of a partition, as segments in their own right."""
        shares = np.bincount(partition.block_of, self.probabilities)
        clicks = np.bincount(partition.block_of, self.probabilities * self.click_effects)
        return Segments(partition.names, shares, clicks / shares)

    def averaging(self, partition: Partition) -> np.ndarray:
        """The [segments, blocks] matrix that turns per-click values into those of the blocks."""
        weights = np.zeros((len(self), len(partition)))
        weights[np.arange(len(self)), partition.block_of] = self.probabilities * self.click_effects
        return weights / weights.sum(axis=0)
