"""Advertisers' budgets and return targets."""

from __future__ import annotations

from pydantic import Field

from ibpa_assets.settings.section import Location, Section


class BudgetSettings(Section):
    budgets: Location | None = Field(
        None,
        description="A table of advertisers' budgets, and optionally their target_roas.",
        examples=["budgets.csv"],
    )
    sampled_share: float = Field(
        1.0,
        gt=0,
        le=1,
        description="The share of all auctions that the bid logs hold. Money a day is scaled up by"
        " it, both to compare with budgets and to state the gain. Decision logs count as whole.",
    )
    log_days: float | None = Field(
        None,
        gt=0,
        description="How many days the bid logs cover, or without any the decision logs. Unset,"
        " their dates tell, and undated logs give no money a day and cannot take budgets.",
        examples=[30],
    )
