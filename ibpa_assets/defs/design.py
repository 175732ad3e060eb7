"""The mechanisms of the main comparison, designed once and stored for every later asset."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import dagster as dg

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.mechanisms import IBPA_ROBUST, MECHANISM_TABLE
from ibpa_assets.counterfactual import design_mechanisms
from ibpa_assets.counterfactual.storage import load_mechanism, save_mechanism
from ibpa_assets.defs.curves import curves_of
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.errors import InputError
from ibpa_assets.settings.study import study_of

_DESCRIBED = ("family", "role", "disclosure", "rule", "truthful", "description")


@table_asset("mechanism", deps=["market", "revenue_curves"])
def mechanisms(step: Step) -> None:
    """Each mechanism that takes the market as exact, with its reserves or menus fitted to it."""
    study, curves = study_of(step.settings), curves_of(step)
    if study.utility_floor:  # the curves already meet it, so its weight is not sought again
        study = replace(study, curves=next(iter(curves.values())).settings, utility_floor=None)
    designed = design_mechanisms(
        step.market, study, step.seed, curves=curves, run_tasks=step.run_tasks
    )
    rows = []
    for name, mechanism in designed.items():
        store_mechanism(step, name, mechanism)
        entry = MECHANISM_TABLE[name]
        rows.append({"mechanism": name} | {field: getattr(entry, field) for field in _DESCRIBED})
    step.write("mechanisms", rows)


def mechanisms_of(step: Step) -> dict[str, Plan | Gsp]:
    """Every mechanism by name, for an asset that declares `mechanisms` and `hedge`."""
    return exact_mechanisms_of(step) | {IBPA_ROBUST: mechanism_of(step, IBPA_ROBUST)}


def exact_mechanisms_of(step: Step) -> dict[str, Plan | Gsp]:
    """Every mechanism but `IBPA-robust` by name, for an asset that declares `mechanisms`."""
    names = [row["mechanism"] for row in step.rows("SELECT mechanism FROM mechanisms")]
    return {name: mechanism_of(step, name) for name in names}


def store_mechanism(step: Step, name: str, mechanism: Mechanism) -> None:
    save_mechanism(mechanism, _file(step, name))


def mechanism_of(step: Step, name: str) -> Plan | Gsp:
    """One mechanism, for an asset that declares `mechanisms`, or `hedge` for `IBPA-robust`."""
    try:
        return load_mechanism(_file(step, name), MECHANISM_TABLE[name].family)
    except InputError as error:
        asset = "hedge" if name == IBPA_ROBUST else "mechanisms"
        raise dg.Failure(f"The file of {name} is lost. Materialize {asset} again.") from error


def candidate_of(step: Step) -> Plan:
    """The plan that promotion has yet to judge, for an asset that declares `auction_plan`."""
    return Plan.load(candidate_file(step))


def candidate_file(step: Step) -> Path:
    return step.pipeline.work_file("plan.ibpa")


def _file(step: Step, name: str) -> Path:
    return step.pipeline.work_file(f"mechanisms/{name}.npz")
