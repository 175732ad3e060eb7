"""The comparison again under each assumption that logs cannot settle, changed one at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ibpa_assets.counterfactual import Comparison
from ibpa_assets.estimation.bounds import RULES
from ibpa_assets.evidence.inputs import EstimationInputs, revenues_of
from ibpa_assets.tasks import RunTasks, run_serially

TOP_SHARE = 0.001
_CORRELATIONS = (0.0, 0.5, 0.9)
_TOP_VALUES = {
    "every bid believed": {"outlier_share": 0.0, "cap_quantile": 1.0},
    "capped at 99.9%": {"cap_quantile": 0.999},
    "capped at 99%": {"cap_quantile": 0.99},
}


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Revenues by mechanism: as assumed, for each (assumption, setting), and without the top bids.

    `base_settings` names each assumption's setting in `base`. `without_top` has every bid above
    `threshold` cut to it. Each scenario has about the simulation error of the base's `simulated`.
    """

    base: dict[str, float]
    scenarios: dict[tuple[str, str], dict[str, float]]
    base_settings: dict[str, str]
    without_top: dict[str, float]
    threshold: float
    simulated: Comparison

    def anchored(self, revenues: Mapping[str, float]) -> Sensitivity:
        """Each mechanism rescaled so that the base earns a finer comparison's `revenues`."""

        def moved(own: dict[str, float]) -> dict[str, float]:
            return {
                m: x * revenues[m] / self.base[m] if self.base[m] else x for m, x in own.items()
            }

        scenarios = {key: moved(own) for key, own in self.scenarios.items()}
        return replace(
            self, base=moved(self.base), scenarios=scenarios, without_top=moved(self.without_top)
        )


def sensitivity(case: EstimationInputs, run_tasks: RunTasks = run_serially) -> Sensitivity:
    settings = case.settings
    # At least one bid is cut, however short the log.
    cut = min(max(int(TOP_SHARE * len(case.log.bid)), 1), len(case.log.bid) - 1)
    threshold = float(np.partition(case.log.bid, -cut - 1)[-cut - 1])
    trimmed = replace(case, log=replace(case.log, bid=np.minimum(case.log.bid, threshold)))
    equilibrium = case.study.equilibrium
    other = "lowest" if equilibrium == "highest" else "highest"
    cases = {("valuation_rule", rule): _under_rule(case, rule) for rule in RULES}
    cases["valuation_rule", settings.valuation_rule] = cases["equilibrium", equilibrium] = case
    cases["equilibrium", other] = replace(case, study=replace(case.study, equilibrium=other))
    cases |= {("top_bids", kind): _with(case, top_bids=kind) for kind in ("bounds", "values")}
    for correlation in sorted({*_CORRELATIONS, settings.correlation}):
        cases["correlation", f"{correlation:g}"] = _with(case, correlation=correlation)
    cases |= {("top_values", name): _with(case, **keys) for name, keys in _TOP_VALUES.items()}
    if not any(cases["top_values", name] is case for name in _TOP_VALUES):
        cases["top_values", _top_name(settings.cap_quantile)] = case
    if case.log.slots.max() == 1:  # one slot has no incremental costs, so the rules agree
        same = [("equilibrium", other), *(("valuation_rule", rule) for rule in RULES)]
        cases |= dict.fromkeys(same if case.slots in (None, 1) else (), case)
    distinct = list(dict.fromkeys([case, trimmed, *cases.values()]))
    results = list(run_tasks([each.compare for each in distinct], "Sensitivity"))
    revenues = dict(zip(distinct, map(revenues_of, results), strict=True))
    assumed = {assumption: name for (assumption, name), each in cases.items() if each is case}
    return Sensitivity(
        revenues[case],
        {key: revenues[each] for key, each in cases.items()},
        assumed | {"valuation_rule": settings.valuation_rule, "equilibrium": equilibrium},
        revenues[trimmed],
        threshold,
        results[0],
    )


def _with(case: EstimationInputs, **keys: Any) -> EstimationInputs:
    if all(getattr(case.settings, key) == value for key, value in keys.items()):
        return case
    return replace(case, settings=case.settings.model_copy(update=keys))


def _under_rule(case: EstimationInputs, rule: str) -> EstimationInputs:
    """GSP is simulated in the equilibrium that the rule assumes."""
    study = replace(case.study, equilibrium="lowest" if rule == "lowest" else "highest")
    return replace(_with(case, valuation_rule=rule), study=study)


def _top_name(quantile: float) -> str:
    return f"capped at {100 * quantile:.8g}%" if quantile < 1 else "not capped"
