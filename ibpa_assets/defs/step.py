"""`table_asset`: a function that writes tables, as a Dagster asset with previews and checks."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dagster as dg

from ibpa_assets.defs.context import Step
from ibpa_assets.defs.making import HeadStart, Made, Recipe, make, start_early
from ibpa_assets.defs.metadata import describe_facts, describe_plot, describe_tables
from ibpa_assets.settings.pipeline import OptionalStep
from ibpa_assets.tracking.code import code_version

__all__ = ["RECIPES", "HeadStart", "Step", "table_asset"]

# By the asset's name. A scenario follows the recipes without materialising the assets.
RECIPES: dict[str, Recipe] = {}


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
    needs_bids: bool | None = None,
    head_start: HeadStart | None = None,
    **options: Any,
) -> Callable[[Callable[[Step], None]], dg.AssetsDefinition]:
    """Make an asset named after a function and described by its docstring.

    `tables` are those it writes, the main one first; by default, one named like the asset.
    `checks` and `warnings` map the names of its checks to their descriptions. A failed check stops
    the run before anything is published, and a failed warning goes to the report. `optional` is
    the word that leaves the asset out when it is in the `skip` setting. An `incremental` asset
    finds its tables as it left them. `follows` names upstream assets that it can do without.
    An asset that `needs_bids` is skipped in a run that has only decision logs. Unset, the assets
    of the group estimation do. A `head_start` lets idle workers begin the asset's tasks early.
    """

    def decorate(function: Callable[[Step], None]) -> dg.AssetsDefinition:
        """Record the recipe, which scenarios follow, and wrap it as an asset for main runs."""
        name = function.__name__
        recipe = RECIPES[name] = Recipe(
            function,
            deps=tuple(deps),
            follows=tuple(follows),
            tables=(name,) if tables is None else tuple(tables),
            checks=tuple(
                dg.AssetCheckSpec(check, asset=name, description=text, blocking=blocking)
                for blocking, declared in ((True, checks), (False, warnings))
                for check, text in (declared or {}).items()
            ),
            optional=optional,
            incremental=incremental,
            needs_bids=group == "estimation" if needs_bids is None else needs_bids,
            head_start=head_start,
        )

        def materialize(context):  # type: ignore[no-untyped-def]  # Dagster rejects postponed hints
            step = Step(name, context.resources.pipeline, context)
            made = make(step, recipe)
            if made.data_version:
                _start_followers(step)
            return _result(step, recipe, made)

        return dg.asset(
            name=name,
            description=inspect.cleandoc(function.__doc__ or ""),
            group_name=group,
            deps=[*deps, *follows],
            check_specs=recipe.checks,
            kinds={"duckdb"},
            code_version=code_version(),
            required_resource_keys={"pipeline"},
            # Optional steps wait for the rest, so that the headline comes first.
            op_tags={"dagster/priority": -1 if optional else 0},
            **options,
        )(materialize)

    return decorate


def _start_followers(step: Step) -> None:
    """Give their head starts to the assets of this run that were waiting for this one."""
    selected = {node.name for node in step.context.job_def.nodes}
    for name, recipe in RECIPES.items():
        if name in selected and recipe.head_start and recipe.head_start.after == step.name:
            start_early(Step(name, step.pipeline, step.context), recipe)


def _result(step: Step, recipe: Recipe, made: Made) -> dg.MaterializeResult:
    with step.pipeline.plain_errors():
        metadata = describe_tables(step.con, made.tables)
        metadata |= describe_facts(step.facts | {"seconds": made.seconds})
        if made.data_version and not step.skipped:
            metadata |= describe_plot(step.con, step.name)
    return dg.MaterializeResult(
        metadata=metadata,
        check_results=[_check_result(step, spec) for spec in recipe.checks],
        data_version=dg.DataVersion(made.data_version) if made.data_version else None,
    )


def _check_result(step: Step, spec: dg.AssetCheckSpec) -> dg.AssetCheckResult:
    # Dagster wants a verdict for every check. The table, which promotion reads, gets none.
    unevaluated = True, "Not evaluated, because the asset was skipped."
    passed, message = step.verdicts.get(spec.name, unevaluated)
    return dg.AssetCheckResult(
        check_name=spec.name,
        passed=passed,
        severity=dg.AssetCheckSeverity.ERROR if spec.blocking else dg.AssetCheckSeverity.WARN,
        metadata={"finding": dg.MetadataValue.text(message)},
    )
