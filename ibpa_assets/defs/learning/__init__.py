"""The assets that learn from decision logs, and that check the plan against them."""

from ibpa_assets.defs.learning.checks import decision_backtest, realised_revenue
from ibpa_assets.defs.learning.shading import lasting_shading

__all__ = ["decision_backtest", "lasting_shading", "realised_revenue"]
