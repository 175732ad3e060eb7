"""Searching for profitable lies, against the kernel that runs the auctions."""

from __future__ import annotations

from typing import Any

from ibpa_assets.counterfactual import Audit, audit, audit_scenarios
from ibpa_assets.counterfactual.study import RULE_OF
from ibpa_assets.defs.design import candidate_of, mechanisms_of
from ibpa_assets.defs.step import Step, table_asset


@table_asset(
    "mechanism",
    deps=["auction_plan"],
    warnings={"truthful": "No lie pays against the competitors that the plan assumes."},
    optional="audit",
)
def incentive_audit(step: Step) -> None:
    """What the best misreport gains under each IBPA rule, scored on fresh draws.

    The plan is also audited against competitors that it does not assume: a fixed roster, and
    priors that have drifted. Its guarantee does not cover those, so they do not block promotion.
    """
    market, plan = step.market, candidate_of(step)
    name = step.rows("SELECT mechanism FROM auction_plan")[0]["mechanism"]
    how: dict[str, Any] = {
        "types": step.settings.audit_types,
        "draws": step.settings.audit_draws,
        "seed": step.seed,
    }
    scenarios = audit_scenarios(plan, market, run_tasks=step.run_tasks, **how)
    rows = [_row(name, plan.rule, scenario, found) for scenario, found in scenarios.items()]
    for other, mechanism in mechanisms_of(step).items():
        if other in RULE_OF and other != name:
            found = audit(mechanism, market, run_tasks=step.run_tasks, **how)
            rows.append(_row(other, RULE_OF[other], "assumed", found))
    step.write("incentive_audit", rows)
    own = scenarios["assumed"]
    finding = "no gain from lying beyond noise" if own.truthful else "that lying pays"
    step.check(
        "truthful",
        own.truthful,
        f"The audit of {name} finds {finding}: the best lies change mean utility by"
        f" {own.mean_gain:+.2%} (standard error {own.mean_gain_se:.2%}), and the worst case by"
        f" {own.worst_gain:+.2%} ({own.worst_gain_se:.2%}).",
    )
    step.show(mean_gain=own.mean_gain, worst_gain=own.worst_gain)


def _row(mechanism: str, rule: str, scenario: str, found: Audit) -> dict[str, Any]:
    return {"mechanism": mechanism, "rule": rule, "scenario": scenario} | found.row()
