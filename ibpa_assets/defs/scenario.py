"""The job that runs a named scenario.

It follows the assets' recipes in the scenario's own folder, and materialises none of them: their
history, checks and freshness in Dagster describe the main run alone.
"""

from collections.abc import Sequence
from graphlib import TopologicalSorter

import dagster as dg

from ibpa_assets.defs.making import make, reuse
from ibpa_assets.defs.metadata import describe_facts
from ibpa_assets.defs.recipe import Making, Recipe

SCENARIO_JOB = "scenario"
_NAMES = "scenario_names"
# Dagster shows an asset's metadata only if the asset is defined, which one for each name cannot be.
SCENARIO_RESULTS = dg.AssetSpec(
    "scenario_results",
    description="The headline and report of each scenario, under Partitions."
    " To make one, launch the job `scenario`.",
    group_name="scenarios",
    partitions_def=dg.DynamicPartitionsDefinition(name=_NAMES),
)


def scenario_job(assets: Sequence[Recipe], resource: object) -> dg.JobDefinition:
    """`assets` are those of the main job, and `resource` opens the `Pipeline`."""
    recipes = {recipe.name: recipe for recipe in assets}
    upstream = {
        name: [parent for parent in (*recipe.deps, *recipe.follows) if parent in recipes]
        for name, recipe in recipes.items()
    }

    @dg.op(required_resource_keys={"pipeline"})
    def run_scenario(context: dg.OpExecutionContext) -> None:
        """Reuses each asset whose code, options and inputs are unchanged, and makes the rest."""
        pipeline, reused, facts = context.resources.pipeline, [], {}
        for name in TopologicalSorter(upstream).static_order():
            if reuse(pipeline, recipes[name]):
                reused.append(name)
                continue
            context.log.info(f"Making {name}")
            making = Making(pipeline, context)
            if make(recipes[name], making).data_version is None:
                raise pipeline.failure
            facts = making.findings.facts  # The last publishes, and has the links and the headline.
        facts = describe_facts(
            {"scenario": pipeline.scenario, **facts, "reused": ", ".join(reused)}
        )
        context.instance.add_dynamic_partitions(_NAMES, [pipeline.scenario])
        context.log_event(
            dg.AssetMaterialization(
                SCENARIO_RESULTS.key, metadata=facts, partition=pipeline.scenario
            )
        )

    @dg.job(
        name=SCENARIO_JOB,
        description="A what-if run under a name. It never changes the plan or published results.",
        resource_defs={"pipeline": resource},
        executor_def=dg.in_process_executor,
    )
    def job() -> None:
        run_scenario()

    return job
