"""The folder that holds one project's state, and the lock on it."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ibpa_assets.core.text import read_toml
from ibpa_assets.errors import InputError


def find_config(config: str | PathLike[str] | None = None) -> Path | None:
    """The settings file in force: the one named, else IBPA_CONFIG, else ./ibpa.toml if present."""
    if named := config or os.environ.get("IBPA_CONFIG"):
        return Path(named)
    return Path("ibpa.toml") if Path("ibpa.toml").is_file() else None


@dataclass(frozen=True)
class Home:
    """Every path in a home. Nothing is created until something is written."""

    root: Path

    def __post_init__(self) -> None:
        object.__setattr__(self, "root", Path(os.path.abspath(os.path.expanduser(self.root))))

    @classmethod
    def find(
        cls, home: str | PathLike[str] | None = None, config: str | PathLike[str] | None = None
    ) -> Home:
        """The home named, else IBPA_HOME, else that of the settings file, else ./ibpa-home."""
        if named := home or os.environ.get("IBPA_HOME"):
            return cls(Path(named))
        if path := find_config(config):
            file = read_toml(path)
            for key in (key for key in file.data if key.lower() == "home"):
                if not isinstance(written := file.data[key], str) or not written.strip():
                    raise file.error([key], "home is not a path", "Name a folder, in quotes.")
                return cls(path.parent / os.path.expanduser(written.strip()))
        return cls(Path("ibpa-home"))

    @property
    def warehouse(self) -> Path:
        """The working database, which only the pipeline opens."""
        return self.root / "warehouse.duckdb"

    @property
    def staged(self) -> Path:
        """Input files already read, so that the next run need not read them again."""
        return self.root / "staged"

    @property
    def releases(self) -> Path:
        """One folder for each set of published results."""
        return self.root / "releases"

    @property
    def published(self) -> Path:
        """A link to the newest release."""
        return self.root / "published"

    @property
    def results(self) -> Path:
        return self.root / "results.duckdb"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    @property
    def plan(self) -> Path:
        return self.root / "plan.ibpa"

    @property
    def candidate(self) -> Path:
        """The last run's plan, whether or not it was put in force."""
        return self.root / "candidate.ibpa"

    @property
    def today(self) -> Path:
        """Today's auction, as a plan."""
        return self.root / "today.ibpa"

    @property
    def market(self) -> Path:
        """The newest estimate, or after a rollback that of the plan in force."""
        return self.root / "market.npz"

    @property
    def auctions(self) -> Path:
        """The sample of logged auctions that plans are rehearsed on."""
        return self.root / "auctions.npz"

    @property
    def inbox(self) -> Path:
        return self.root / "inbox"

    @property
    def dagster(self) -> Path:
        return self.root / "dagster"

    @property
    def mlflow(self) -> Path:
        return self.root / "mlflow"

    @property
    def mlflow_port(self) -> Path:
        """The port on which `ibpa ui` last served MLflow, for the links of later runs."""
        return self.mlflow / "port"

    @property
    def work(self) -> Path:
        """What assets keep for each other that is not a table."""
        return self.root / "work"

    @property
    def scenarios(self) -> Path:
        """One folder for each named scenario, laid out as a home is."""
        return self.root / "scenarios"

    def create(self) -> Home:
        try:
            self.root.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            cause = f"the home cannot be created ({error.strerror})"
            raise InputError(cause, "Give --home a folder you can write to.", self.root) from None
        return self

    @contextmanager
    def lock(
        self,
        name: str = "warehouse",
        *,
        timeout: float | None = None,
        on_wait: Callable[[], None] | None = None,
    ) -> Iterator[None]:
        """Hold a named lock, waiting for it if need be. A thread may take it again while it has it.

        The system frees the lock when its process ends, however that happens.
        """
        from filelock import Timeout

        lock = _file_lock(self.create().root / "locks" / f"{name}.lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            (on_wait or self._say_waiting)()
            try:
                lock.acquire(timeout=-1 if timeout is None else timeout)
            except Timeout:
                remedy = "Wait for it to finish, or use another --home."
                raise InputError("another run is using this home", remedy, self.root) from None
        try:
            yield
        finally:
            lock.release()

    def _say_waiting(self) -> None:
        print(f"Waiting for another run in {self.root} ...", file=sys.stderr, flush=True)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder on the home's disk that is removed afterwards, or by the next run if killed."""
        from filelock import FileLock

        parent = self.create().root / "scratch"
        parent.mkdir(exist_ok=True)
        # Without this lock, a sweep could remove a new folder before its maker has claimed it.
        with self.lock("scratch", on_wait=lambda: None):
            _sweep(parent)
            folder = Path(tempfile.mkdtemp(dir=parent))
            claim = FileLock(folder / "in-use", thread_local=False)
            claim.acquire()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            claim.release()


def _file_lock(path: Path) -> Any:
    from filelock import FileLock

    path.parent.mkdir(exist_ok=True)
    return FileLock(path.resolve(), is_singleton=True)


def _sweep(parent: Path) -> None:
    """Remove the scratch folders of processes that are gone."""
    from filelock import FileLock, Timeout

    for folder in parent.iterdir():
        try:
            with FileLock(folder / "in-use", timeout=0):
                shutil.rmtree(folder, ignore_errors=True)
        except (Timeout, OSError):
            continue
