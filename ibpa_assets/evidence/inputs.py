"""Everything that it takes to estimate a market again and compare mechanisms on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.counterfactual import Comparison, Study, design_mechanisms, simulate
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.estimate import Estimate, estimate_market
from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.estimation.priors.fitting import Pooling
from ibpa_assets.estimation.values.valuation import Behaviour
from ibpa_assets.market import Counts, Market


@dataclass(frozen=True, eq=False)
class EstimationInputs:
    """The inputs travel whole to a worker, which so needs no file.

    Attributes:
        behaviour, pooling: The first estimate's choices, which every repeat keeps.
        slots: Any fixed number of slots to simulate.
        seen_advertisers: As in `estimate_market`.
    """

    log: AuctionLog
    clicks: ClickModel
    labels: Labels
    options: EstimationOptions
    study: Study
    behaviour: Behaviour
    pooling: Pooling | None = None
    slots: int | None = None
    seed: int = 0
    seen_advertisers: np.ndarray | None = None

    def on(self, log: AuctionLog) -> EstimationInputs:
        """The same inputs on a part of the log."""
        share = len(log) / len(self.log)
        return replace(self, log=log, pooling=self.pooling and self.pooling.for_sample(share))

    def estimate(self) -> Estimate:
        return estimate_market(
            self.log,
            self.clicks,
            self.labels,
            self.options,
            self.seed,
            behaviour=self.behaviour,
            seen_advertisers=self.seen_advertisers,
            pooling=self.pooling,
        )

    def estimate_afresh(self, log: AuctionLog) -> Estimate:
        """An estimate that has seen only this part of the log, for a test on the rest.

        Classes, pooling and standing bids are all chosen again. The pricing rule, the valuation
        rule and the click model stay, since they define what the test measures.
        """
        pricing, rule = self.behaviour.pricing, self.behaviour.rule.name
        options = replace(self.options, pricing=pricing, valuation_rule=rule)
        return estimate_market(log, self.clicks, self.labels, options, self.seed)

    def market(self) -> Market:
        """A fresh estimate, with the slots to simulate."""
        market = self.estimate().market
        return replace(market, slots=Counts.of({self.slots: 1.0})) if self.slots else market

    def compare(self, fixed: Mapping[str, Mechanism]) -> Comparison:
        """The study's mechanisms designed for a fresh estimate, and `fixed` ones as they are."""
        market = self.market()
        mechanisms = design_mechanisms(market, self.study, self.seed)
        mechanisms |= {name: carried_over(plan, market) for name, plan in fixed.items()}
        return simulate(market, mechanisms, self.study.auctions, self.seed)


def carried_over(mechanism: Mechanism, market: Market) -> Mechanism:
    """A mechanism with its own reserves or menus, and this market's click effects and traffic.

    Those two enter the payments that make it truthful, so they belong to the market and not to the
    design. The market must have the same segments, in the same order.
    """
    if isinstance(mechanism, Plan):
        plan = replace(mechanism, slot_effects=market.slot_effects, segments=market.segments)
        return plan.for_market(market)
    assert isinstance(mechanism, Gsp)
    factor = market.price_factor if mechanism.price_factor != 1 else 1.0
    return replace(mechanism, slot_effects=market.slot_effects, price_factor=factor)


def revenues_of(comparison: Comparison) -> dict[str, float]:
    return {row["mechanism"]: row["revenue"] for row in comparison.metrics()}
