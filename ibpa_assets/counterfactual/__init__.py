"""What each mechanism would earn: simulation, sweeps, the upper bound and the incentive audit."""

from ibpa_assets.counterfactual.bound import ex_ante_bound
from ibpa_assets.counterfactual.clearing_prices import clearing_prices
from ibpa_assets.counterfactual.comparison import Comparison
from ibpa_assets.counterfactual.design import compare, design_mechanisms, meeting_floor
from ibpa_assets.counterfactual.simulation import simulate
from ibpa_assets.counterfactual.study import MECHANISMS, Study
from ibpa_assets.counterfactual.sweeps import (
    correlation_sweep,
    disclosure_sweep,
    information_sweep,
    welfare_frontier,
)
from ibpa_assets.incentives.audit import Audit, audit
from ibpa_assets.incentives.other_rivals import audit_scenarios

__all__ = [
    "MECHANISMS",
    "Audit",
    "Comparison",
    "Study",
    "audit",
    "audit_scenarios",
    "clearing_prices",
    "compare",
    "correlation_sweep",
    "design_mechanisms",
    "disclosure_sweep",
    "ex_ante_bound",
    "information_sweep",
    "meeting_floor",
    "simulate",
    "welfare_frontier",
]
