"""The sections after the answer, by anchor. Each is None when it has no table to speak of."""

from ibpa_assets.report.sections import (
    behaviour,
    certainty,
    comparison,
    data,
    launch,
    lineage,
    operation,
    payers,
    stress,
    sweeps,
)

SECTIONS = {
    "stress": stress.build,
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
