"""Write docs/reference/settings.md from the settings' own descriptions: run it with Python."""

from __future__ import annotations

from pathlib import Path

from pydantic.fields import FieldInfo

from ibpa_assets.settings.loading import choices_of
from ibpa_assets.settings.template import GROUPS, toml_value

PAGE = Path(__file__).parent / "reference" / "settings.md"
_INTRODUCTION = """\
# Settings

<!-- Written by docs/settings_reference.py. Change a key's description, and run it again. -->

Settings live in `ibpa.toml`. `ibpa init FILE...` writes one that lists every key with its meaning,
and `ibpa check` tries it without running.

```toml
bids = ["logs/bids-*.csv.gz"]
clicks = ["logs/clicks.xlsx"]
segment_by = ["device", "audience"]
window_days = 28
currency = "USD"
rates = { EUR = 1.09 }
columns = { bid = "Offer" }
```

- The file is `--config FILE`, else `IBPA_CONFIG`, else `./ibpa.toml` if there is one.
- A flag wins over the file. `--column` adds to the file's `columns`.
- Relative paths in the file start at its folder.
- Every key stands at the top level, above any `[columns]` or `[rates]` table.
- An unknown key or a bad value stops the run, with its line and the nearest known key.
- The same keys are arguments of `ibpa.estimate`, and fields of Dagster's launchpad.

[Input files](inputs.md) explains the keys for reading logs."""


def render() -> str:
    lines = [_INTRODUCTION]
    for title, group in GROUPS.items():
        lines += ["", f"## {title}", "", "| Key | Default | Meaning |", "|---|---|---|"]
        lines += [_row(key, field) for key, field in group.model_fields.items()]
    return "\n".join(lines) + "\n"


def _row(key: str, field: FieldInfo) -> str:
    unset, meaning = field.default in (None, (), {}), field.description or ""
    if len(choices := choices_of(field.annotation)) > 1:
        meaning += f" Choices: {', '.join(f'`{toml_value(choice)}`' for choice in choices)}."
    elif unset and field.examples:
        meaning += f" Example: `{toml_value(field.examples[0])}`."
    default = "Unset" if unset else f"`{toml_value(field.default)}`"
    return f"| `{key}` | {default} | " + meaning.replace("|", "\\|") + " |"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
