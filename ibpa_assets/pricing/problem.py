"""The ex-ante constrained pricing problem, for one advertiser or for a population.

For one advertiser this is the paper's slot-normalised problem (section "Single Advertiser Revenue
Curve"): Phi(q) is the most that a menu earns per impression while it serves the bidder with a
chance of at most q. A population has a menu for each group g, with share pi_g and weight c_g, and

    Phi(q) = max of sum pi_g c_g revenue_g, such that sum pi_g Pr_g(served | t) <= q for every t.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ibpa_assets.core.streams import scoring_seed, training_seed
from ibpa_assets.market import Prior, Segments
from ibpa_assets.pricing.demand import Demand, tabulate_demand
from ibpa_assets.pricing.draws import Draws, draws_by_group
from ibpa_assets.pricing.groups import Groups, lone_group
from ibpa_assets.pricing.menus import Menus
from ibpa_assets.pricing.settings import CurveSettings

# The shares of the buyer's surplus that an entry fee may be expected to recover. Two-part tariffs
# try each as the weight on surplus.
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
        """For each group, the draws that menus are fitted on."""
        return self._draws(self.settings.draws, training_seed(self.seed))

    @cached_property
    def scoring(self) -> list[Draws]:
        """For each group, other draws, on which menus are scored."""
        return self._draws(self.settings.scoring_draws, scoring_seed(self.seed))

    @cached_property
    def demand(self) -> Demand:
        """Each prior's demand in each segment, per impression. See `demand_rows`."""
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
