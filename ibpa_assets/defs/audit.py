"""Searching for profitable lies, against the kernel that runs the auctions."""

from __future__ import annotations

from typing import Any

from ibpa_assets.auction import Plan
from ibpa_assets.auction.mechanisms import IBPA_ROBUST, MECHANISM_TABLE
from ibpa_assets.counterfactual import Audit, audit, audit_scenarios
from ibpa_assets.defs.design import candidate_of, exact_mechanisms_of, mechanism_of
from ibpa_assets.defs.step import Step, table_asset


@table_asset("mechanism", deps=["market", "mechanisms"], optional="audit")
def rule_audits(step: Step) -> None:
    """What the best misreport gains under each exact IBPA rule other than the plan's own."""
    rows = [
        _row(name, "assumed", audit(mechanism, step.market, **_options(step)))
        for name, mechanism in exact_mechanisms_of(step).items()
        if isinstance(mechanism, Plan)
        and MECHANISM_TABLE[name].family == "ibpa"
        and MECHANISM_TABLE[name].rule != step.settings.rule
    ]
    step.write("rule_audits", rows)


@table_asset(
    "mechanism",
    deps=["market", "hedge", "auction_plan", "rule_audits"],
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
    scenarios = audit_scenarios(plan, market, **_options(step))
    rows = [_row(name, scenario, result) for scenario, result in scenarios.items()]
    rows += step.rows("FROM rule_audits")
    if name != IBPA_ROBUST:
        robust = mechanism_of(step, IBPA_ROBUST)
        assert isinstance(robust, Plan)
        rows.append(_row(IBPA_ROBUST, "assumed", audit(robust, market, **_options(step))))
    step.write("incentive_audit", rows)
    assumed = scenarios["assumed"]
    finding = "no gain from lying beyond noise" if assumed.truthful else "that lying pays"
    step.check(
        "truthful",
        assumed.truthful,
        f"The audit of {name} finds {finding}: the best lies change mean utility by"
        f" {assumed.mean_gain:+.2%} (standard error {assumed.mean_gain_se:.2%}), and the worst case"
        f" by {assumed.worst_gain:+.2%} ({assumed.worst_gain_se:.2%}).",
    )
    step.show(mean_gain=assumed.mean_gain, worst_gain=assumed.worst_gain)


def _options(step: Step) -> dict[str, Any]:
    return {
        "types": step.settings.audit_types,
        "draws": step.settings.audit_draws,
        "seed": step.seed,
        "run_tasks": step.run_tasks,
    }


def _row(mechanism: str, scenario: str, result: Audit) -> dict[str, Any]:
    rule = MECHANISM_TABLE[mechanism].rule
    return {"mechanism": mechanism, "rule": rule, "scenario": scenario} | result.row()
