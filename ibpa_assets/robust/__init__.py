"""Plans that survive wrong estimates: stresses, hedged plans, and the choice among them."""

from ibpa_assets.robust.building import RobustPlan, build_plan, default_rule, robust_plan
from ibpa_assets.robust.choice import HedgeChoice
from ibpa_assets.robust.hedging import Hedge, hedged_plan
from ibpa_assets.robust.search import choose_hedge
from ibpa_assets.robust.stress import StressTest, stress_test
from ibpa_assets.robust.stressed_markets import Stress, stresses_for

__all__ = [
    "Hedge",
    "HedgeChoice",
    "RobustPlan",
    "Stress",
    "StressTest",
    "build_plan",
    "choose_hedge",
    "default_rule",
    "hedged_plan",
    "robust_plan",
    "stress_test",
    "stresses_for",
]
