"""`Step`: what the function behind an asset is given."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, cast

import dagster as dg

from ibpa_assets.counterfactual import Study
from ibpa_assets.defs.inputs import Inputs, WatchedSettings
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.market import Market
from ibpa_assets.settings import Settings
from ibpa_assets.settings.study import as_simulated, study_of
from ibpa_assets.spare_time import Task
from ibpa_assets.warehouse import Home, fetch_rows, run_sql, write_table
from ibpa_assets.warehouse.sql import table_names


class Step:
    """One asset's view of the run, and what it has to report.

    A scenario reuses the asset's result unless a key that it read from `settings` has changed, or
    the data of an asset upstream. `scenario` is the scenario's name, or None in the main run.
    """

    def __init__(
        self,
        name: str,
        pipeline: Pipeline,
        context: dg.AssetExecutionContext | dg.OpExecutionContext,
    ) -> None:
        self.name, self.pipeline, self.context = name, pipeline, context
        self.inputs = Inputs(pipeline.settings)
        self.settings = cast(Settings, WatchedSettings(self.inputs))
        self.con, self.run_id = pipeline.con, pipeline.run_id
        self.facts: dict[str, Any] = {}
        self.verdicts: dict[str, tuple[bool, str]] = {}
        self.skipped = False

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def home(self) -> Home:
        """The main home, in a scenario too. An asset that looks at it is never reused."""
        self.inputs.outside = True
        return self.pipeline.home

    @property
    def scenario(self) -> str | None:
        self.inputs.outside = True
        return self.pipeline.scenario

    @property
    def has_bids(self) -> bool:
        """False in a run on decision logs alone."""
        return "bids" in table_names(self.con)

    def run_tasks(self, tasks: Sequence[Task], label: str = "") -> Iterator[Any]:
        """The run's `RunTasks`. Tasks that had a head start stand in for their equals here."""
        early = self.pipeline.early_tasks.pop(self.name, None)
        return self.pipeline.run_tasks(early or tasks, label)

    def write(self, table: str, data: Any) -> None:
        """Replace a table with rows, columns, a DataFrame or an Arrow table."""
        write_table(self.con, table, data)

    def sql(self, file: str, **params: Any) -> None:
        """Run a file under sql/."""
        run_sql(self.con, file, params)

    def rows(self, query: str, params: Any = None) -> list[dict[str, Any]]:
        return fetch_rows(self.con, query, params)

    def show(self, **facts: Any) -> None:
        """Numbers and short texts for the asset's page in Dagster."""
        self.facts.update(facts)

    def check(self, name: str, passed: Any, message: str) -> None:
        """Give the verdict of a declared check, with a sentence that says what was found."""
        self.verdicts[name] = bool(passed), message

    def note(self, message: str) -> None:
        """A sentence about how the result was made, for the report."""
        self.con.execute("INSERT INTO run_notes VALUES (?, 'note', ?)", [self.name, message])

    def warn(self, message: str) -> None:
        """A reason to doubt the result, for the report and standard error."""
        self.con.execute("INSERT INTO run_notes VALUES (?, 'warning', ?)", [self.name, message])
        self.context.log.warning(message)

    def effort(self, study: Study, repeats: int = 1) -> None:
        """Record how finely this step fitted and simulated, so that the report can say so."""
        used, main = (
            (s.curves.levels, s.curves.draws, s.auctions) for s in (study, study_of(self.settings))
        )
        coarse = any(ours < theirs for ours, theirs in zip(used, main, strict=True))
        self.con.execute(
            "INSERT INTO step_effort VALUES (?, ?, ?, ?, ?, ?)", [self.name, *used, repeats, coarse]
        )

    def skip(self, reason: str) -> None:
        """Say that the asset does not apply. Return afterwards: its tables are then dropped."""
        self.skipped = True
        self.note(reason)
        self.show(skipped=reason)

    def preliminary(self, message: str) -> None:
        """Tell the user a headline at once, while later steps may still qualify it."""
        self.pipeline.say(f"Preliminary: {message}")
        self.context.log.info(f"Preliminary: {message}")

    @property
    def tracking_tags(self) -> dict[str, Any]:
        """What ties a run in MLflow to this run, its logs and its settings."""
        return self.pipeline.tracking_tags

    def save_market(self, market: Market) -> None:
        market.save(self.pipeline.work_file("market.npz"))

    @property
    def estimated_market(self) -> Market:
        """The market as the logs show it, for assets downstream of `market`."""
        path = self.pipeline.work_file("market.npz")
        if not path.exists():
            raise dg.Failure("The market's file is lost. Materialize market again.")
        return _load_market(path, hashlib.sha256(path.read_bytes()).digest())

    @cached_property
    def market(self) -> Market:
        """The market to design for and simulate."""
        return as_simulated(self.estimated_market, self.settings)


@lru_cache(maxsize=1)
def _load_market(path: Path, digest: bytes) -> Market:
    """Assets share one object while the file's `digest` is the same, and so its derived arrays."""
    return Market.load(path)
