"""`Recipe`: what an asset declares, and `Making`: what its function is given."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dagster as dg

from ibpa_assets.analysis.step import Result, Step
from ibpa_assets.core.findings import Findings
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.errors import InputError
from ibpa_assets.warehouse.results import assets_behind, read
from ibpa_assets.warehouse.store import Table, Writer


class Making:
    """One asset in one run. Its function fills in `findings`, and sets `skipped` if it is."""

    def __init__(
        self, pipeline: Pipeline, context: dg.AssetExecutionContext | dg.OpExecutionContext
    ) -> None:
        self.pipeline, self.context, self.store = pipeline, context, pipeline.store
        self.findings, self.skipped = Findings(), False

    def call(self, step: Step[Result], **given: Any) -> Result | None:
        """Run a step on the stored results that it takes, and on any that are `given` by name."""
        settings, results = self.pipeline.settings, dict(given)
        if not step.is_left_out(settings):
            stored = {name: each for name, each in step.inputs.items() if name not in given}
            results |= {name: self.read(each.kind) for name, each in stored.items()}
        found = step.run(results, settings, self.pipeline.run_tasks)
        self.findings, self.skipped = found.findings, found.result is None
        return found.result

    def read(self, kind: type[Result]) -> Result:
        try:
            return read(kind, self.store)
        except (InputError, FileNotFoundError) as error:
            assets = ", ".join(dict.fromkeys(assets_behind(kind)))
            lost = f"A stored result cannot be read ({error}). Materialize {assets} again."
            raise dg.Failure(lost) from error


@dataclass(frozen=True)
class Recipe:
    """An asset.

    Attributes:
        tables: Those that it writes, the main one first. A bare name is a table of the loader's,
            whose columns are declared under sql/.
        files: The work files and folders that it writes.
        follows: Upstream assets that it can do without.
        step: The one that it calls, whose checks are the asset's.
        reusable: Whether its result depends on nothing but its `deps` and the step's options.
        incremental: Whether it finds its tables and files as it left them.
        dagster: Further arguments of `dagster.asset`.
    """

    name: str
    description: str
    group: str
    function: Callable[[Making], None]
    deps: Sequence[str] = ()
    tables: Sequence[Table | str] = ()
    files: Sequence[str] = ()
    follows: Sequence[str] = ()
    step: Step[Any] | None = None
    reusable: bool = False
    incremental: bool = False
    dagster: Mapping[str, Any] = field(default_factory=dict)

    @property
    def table_names(self) -> list[str]:
        return [table if isinstance(table, str) else table.name for table in self.tables]

    @property
    def checks(self) -> list[dg.AssetCheckSpec]:
        """A failed blocking check stops the run. Any other failure goes to the report."""
        kinds = ((True, self.step.checks), (False, self.step.warnings)) if self.step else ()
        return [
            dg.AssetCheckSpec(check, asset=self.name, description=text, blocking=blocking)
            for blocking, declared in kinds
            for check, text in declared.items()
        ]


def recipe(group: str, function: Callable[[Making], None], **declared: Any) -> Recipe:
    """An asset that calls no step, named after a function and described by its docstring."""
    return Recipe(function.__name__, inspect.getdoc(function) or "", group, function, **declared)


def step_recipe(
    group: str,
    step: Step[Any],
    writer: Writer,
    function: Callable[[Making], None] | None = None,
    *,
    given: Collection[str] = (),
    also: Sequence[str] = (),
    reusable: bool = True,
) -> Recipe:
    """The asset that calls a step and stores its result. It depends on what the step takes.

    Args:
        function: Does both, if there is more to it than that.
        given: The step's parameters that this function supplies itself.
        also: Further assets whose tables the writer or that function reads.
    """

    def call_and_store(making: Making) -> None:
        if (result := making.call(step)) is not None:
            writer.write(making.store, result)

    kinds = [each.kind for name, each in step.inputs.items() if name not in given]
    deps = dict.fromkeys([*(asset for kind in kinds for asset in assets_behind(kind)), *also])
    return Recipe(
        step.name,
        inspect.getdoc(step.function) or "",
        group,
        function or call_and_store,
        deps=tuple(deps),
        tables=writer.tables,
        files=writer.files,
        step=step,
        reusable=reusable,
    )
