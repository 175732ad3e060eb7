"""What the publisher believes about one advertiser's per-click values across segments."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ibpa_assets.errors import InputError
from ibpa_assets.market.distribution import Distribution


@dataclass(frozen=True, eq=False)
class Prior:
    """One distribution for each segment, joined by a Gaussian copula with one correlation.

    `name` labels the prior in tables and tracking. It plays no part in `fingerprint`.
    """

    marginals: tuple[Distribution, ...]
    correlation: float = 0.0
    name: str = "prior"

    def __post_init__(self) -> None:
        object.__setattr__(self, "marginals", tuple(self.marginals))
        least = -1 / max(len(self.marginals) - 1, 1)
        if not least <= self.correlation <= 1:
            raise InputError(
                f"a correlation of {self.correlation} is impossible across "
                f"{len(self.marginals)} segments",
                f"Use a value from {least:.4g} to 1.",
            )

    @cached_property
    def fingerprint(self) -> str:
        """Equal for priors that agree to about seven digits."""
        digest = hashlib.sha256(repr(float(self.correlation)).encode())
        for marginal in self.marginals:
            pieces = np.array([marginal.lower, marginal.upper, marginal.mass], np.float32)
            digest.update(len(marginal.mass).to_bytes(4, "little") + pieces.tobytes())
        return digest.hexdigest()[:16]

    @property
    def means(self) -> np.ndarray:
        return np.array([marginal.mean for marginal in self.marginals])

    def scaled(self, factor: float) -> Prior:
        return Prior(tuple(m.scaled(factor) for m in self.marginals), self.correlation, self.name)
