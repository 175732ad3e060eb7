"""Being told when an unattended run goes wrong."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ibpa_assets.settings.section import Section


def _program(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class MonitoringSettings(Section):
    alert_command: Annotated[tuple[str, ...], BeforeValidator(_program)] = Field(
        (),
        description="A program and its arguments, run when a run fails, served revenue falls, or a"
        " plan is put in force, refused or waits for approval. It gets one JSON object on standard"
        " input.",
        examples=[["/usr/local/bin/notify", "ads-team"]],
        # It may hold a secret address, so it is never recorded with the results.
        exclude=True,
    )
    fresh_hours: float | None = Field(
        None,
        gt=0,
        le=24 * 366,
        description="Dagster marks the published results as late at this age. Unset, 26 hours"
        " where runs are scheduled, and otherwise never.",
        examples=[26],
    )
