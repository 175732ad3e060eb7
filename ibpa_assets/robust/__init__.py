"""Plans that survive wrong estimates: stress scenarios, hedged plans, and the choice among them."""

from ibpa_assets.robust.building import RobustPlan, build_plan, default_rule, robust_plan
from ibpa_assets.robust.hedging import Hedge, hedged_plan
from ibpa_assets.robust.scenarios import Scenario, stress_scenarios
from ibpa_assets.robust.search import HedgeChoice, choose_hedge
from ibpa_assets.robust.stress import StressTest, stress_test

__all__ = [
    "Hedge",
    "HedgeChoice",
    "RobustPlan",
    "Scenario",
    "StressTest",
    "build_plan",
    "choose_hedge",
    "default_rule",
    "hedged_plan",
    "robust_plan",
    "stress_scenarios",
    "stress_test",
]
