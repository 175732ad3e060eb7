"""Scenarios' folders. Each has its own warehouse, work files and releases, and nothing else."""

from __future__ import annotations

import os
import re
import shutil
from pathlib import Path

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.warehouse.home import Home

MAIN = "main"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


def scenario_home(home: Home, name: str) -> Home:
    """The folder of the scenario called `name`, whether or not it exists."""
    if name.lower() == MAIN:
        raise InputError(f"{name!r} stands for the main run", "Give the scenario another name.")
    if not _NAME.fullmatch(name):
        remedy = "Use up to 64 letters, digits, '-', '_' or '.', starting with a letter or digit."
        raise InputError(f"a scenario cannot be called {name[:80]!r}", remedy)
    return Home(home.scenarios / name)


def scenario_names(home: Home) -> list[str]:
    """Every scenario, including those whose first run has not finished."""
    folders = (folder for folder in home.scenarios.glob("*") if folder.is_dir())
    return sorted(folder.name for folder in folders if _NAME.fullmatch(folder.name))


def existing_scenario(home: Home, name: str) -> Home:
    scenario, names = scenario_home(home, name), scenario_names(home)
    if not scenario.root.is_dir():
        remedy = did_you_mean(name, names) if names else "`ibpa run --scenario NAME` makes one."
        raise InputError(f"there is no scenario {name!r}", remedy, home.root)
    return scenario


def start_from_main(home: Home, scenario: Home) -> None:
    """Copy in the main run's warehouse and work files, unless they are already its starting point.

    The caller holds the scenario's lock. This waits for a main run in progress.
    """
    origin = scenario.root / "started-from"
    with home.lock():
        stamp = repr([_stamp(path) for path in _database_files(home)])
        if origin.exists() and origin.read_text() == stamp:
            return
        origin.unlink(missing_ok=True)  # so that a copy which is cut short is made again
        for source, target in zip(_database_files(home), _database_files(scenario), strict=True):
            target.unlink(missing_ok=True)
            if source.exists():
                shutil.copyfile(source, target)
        shutil.rmtree(scenario.work, ignore_errors=True)
        if home.work.exists():
            shutil.copytree(home.work, scenario.work)
        origin.write_text(stamp)


def _database_files(home: Home) -> tuple[Path, Path]:
    return home.warehouse, Path(f"{home.warehouse}.wal")


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


def delete_scenario(home: Home, name: str) -> None:
    """Remove its folder in one step. Its runs stay in MLflow and in Dagster."""
    scenario = existing_scenario(home, name)
    with home.scratch() as scratch, scenario.lock(timeout=0, on_wait=lambda: None):
        os.rename(scenario.root, scratch / name)
