"""The one action that the evidence supports, and whether its plan replaces the one in force."""

from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.options import Action
from ibpa_assets.decision.recommendation import Recommendation, recommend

__all__ = ["Action", "Evidence", "Recommendation", "recommend"]
