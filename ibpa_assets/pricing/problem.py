"""The ex-ante constrained pricing problem, for one advertiser or for a population."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ibpa_assets.market import Prior, Segments
from ibpa_assets.pricing.demand import Demand, tabulate_demand
from ibpa_assets.pricing.draws import Draws, draws_by_group
from ibpa_assets.pricing.groups import Groups, lone_group
from ibpa_assets.pricing.menus import Menus
from ibpa_assets.pricing.settings import CurveSettings

# How much of the buyer's surplus an entry fee may be expected to recover.
_RECOVERY = np.array([0, 0.3, 0.5, 0.65, 0.77, 0.86, 0.93, 0.97, 1])


class Candidate(NamedTuple):
    """A solver's answer at one cap: a menu for each group, and what inventory is worth there."""

    cap: float
    menus: Menus
    clearing_prices: np.ndarray  # [segments]
    convergence: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """Choose a menu for each group to earn the most while serving at most a cap.

    `matched` caps hold in each segment, and otherwise on average over segments.
    """

    priors: tuple[Prior, ...]
    segments: Segments
    matched: bool
    settings: CurveSettings
    seed: int
    groups: Groups = field(default_factory=lone_group)

    @property
    def probabilities(self) -> np.ndarray:
        return self.segments.probabilities

    @cached_property
    def training(self) -> list[Draws]:
        return self._draws(self.settings.draws, 2 * self.seed)

    @cached_property
    def scoring(self) -> list[Draws]:
        return self._draws(self.settings.scoring_draws, 2 * self.seed + 1)

    @cached_property
    def demand(self) -> Demand:
        """Rows run over segments within priors."""
        weight = self.settings.utility_weight
        return tabulate_demand(
            [marginal for prior in self.priors for marginal in prior.marginals],
            np.tile(self.segments.click_effects, len(self.priors)),
            weight + (1 - weight) * _RECOVERY,
        )

    @cached_property
    def demand_rows(self) -> np.ndarray:
        """The row of `demand` for each [group, segment]."""
        size = len(self.segments)
        return self.groups.priors[:, None] * size + np.arange(size)

    def usage(self, served: np.ndarray) -> np.ndarray:
        """The least cap that chances of being served [..., segments] respect."""
        return served.max(axis=-1) if self.matched else np.minimum(served @ self.probabilities, 1)

    def _draws(self, size: int, seed: int) -> list[Draws]:
        return draws_by_group(self.priors, self.groups, self.segments, size, seed)
