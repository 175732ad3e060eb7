"""The main comparison's curves, mechanisms and outcomes, for every asset that builds on them.

Each is made once in a run. An asset that runs by itself makes them again from the stored curves,
and the seed makes them the same.
"""

from __future__ import annotations

from dataclasses import replace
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
    def design() -> dict[str, Any]:
        study, curves = study_of(step.settings), curves_of(step)
        if study.utility_floor:  # the curves already meet it, so its weight is not sought again
            study = replace(study, curves=next(iter(curves.values())).settings, utility_floor=None)
        return design_mechanisms(
            step.market, study, step.seed, curves=curves, run_tasks=step.run_tasks
        )

    return step.remember("mechanisms", design)


def comparison_of(step: Step) -> Comparison:
    auctions = step.settings.auctions
    return step.remember(
        "comparison",
        lambda: simulate(step.market, mechanisms_of(step), auctions, step.seed, step.run_tasks),
    )


def candidate_of(step: Step) -> Plan:
    """The plan that `auction_plan` wrote, which promotion has yet to judge."""
    return step.remember("plan", lambda: Plan.load(step.pipeline.work_file("plan.ibpa")))
