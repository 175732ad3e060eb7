"""Many advertisers: the IBPA rules, the scalar-bid benchmarks, and the plan that is deployed.

This is the paper's section "Marginal Revenue Approach". A bid's *quantile* is its place on its
revenue curve, and its *score* is the marginal revenue there. Slots go to the highest scores. Slot s
is the sum of the *layers* j >= s, where layer j has the *height* a_j - a_{j+1} for slot effects a,
and a winner pays for each layer that it holds.

Read `batch` for the arrays, `building` for how a plan is made, `ibpa` for what it does, and `tally`
for what that earns.

Names load on first use, so that the command line reads `mechanisms` without the kernels.
"""

from typing import TYPE_CHECKING

from ibpa_assets.core.lazy import lazy_names

if TYPE_CHECKING:
    from ibpa_assets.auction.building import build_plan, needed_curves
    from ibpa_assets.auction.gsp import Gsp
    from ibpa_assets.auction.mechanisms import RULES
    from ibpa_assets.auction.plan import Plan, Winner

__all__ = ["RULES", "Gsp", "Plan", "Winner", "build_plan", "needed_curves"]

__getattr__ = lazy_names(
    __name__,
    {
        "building": ("build_plan", "needed_curves"),
        "mechanisms": ("RULES",),
        "gsp": ("Gsp",),
        "plan": ("Plan", "Winner"),
    },
)
