"""Drafting settings from a first look at the user's files."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.checking import check_logs
from ibpa_assets.ingest.cleaning.cautions import pricing_warnings
from ibpa_assets.ingest.discovery import find_files
from ibpa_assets.ingest.inspection import only_budgets, read_head, sort_files, suggest_segmentation
from ibpa_assets.ingest.reading.headers import renames
from ibpa_assets.ingest.reading.kinds import BIDS
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.profiling import Profile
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
    platform: str | None = None


def draft_settings(locations: Sequence[Path], given: Settings, folder: Path) -> Draft:
    """Settings for a file in `folder`. The keys set in `given` stand."""
    kinds = _sorted(locations, given)
    if not kinds["bids"]:
        remedy = "Give a file with one row for each bid, and columns auction_id and bid."
        raise InputError("there is no file of bids here", remedy, locations[0])
    values = given.model_dump(include=given.model_fields_set - {"home"})
    remarks = {}
    largest = max(kinds["bids"], key=os.path.getsize)
    if not given.segment_by:
        segmentation = suggest_segmentation(largest, given)
        listed = ", ".join(f"{name} ({size:,})" for name, size in segmentation.candidates.items())
        if segmentation.suggested:
            values["segment_by"] = tuple(segmentation.suggested)
            remarks["segment_by"] = (
                "This choice is a guess. The columns that are constant within an auction, with"
                f" their numbers of values, are: {listed}."
            )
    named = {kind: _shortest(locations, kinds, kind) for kind in ("bids", "clicks") if kinds[kind]}
    budgets = given.budgets or only_budgets(kinds)
    problem, warnings, platform = None, [], None
    try:
        layout, profile = read_head(largest, given.model_copy(update=values), BIDS)
        read = (f"{ours} from {theirs!r}" for ours, theirs in profile.columns.items())
        remarks["columns"] = f"Your bids are read as: {', '.join(read)}."
        if layout.platform:
            platform = layout.platform.title
            remarks[""] = f"These bids are an export of {platform}. {layout.platform.caveat}"
            values |= _platform_settings(layout, profile, given)
        drafted = given.model_copy(update=values | named | {"budgets": budgets})
        if sum(os.path.getsize(file) for files in kinds.values() for file in files) < _TRIAL_BYTES:
            warnings = check_logs(drafted).summary.warnings
        else:
            warnings = [f"{path_text(largest)}: {warning}" for warning in profile.warnings]
            warnings += pricing_warnings([profile], drafted)
    except InputError as error:
        problem = str(error)
        remarks[""] = f"{remarks.get('', '')} To settle before running: {problem}".strip()
    values |= {kind: [_relative(path, folder) for path in paths] for kind, paths in named.items()}
    values |= {"budgets": _relative(budgets, folder)} if budgets else {}
    return Draft(values, remarks, problem, warnings, platform)


def _platform_settings(layout: Layout, profile: Profile, given: Settings) -> dict[str, Any]:
    """What a platform's description settles, written out for the user to see and to change."""
    assert layout.platform is not None
    theirs = renames(given, BIDS)
    described = (c for c in layout.platform.columns if c in layout.parts and c not in theirs)
    columns = {f"bids.{column}": profile.columns[column] for column in described}
    settings: dict[str, Any] = {"columns": columns | given.columns}
    if len(profile.pricing) == 1 and given.pricing is None:
        settings["pricing"] = profile.pricing[0]
    return settings


def _sorted(locations: Sequence[Path], given: Settings) -> dict[str, list[Path]]:
    """There is no settings file yet, so a remedy that names a key must name its flag too."""
    try:
        return sort_files(locations, given)
    except InputError as error:
        keys = [key for key in ("encoding", "sheet") if f"{key} = " in error.remedy]
        flags = "".join(f" `ibpa init` takes it as --{key}." for key in keys)
        raise InputError(error.cause, error.remedy + flags, error.file, error.line) from None


def _shortest(
    locations: Sequence[Path], kinds: Mapping[str, list[Path]], kind: str
) -> tuple[Path, ...]:
    """Keep a folder or glob that holds one kind only, so that tomorrow's files are found too."""
    wanted, named = set(kinds[kind]), []
    filled = {path for files in kinds.values() for path in files}
    for location in locations:
        inside = [path for path in find_files([location])[0] if path in filled]
        mine = [path for path in inside if path in wanted]
        named += [location] if inside and mine == inside else mine
    return tuple(dict.fromkeys(named))


def _relative(path: Path, folder: Path) -> str:
    """Files near the settings move with them, and others stay where they are."""
    relative = Path(os.path.relpath(path, folder))
    return path_text(path if relative.parts[:2] == ("..", "..") else relative)
