"""What every group of settings shares."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo


class Section(BaseModel):
    """A group of keys. Unknown keys are errors, and values never change once read."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _not_blank(value: Any) -> Any:
    if isinstance(value, str) and (not value.strip() or "\0" in value):
        raise ValueError("a path cannot be empty or hold a NUL character")
    return value.strip() if isinstance(value, str) else value


def _anchored(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", "")
    return Path(os.path.abspath(Path(folder, os.path.expanduser(path))))


# An absolute path. In a settings file, a relative one starts at that file's folder.
Location = Annotated[Path, BeforeValidator(_not_blank), AfterValidator(_anchored)]
