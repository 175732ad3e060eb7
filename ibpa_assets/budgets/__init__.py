"""Budgets and return targets: pacing equilibria, and what each mechanism earns in them."""

from ibpa_assets.budgets.equilibrium import pace
from ibpa_assets.budgets.outcomes import budget_outcomes
from ibpa_assets.budgets.result import BudgetOutcomes

__all__ = ["BudgetOutcomes", "budget_outcomes", "pace"]
