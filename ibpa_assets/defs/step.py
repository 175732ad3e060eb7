"""`table_asset`: a function that writes tables, as a Dagster asset with previews and checks."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import dagster as dg

from ibpa_assets.defs.metadata import describe_facts, describe_plot, describe_tables
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.market import Market
from ibpa_assets.settings.pipeline import OptionalStep
from ibpa_assets.tracking.code import code_version
from ibpa_assets.warehouse import fetch_rows, run_sql, write_table
from ibpa_assets.warehouse.sql import identifier, plain_failures, table_names

if TYPE_CHECKING:
    from ibpa_assets.counterfactual import Study

Made = TypeVar("Made")


class Step:
    """One asset's view of the run, and what it has to report."""

    def __init__(self, name: str, pipeline: Pipeline, context: dg.AssetExecutionContext) -> None:
        self.name, self.pipeline, self.context = name, pipeline, context
        self.settings, self.seed = pipeline.settings, pipeline.settings.seed
        self.home, self.con, self.run_tasks = pipeline.home, pipeline.con, pipeline.run_tasks
        self.run_id = context.run.run_id
        self.facts: dict[str, Any] = {}
        self.verdicts: dict[str, tuple[bool, str]] = {}
        self.skipped = False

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
        from ibpa_assets.defs.study import study_of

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

    def remember(self, name: str, make: Callable[[], Made]) -> Made:
        """What `make` returns, computed at most once in a run."""
        if name not in self.pipeline.memo:
            self.pipeline.memo[name] = make()
        return self.pipeline.memo[name]

    @property
    def tracking_tags(self) -> dict[str, Any]:
        """What ties a run in MLflow to this run, its logs and its settings."""
        (logs,) = self.rows("SELECT fingerprint, synthetic FROM log_summary")
        return {
            "dagster_run_id": self.run_id,
            "logs_fingerprint": logs["fingerprint"],
            "settings_fingerprint": self.pipeline.settings_fingerprint,
            "synthetic": logs["synthetic"],
        }

    def save_market(self, market: Market) -> None:
        market.save(self.pipeline.work_file("market.npz"))

    @property
    def estimated_market(self) -> Market:
        """The market as the logs show it, for assets downstream of `market`."""
        return self.remember(
            "estimated", lambda: Market.load(self.pipeline.work_file("market.npz"))
        )

    @property
    def market(self) -> Market:
        """The market to design for and simulate."""
        from ibpa_assets.defs.study import as_simulated

        return self.remember("market", lambda: as_simulated(self.estimated_market, self.settings))


def table_asset(
    group: str,
    *,
    deps: Sequence[str] = (),
    tables: Sequence[str] | None = None,
    checks: Mapping[str, str] | None = None,
    warnings: Mapping[str, str] | None = None,
    optional: OptionalStep | None = None,
    incremental: bool = False,
    follows: Sequence[str] = (),
    **options: Any,
) -> Callable[[Callable[[Step], None]], dg.AssetsDefinition]:
    """Make an asset named after a function and described by its docstring.

    `tables` are those it writes, the main one first; by default, one named like the asset.
    `checks` and `warnings` map the names of its checks to their descriptions. A failed check stops
    the run before anything is published, and a failed warning goes to the report. `optional` is
    the word that leaves the asset out when it is in the `skip` setting. An `incremental` asset
    finds its tables as it left them. `follows` names upstream assets that it can do without.
    """

    def decorate(function: Callable[[Step], None]) -> dg.AssetsDefinition:
        name = function.__name__
        written = [name] if tables is None else list(tables)
        specs = [
            dg.AssetCheckSpec(check, asset=name, description=text, blocking=blocking)
            for blocking, declared in ((True, checks), (False, warnings))
            for check, text in (declared or {}).items()
        ]

        def materialize(context):  # type: ignore[no-untyped-def]  # Dagster rejects postponed hints
            step = Step(name, context.resources.pipeline, context)
            _refuse_missing(step, deps)
            with plain_failures(step.home.root):
                step.sql("results/forget_step.sql", asset=name)
                _drop(step, [] if incremental else written)
                return _run(step, function, deps, written, specs, optional)

        return dg.asset(
            name=name,
            description=inspect.cleandoc(function.__doc__ or ""),
            group_name=group,
            deps=[*deps, *follows],
            check_specs=specs,
            kinds={"duckdb"},
            required_resource_keys={"pipeline"},
            **options,
        )(materialize)

    return decorate


def _refuse_missing(step: Step, deps: Sequence[str]) -> None:
    made = {row["asset"] for row in step.rows("SELECT asset FROM pipeline_steps")}
    if missing := [dep for dep in deps if dep not in made]:
        raise dg.Failure(f"{step.name} needs {', '.join(missing)}. Materialize that first.")


def _drop(step: Step, tables: Sequence[str]) -> None:
    for table in tables:
        step.con.execute(f"DROP TABLE IF EXISTS {identifier(table)}")


def _run(
    step: Step,
    function: Callable[[Step], None],
    deps: Sequence[str],
    tables: list[str],
    specs: list[dg.AssetCheckSpec],
    optional: str | None,
) -> dg.MaterializeResult:
    started = time.perf_counter()
    step.pipeline.announce(step.name)
    if optional in step.settings.skip:
        step.skip(f"Left out, because the setting skip includes {optional}.")
    else:
        function(step)
    if step.skipped:
        _drop(step, tables)
    existing = set(table_names(step.con))
    tables = [table for table in tables if table in existing]
    results = [_judge(step, spec) for spec in specs]
    metadata = describe_tables(step.con, tables) | describe_facts(step.facts)
    if all(result.passed for result, spec in zip(results, specs, strict=True) if spec.blocking):
        metadata |= {} if step.skipped else describe_plot(step.con, step.name)
        step.sql(
            "results/record_step.sql",
            asset=step.name,
            skipped=step.skipped,
            tables=tables,
            upstream=list(deps),
            run=step.run_id,
            settings=step.pipeline.settings_fingerprint,
            code=code_version(),
            seconds=time.perf_counter() - started,
        )
    return dg.MaterializeResult(metadata=metadata, check_results=results)


def _judge(step: Step, spec: dg.AssetCheckSpec) -> dg.AssetCheckResult:
    if step.skipped and spec.name not in step.verdicts:
        # Dagster wants a verdict for every check. The table, which promotion reads, gets none.
        passed, message = True, "Not evaluated, because the asset was skipped."
    else:
        passed, message = step.verdicts[spec.name]
        step.con.execute(
            "INSERT INTO check_results VALUES (?, ?, ?, ?, ?)",
            [step.name, spec.name, passed, "error" if spec.blocking else "warning", message],
        )
    return dg.AssetCheckResult(
        check_name=spec.name,
        passed=passed,
        severity=dg.AssetCheckSeverity.ERROR if spec.blocking else dg.AssetCheckSeverity.WARN,
        metadata={"finding": dg.MetadataValue.text(message)},
    )
