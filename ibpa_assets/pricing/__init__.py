"""One advertiser at a time: menus, the solvers that price them, and revenue curves.

This is the paper's section "Single Advertiser Revenue Curve". A *cap* q limits a bidder's chance of
being served. A *level* is the best menu found for one cap, and a *ladder* lists the levels from the
tightest cap to the loosest. Values are per impression: the value per click times the segment's
click effect. In formulas, p_t is the probability of segment t and v_t the value of it.

Read `problem`, then `fitting`, which calls `solving` for candidate menus and `ladder` to score
them.
"""

from ibpa_assets.pricing.curve import RevenueCurve
from ibpa_assets.pricing.fitting import CurveTask, curve_tasks, fit_curve, fit_curves
from ibpa_assets.pricing.settings import CurveSettings

__all__ = ["CurveSettings", "CurveTask", "RevenueCurve", "curve_tasks", "fit_curve", "fit_curves"]
