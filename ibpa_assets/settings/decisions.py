"""Learning from the auction server's decision logs."""

from __future__ import annotations

from datetime import date

from pydantic import Field

from ibpa_assets.settings.logs import Day
from ibpa_assets.settings.section import Location, Section


class DecisionSettings(Section):
    decisions: Location | None = Field(
        None,
        description="A folder of the server's decision logs, read with or without bids.",
        examples=["decisions"],
    )
    decision_days: int = Field(
        28, ge=1, le=36_500, description="Use the decisions of this many days, up to the newest."
    )
    launch_day: Day | None = Field(
        None,
        description="The first day on which a plan served. Bids from then on, and decisions from"
        " before, are left out. Unset, the day of the first decision that this home has read.",
        examples=[date(2025, 8, 1)],
    )
    pilot: Location | None = Field(
        None,
        description="The file of `ibpa pilot design` that the servers follow. No run replaces the"
        " plan until it is stopped. Unset, the latest pilot in the decision logs is reported.",
        examples=["pilot.json"],
    )
    pilot_auto_stop: bool = Field(
        True, description="When the verdict is to stop, write that into the file of `pilot`."
    )
    launch_market: Location | None = Field(
        None,
        description="The market that the first plan was fitted to: a market file, or the"
        " `market.npz` of a release. Unset, the bids from before launch, or what this home kept.",
        examples=["market.toml"],
    )
