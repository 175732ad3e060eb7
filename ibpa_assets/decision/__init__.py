"""The one step that a run's results support, from its tables."""

from ibpa_assets.decision.evidence import Action, Evidence
from ibpa_assets.decision.recommendation import Recommendation, recommend

__all__ = ["Action", "Evidence", "Recommendation", "recommend"]
