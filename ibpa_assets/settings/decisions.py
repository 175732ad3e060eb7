"""Learning from the auction server's decision logs."""

from __future__ import annotations

from pydantic import Field

from ibpa_assets.settings.section import Location, Section


class DecisionSettings(Section):
    decisions: Location | None = Field(
        None,
        description="A folder of the server's decision logs, read with or without bids.",
        examples=["decisions"],
    )
