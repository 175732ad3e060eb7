"""Advertisers' budgets and return targets."""

from __future__ import annotations

from pydantic import Field

from ibpa_assets.settings.section import Location, Section


class BudgetSettings(Section):
    budgets: Location | None = Field(
        None,
        description="A table of advertiser, daily_budget and optionally target_roas.",
        examples=["budgets.csv"],
    )
