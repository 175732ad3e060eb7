"""How far to trust an estimate: bootstrap intervals, a back-test and sensitivity to assumptions."""

from ibpa_assets.evidence.backtesting import Backtest, backtest
from ibpa_assets.evidence.case import Case
from ibpa_assets.evidence.resampling import Bootstrap, bootstrap
from ibpa_assets.evidence.scenarios import Sensitivity, sensitivity

__all__ = ["Backtest", "Bootstrap", "Case", "Sensitivity", "backtest", "bootstrap", "sensitivity"]
