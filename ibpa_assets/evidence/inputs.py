"""Everything that it takes to estimate a market again and compare mechanisms on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ibpa_assets.counterfactual import Comparison, Study, compare
from ibpa_assets.estimation.clicks import ClickModel
from ibpa_assets.estimation.estimate import Estimate, estimate_market
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.priors import Pooling
from ibpa_assets.market import Counts


@dataclass(frozen=True, eq=False)
class EstimationInputs:
    """`pooling` holds the choices of the first estimate, and `slots` any fixed number to simulate.

    The inputs travel whole to a worker, which so needs no file.
    """

    log: AuctionLog
    clicks: ClickModel
    labels: Labels
    options: EstimationOptions
    study: Study
    pooling: Pooling | None = None
    slots: int | None = None
    seed: int = 0

    def on(self, log: AuctionLog) -> EstimationInputs:
        """The same inputs on a part of the log."""
        share = len(log) / len(self.log)
        return replace(self, log=log, pooling=self.pooling and self.pooling.for_sample(share))

    def estimate(self) -> Estimate:
        return estimate_market(
            self.log, self.clicks, self.labels, self.options, self.seed, pooling=self.pooling
        )

    def compare(self) -> Comparison:
        """The mechanisms, designed for and simulated on a fresh estimate."""
        market = self.estimate().market
        if self.slots is not None:
            market = replace(market, slots=Counts.of({self.slots: 1.0}))
        return compare(market, self.study, self.seed)


def revenues_of(comparison: Comparison) -> dict[str, float]:
    return {row["mechanism"]: row["revenue"] for row in comparison.metrics()}
