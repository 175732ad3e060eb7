"""The sections after the opening, by anchor. Each is None when it has no table to speak of."""

from ibpa_assets.report.sections import (
    behaviour,
    budgets,
    certainty,
    comparison,
    contexts,
    data,
    estimate,
    grounds,
    launch,
    lineage,
    operation,
    payers,
    pilot,
    rehearsal,
    stress,
    sweeps,
)

SECTIONS = {
    "pilot": pilot.build,
    "grounds": grounds.build,
    "stress": stress.build,
    "rehearsal": rehearsal.build,
    "budgets": budgets.build,
    "payers": payers.build,
    "contexts": contexts.build,
    "certainty": certainty.build,
    "bidders": behaviour.build,
    "operation": operation.build,
    "launch": launch.build,
    "estimate": estimate.build,
    "comparison": comparison.build,
    "sweeps": sweeps.build,
    "data": data.build,
    "lineage": lineage.build,
}
