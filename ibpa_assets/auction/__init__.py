"""Many advertisers: the IBPA rules, the scalar-bid benchmarks, and the plan that is deployed."""

from ibpa_assets.auction.building import RULES, build_plan, needed_curves
from ibpa_assets.auction.gsp import Gsp
from ibpa_assets.auction.plan import Plan, Winner

__all__ = ["RULES", "Gsp", "Plan", "Winner", "build_plan", "needed_curves"]
