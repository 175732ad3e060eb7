"""Passing on what the estimator found."""

from __future__ import annotations

from ibpa_assets.core.findings import Findings
from ibpa_assets.defs.step import Step


def record(step: Step, findings: Findings) -> None:
    """Make the findings this asset's verdicts, notes, warnings and facts."""
    for name, verdict in findings.verdicts.items():
        step.check(name, verdict.passed, verdict.message)
    for remark in findings.remarks:
        (step.warn if remark.is_warning else step.note)(remark.message)
    step.show(**findings.facts)
