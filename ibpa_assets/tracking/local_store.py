"""The SQLite store that MLflow gets in a home when no server is named."""

from __future__ import annotations

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path

from ibpa_assets.errors import InputError
from ibpa_assets.tracking.outages import PATIENCE_SECONDS
from ibpa_assets.warehouse import Home


def database_of(home: Home) -> Path:
    return home.mlflow / "mlflow.db"


def artifact_root(home: Home) -> str:
    return (home.mlflow / "artifacts").as_uri()


def local_store(home: Home) -> str:
    """The store's address. It is created if need be."""
    database = database_of(home)
    with home.lock("mlflow", on_wait=lambda: None):
        if not database.exists():
            _create_database(home, database)
        _follow_moved_home(database, artifact_root(home))
    return _sqlite_uri(database)


def _sqlite_uri(path: Path) -> str:
    return "sqlite:///" + str(path).replace("%", "%25").replace("?", "%3F")


def _create_database(home: Home, database: Path) -> None:
    """Build it elsewhere: MLflow's migrations leave it unusable if they are cut short.

    They also take seconds, so the empty database is kept in the user's cache for the next home.
    """
    from mlflow import MlflowClient

    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "ibpa")
    template = cache / f"empty-mlflow-{version('mlflow')}.db"
    with home.scratch() as scratch:
        draft = scratch / "mlflow.db"
        if not _copy_if_whole(template, draft):
            MlflowClient(_sqlite_uri(draft)).search_experiments(max_results=1)
            with suppress(OSError):
                cache.mkdir(parents=True, exist_ok=True)
                os.replace(shutil.copyfile(draft, cache / f"{scratch.name}.part"), template)
        database.parent.mkdir(exist_ok=True)
        Path(f"{database}-journal").unlink(missing_ok=True)
        os.replace(draft, database)


def _copy_if_whole(template: Path, draft: Path) -> bool:
    with (
        suppress(OSError, sqlite3.Error),
        closing(sqlite3.connect(shutil.copyfile(template, draft))) as con,
    ):
        migrated = con.execute("SELECT * FROM alembic_version").fetchall()
        if migrated and con.execute("PRAGMA quick_check").fetchall() == [("ok",)]:
            return True
    draft.unlink(missing_ok=True)
    return False


def _follow_moved_home(database: Path, root: str) -> None:
    """MLflow stores absolute paths, so a copied home would write into the original.

    Its client cannot change them. pyproject.toml bounds MLflow's version for the sake of these
    two columns.
    """
    note = database.with_name("artifact-root")
    before = note.read_text() if note.exists() else ""
    if before == root:
        return
    if before:
        try:
            with closing(sqlite3.connect(database, timeout=PATIENCE_SECONDS)) as con, con:
                con.execute(
                    "UPDATE experiments SET artifact_location = replace(artifact_location, ?, ?)",
                    [before, root],
                )
                con.execute(
                    "UPDATE runs SET artifact_uri = replace(artifact_uri, ?, ?)", [before, root]
                )
        except sqlite3.Error as error:
            cause = f"MLflow's database cannot be told that the home has moved ({error})"
            remedy = "Close any program that has it open, or restore it from a backup."
            raise InputError(cause, remedy, database) from error
    note.write_text(root)
