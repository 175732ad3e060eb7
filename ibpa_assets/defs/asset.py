"""A recipe as a Dagster asset, with its schema, previews, plot and checks."""

from __future__ import annotations

from typing import Any

import dagster as dg

from ibpa_assets.defs.making import Made, make
from ibpa_assets.defs.metadata import (
    describe_facts,
    describe_plot,
    describe_schema,
    describe_tables,
)
from ibpa_assets.defs.recipe import Making, Recipe
from ibpa_assets.tracking.code import code_version


def asset_of(recipe: Recipe) -> dg.AssetsDefinition:
    def materialize(context):  # type: ignore[no-untyped-def]  # Dagster rejects postponed hints
        making = Making(context.resources.pipeline, context)
        made = make(recipe, making)
        # As part of the result, it would be stored a second time, with the step's output.
        context.add_asset_metadata(_metadata(recipe, making, made))
        return dg.MaterializeResult(
            check_results=[_check_result(making, spec) for spec in recipe.checks],
            data_version=dg.DataVersion(made.data_version) if made.data_version else None,
        )

    return dg.asset(
        name=recipe.name,
        description=recipe.description,
        group_name=recipe.group,
        deps=[*recipe.deps, *recipe.follows],
        check_specs=recipe.checks,
        metadata=describe_schema(recipe.tables),
        kinds={"duckdb"},
        code_version=code_version(),
        required_resource_keys={"pipeline"},
        # Optional steps wait for the rest, so that the headline comes first.
        op_tags={"dagster/priority": -1 if recipe.step and recipe.step.optional else 0},
        **recipe.dagster,
    )(materialize)


def _metadata(recipe: Recipe, making: Making, made: Made) -> dict[str, Any]:
    con, facts = making.store.con, making.findings.facts | {"seconds": made.seconds}
    if making.skipped:
        facts["skipped"] = " ".join(making.findings.notes) or "This run has no data for it."
    with making.pipeline.plain_errors():
        is_wanted = not (making.skipped or making.pipeline.settings.decision_only)
        has_plot = made.data_version and is_wanted
        metadata = describe_plot(con, recipe.name) if has_plot else {}
        return metadata | describe_facts(facts) | describe_tables(con, made.tables)


def _check_result(making: Making, spec: dg.AssetCheckSpec) -> dg.AssetCheckResult:
    # Dagster wants a verdict for every check. The table check_results gets none.
    unevaluated = True, "Not evaluated, because the asset was skipped."
    passed, message = making.findings.verdicts.get(spec.name, unevaluated)
    return dg.AssetCheckResult(
        check_name=spec.name,
        passed=passed,
        severity=dg.AssetCheckSeverity.ERROR if spec.blocking else dg.AssetCheckSeverity.WARN,
        metadata={"finding": dg.MetadataValue.text(message)},
    )
