"""The figures of a comparison that later steps rest on, without the simulation behind them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

from ibpa_assets.auction.mechanisms import mechanisms_where
from ibpa_assets.counterfactual.comparison import Comparison


class Earned(NamedTuple):
    """One mechanism's means per auction."""

    revenue: float
    revenue_se: float
    total_welfare: float
    clicks: float


@dataclass(frozen=True)
class Earnings:
    """What each mechanism earns before budgets.

    Attributes:
        today: The mechanism that stands for today's auction.
        uplifts: For each mechanism and baseline, the ratio of revenues less 1, and its standard
            error of simulation. A baseline that earns nothing has no entries.
    """

    today: str
    by_mechanism: Mapping[str, Earned]
    uplifts: Mapping[tuple[str, str], tuple[float, float]]

    @classmethod
    def of(cls, comparison: Comparison) -> Earnings:
        assert comparison.today is not None
        by_mechanism = {
            row["mechanism"]: Earned(*(row[field] for field in Earned._fields))
            for row in comparison.metrics()
        }
        uplifts = {pair: comparison.uplift(*pair) for pair in permutations(by_mechanism, 2)}
        defined = {pair: each for pair, each in uplifts.items() if not math.isnan(each[0])}
        return cls(comparison.today, by_mechanism, defined)

    @property
    def revenues(self) -> dict[str, float]:
        return {name: earned.revenue for name, earned in self.by_mechanism.items()}

    def best_under(self, rule: str) -> str | None:
        """Of the simulated mechanisms that a plan rule can deploy, the one that earns most."""
        simulated = [name for name in mechanisms_where(rule=rule) if name in self.by_mechanism]
        return max(simulated, key=self.revenues.__getitem__, default=None)
