"""Writing an ibpa.toml that lists every setting with what it does."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

from ibpa_assets.settings.budgets import BudgetSettings
from ibpa_assets.settings.decisions import DecisionSettings
from ibpa_assets.settings.estimation import EstimationSettings
from ibpa_assets.settings.loading import choices_of
from ibpa_assets.settings.logs import HomeSettings, LogSettings
from ibpa_assets.settings.monitoring import MonitoringSettings
from ibpa_assets.settings.pipeline import PipelineSettings
from ibpa_assets.settings.robust import RobustSettings
from ibpa_assets.settings.section import Section

GROUPS: dict[str, type[Section]] = {
    "Logs": LogSettings,
    "Home": HomeSettings,
    "Estimation": EstimationSettings,
    "Mechanism, simulation and schedule": PipelineSettings,
    "Doubt": RobustSettings,
    "Budgets": BudgetSettings,
    "Decision logs": DecisionSettings,
    "Monitoring": MonitoringSettings,
}
_OPENING = (
    "Settings for ibpa. A key that is commented out shows its default, or an example where it has"
    " none. Paths start at this file's folder. `ibpa check` tries the settings without running."
)
_WIDTH = 98


def settings_text(values: Mapping[str, Any], remarks: Mapping[str, str]) -> str:
    """`values` are set, and all other keys are commented out. A remark stands above its key, and
    the one under "" at the top."""
    lines = [*_comment(_OPENING)]
    if "" in remarks:
        lines += ["#", *_comment(remarks[""])]
    for title, group in GROUPS.items():
        lines += ["", f"# --- {title} ".ljust(_WIDTH + 2, "-")]
        for key, field in group.model_fields.items():
            lines += ["", *_comment(field.description or "")]
            if len(choices := choices_of(field.annotation)) > 1:
                lines += _comment(f"Choices: {', '.join(map(toml_value, choices))}.")
            lines += _comment(remarks.get(key, ""))
            if key in values:
                lines.append(f"{key} = {toml_value(values[key])}")
            elif field.default in (None, (), {}):
                lines.append(f"# {key} = {toml_value((field.examples or [''])[0])}  # an example")
            else:
                lines.append(f"# {key} = {toml_value(field.default)}")
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float | date):
        return str(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, Mapping):
        pairs = (f"{_key(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)


def _comment(text: str) -> Iterator[str]:
    """Remarks quote users' headers, which must not be able to end the comment."""
    plain = "".join(sign if sign.isprintable() else " " for sign in text)
    for line in textwrap.wrap(plain, _WIDTH, break_on_hyphens=False):
        yield f"# {line}"
