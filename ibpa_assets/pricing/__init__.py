"""One advertiser at a time: menus, the solvers that price them, and revenue curves."""

from ibpa_assets.pricing.curve import RevenueCurve
from ibpa_assets.pricing.fitting import CurveTask, curve_tasks, fit_curve, fit_curves
from ibpa_assets.pricing.settings import CurveSettings

__all__ = ["CurveSettings", "CurveTask", "RevenueCurve", "curve_tasks", "fit_curve", "fit_curves"]
