"""The main comparison's curves, mechanisms and outcomes, for every asset that builds on them.

Each is made once in a run. An asset that runs by itself makes them again from the stored curves,
and the seed makes them the same.
"""

from __future__ import annotations

from typing import Any

import dagster as dg

from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual import Comparison, design_mechanisms, simulate
from ibpa_assets.defs.curve_memory import CurveMemory
from ibpa_assets.defs.step import Step
from ibpa_assets.defs.study import study_of
from ibpa_assets.pricing import RevenueCurve


def curves_of(step: Step) -> dict[str, RevenueCurve]:
    def recall() -> dict[str, RevenueCurve]:
        memory, curves = CurveMemory(step), {}
        for row in step.rows("SELECT curve, fingerprint FROM curve_fits"):
            fit = memory.recall(row["curve"])
            if fit is None or fit.curve.fingerprint != row["fingerprint"]:
                raise dg.Failure("A curve's file is lost. Materialize revenue_curves again.")
            curves[row["curve"]] = fit.curve
        return curves

    return step.remember("curves", recall)


def mechanisms_of(step: Step) -> dict[str, Any]:
    study = study_of(step.settings)
    return step.remember(
        "mechanisms",
        lambda: design_mechanisms(
            step.market, study, step.seed, curves=curves_of(step), run_tasks=step.run_tasks
        ),
    )


def comparison_of(step: Step) -> Comparison:
    auctions = step.settings.auctions
    return step.remember(
        "comparison",
        lambda: simulate(step.market, mechanisms_of(step), auctions, step.seed, step.run_tasks),
    )


def candidate_of(step: Step) -> Plan:
    """The plan that `auction_plan` wrote, which promotion has yet to judge."""
    return step.remember("plan", lambda: Plan.load(step.pipeline.work_file("plan.ibpa")))
