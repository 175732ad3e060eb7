"""The sections after the opening, by anchor. Each is None when it has no table to speak of."""

from ibpa_assets.report.sections import (
    behaviour,
    budgets,
    certainty,
    comparison,
    contexts,
    data,
    estimate,
    launch,
    lineage,
    operation,
    payers,
    rehearsal,
    stress,
    sweeps,
)

SECTIONS = {
    "rehearsal": rehearsal.build,
    "contexts": contexts.build,
    "estimate": estimate.build,
    "stress": stress.build,
    "budgets": budgets.build,
    "comparison": comparison.build,
    "certainty": certainty.build,
    "bidders": behaviour.build,
    "payers": payers.build,
    "operation": operation.build,
    "launch": launch.build,
    "sweeps": sweeps.build,
    "data": data.build,
    "lineage": lineage.build,
}
