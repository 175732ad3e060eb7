"""The study that a run's settings describe."""

from ibpa_assets.settings.study import as_simulated, coarse_study_of, study_of

__all__ = ["as_simulated", "coarse_study_of", "study_of"]
