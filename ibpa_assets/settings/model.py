"""Every key of ibpa.toml, gathered from the groups that define them."""

from __future__ import annotations

from ibpa_assets.settings.budgets import BudgetSettings
from ibpa_assets.settings.decisions import DecisionSettings
from ibpa_assets.settings.estimation import EstimationSettings
from ibpa_assets.settings.logs import HomeSettings, LogSettings
from ibpa_assets.settings.monitoring import MonitoringSettings
from ibpa_assets.settings.pipeline import PipelineSettings
from ibpa_assets.settings.robust import RobustSettings

# Keys that say where, when and how much to work, and change no number.
OPERATIONAL = frozenset(
    {
        "alert_command",
        "decision_only",
        "fresh_hours",
        "home",
        "memory_limit",
        "partitions_from",
        "schedule",
        "scheduler",
        "settle_seconds",
        "workers",
    }
)


class Settings(
    MonitoringSettings,
    DecisionSettings,
    BudgetSettings,
    RobustSettings,
    PipelineSettings,
    EstimationSettings,
    LogSettings,
    HomeSettings,
):
    """The settings of a run. The file is flat: each group's keys stand at the top level."""
