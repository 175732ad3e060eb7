"""Write docs/reference/settings.md from the settings' own descriptions: run it with Python."""

from __future__ import annotations

import re
from pathlib import Path

from pydantic.fields import FieldInfo

from ibpa_assets.interface.keys import NEEDING_A_HOME, OF_ANALYSIS
from ibpa_assets.settings.loading import choices_of
from ibpa_assets.settings.template import GROUPS, toml_value

PAGE = Path(__file__).parent / "reference" / "settings.md"
_INTRODUCTION = """\
# Settings

<!-- Written by docs/settings_reference.py. Change a key's description, and run it again. -->

This is an index. `ibpa init FILE...` writes an `ibpa.toml` that describes every key in full, with
an example.

- The file is `--config FILE`, else `IBPA_CONFIG`, else `./ibpa.toml`. Its paths are relative to it.
- Flags override it. `--set KEY=VALUE` reaches any key, and reads the value as TOML or else as text.
- Every key stands at the top level, above any `[columns]` or `[rates]` table.
- Dagster's launchpad has the same keys.
- The column "Python" says which function takes a key as an argument: only `ibpa.estimate`, or
  *both* it and `ibpa.analyse` of its result. Any other key takes effect only in a run."""


def render() -> str:
    lines = [_INTRODUCTION]
    for title, group in GROUPS.items():
        lines += [
            "",
            f"## {title}",
            "",
            "| Key | Default | Python | Meaning |",
            "|---|---|---|---|",
        ]
        lines += [_row(key, field) for key, field in group.model_fields.items()]
    return "\n".join(lines) + "\n"


def _row(key: str, field: FieldInfo) -> str:
    default = "" if field.default in (None, (), {}) else f"`{toml_value(field.default)}` "
    python = "" if key in NEEDING_A_HOME else "both " if key in OF_ANALYSIS else "`estimate` "
    meaning = re.split(r"(?<=[.:]) ", field.description or "")[0].rstrip(".:")
    is_table = field.default == {}  # whose choices would be those of its keys
    if len(choices := choices_of(field.annotation)) > 1 and not is_table:
        meaning += f". Choices: {', '.join(f'`{choice}`' for choice in choices)}"
    return f"| `{key}` | {default}| {python}| " + meaning.replace("|", "\\|") + " |"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
