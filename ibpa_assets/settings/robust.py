"""How wrong the estimates may be, which the robust plan allows for."""

from __future__ import annotations

from pydantic import Field

from ibpa_assets.settings.section import Section


class RobustSettings(Section):
    doubt: float = Field(
        1.0,
        ge=0,
        le=3,
        description="Widens (above 1) or narrows the errors that the robust plan allows for.",
    )
