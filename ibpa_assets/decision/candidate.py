"""The plan that an analysis puts forward."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ibpa_assets.auction import Plan
from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_ROBUST, MECHANISM_TABLE
from ibpa_assets.counterfactual.earnings import Earnings
from ibpa_assets.counterfactual.uplift import falls_short
from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.recommendation import Recommendation


def candidate_mechanism(advice: Recommendation, evidence: Evidence, rule: str | None) -> str:
    """That of a stated rule, or else the advised plan, or the robust one if no plan is advised.

    Under budgets even the mildest new auction can lose. Tuned reserves then stand in for it, since
    their hedge runs down to today's auction.
    """
    if rule is not None and (stated := evidence.earnings.best_under(rule)):
        return stated
    if advice.mechanism != evidence.today:
        return advice.mechanism
    robust, tuned = evidence.option(IBPA_ROBUST), evidence.option(GSP_TUNED)
    if evidence.has_budgets and robust and tuned and robust.gain < min(tuned.gain, 0):
        return GSP_TUNED
    return IBPA_ROBUST


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan, beside the best auction on one bid. `earnings` are those of the main comparison."""

    plan: Plan
    mechanism: str
    earnings: Earnings

    @property
    def rule(self) -> str:
        return MECHANISM_TABLE[self.mechanism].rule or self.plan.rule

    @property
    def best_scalar(self) -> str:
        best = self.earnings.best_under("scalar")
        assert best is not None
        return best

    @property
    def uplift_over_scalar(self) -> tuple[float, float]:
        """With its standard error, or NaN where the scalar auction earns nothing."""
        if self.mechanism == self.best_scalar:
            return 0.0, 0.0
        return self.earnings.uplifts.get((self.mechanism, self.best_scalar), (math.nan, math.nan))

    @property
    def scalar_wins(self) -> bool:
        return falls_short(*self.uplift_over_scalar)
