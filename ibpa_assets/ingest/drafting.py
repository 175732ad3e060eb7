"""Drafting settings from a first look at the user's files."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.checking import check_logs
from ibpa_assets.ingest.discovery import find_files
from ibpa_assets.ingest.inspection import sort_files, suggest_segmentation
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse.sql import path_text

# Larger logs are judged by their first rows only, so that drafting stays quick.
_TRIAL_BYTES = 100 << 20


@dataclass(frozen=True)
class Draft:
    """Settings to write, remarks on them by key, and what would still stop a run."""

    values: dict[str, Any]
    remarks: dict[str, str]
    problem: str | None
    warnings: list[str]


def draft_settings(locations: Sequence[Path], given: Settings, folder: Path) -> Draft:
    """Settings for a file in `folder`. The keys set in `given` stand."""
    kinds = _sorted(locations, given)
    if not kinds["bids"]:
        remedy = "Give a file with one row for each bid, and columns auction_id and bid."
        raise InputError("there is no file of bids here", remedy, locations[0])
    values = given.model_dump(include=given.model_fields_set - {"home"})
    remarks = {}
    if not given.segment_by:
        found = suggest_segmentation(max(kinds["bids"], key=os.path.getsize), given)
        listed = ", ".join(f"{name} ({size:,})" for name, size in found.candidates.items())
        if found.suggested:
            values["segment_by"] = tuple(found.suggested)
            remarks["segment_by"] = (
                "This choice is a guess. The columns that are constant within an auction, with"
                f" their numbers of values, are: {listed}."
            )
    named = {kind: _shortest(locations, files) for kind, files in kinds.items() if files}
    problem, warnings = None, []
    if sum(os.path.getsize(file) for files in kinds.values() for file in files) < _TRIAL_BYTES:
        try:
            trial = check_logs(given.model_copy(update=values | named))
            warnings = trial.summary.warnings
            read = (f"{ours} from {theirs!r}" for ours, theirs in trial.files[0]["columns"].items())
            remarks["columns"] = f"Your bids are read as: {', '.join(read)}."
        except InputError as error:
            problem = str(error)
            remarks[""] = f"To settle before running: {problem}"
    values |= {kind: [_relative(path, folder) for path in paths] for kind, paths in named.items()}
    return Draft(values, remarks, problem, warnings)


def _sorted(locations: Sequence[Path], given: Settings) -> dict[str, list[Path]]:
    """There is no settings file yet, so a remedy that names a key must name its flag too."""
    try:
        return sort_files(locations, given)
    except InputError as error:
        keys = [key for key in ("encoding", "sheet") if f"{key} = " in error.remedy]
        flags = "".join(f" `ibpa init` takes it as --{key}." for key in keys)
        raise InputError(error.cause, error.remedy + flags, error.file, error.line) from None


def _shortest(locations: Sequence[Path], files: list[Path]) -> tuple[Path, ...]:
    """Keep a folder or glob that holds one kind only, so that tomorrow's files are found too."""
    wanted, named = set(files), []
    for location in locations:
        inside = find_files([location])[0]
        mine = [path for path in inside if path in wanted]
        named += [location] if inside and mine == inside else mine
    return tuple(dict.fromkeys(named))


def _relative(path: Path, folder: Path) -> str:
    """Files near the settings move with them, and others stay where they are."""
    relative = Path(os.path.relpath(path, folder))
    return path_text(path if relative.parts[:2] == ("..", "..") else relative)
