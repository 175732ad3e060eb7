"""The comparison again under each assumption that logs cannot settle, changed one at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ibpa_assets.counterfactual import Comparison
from ibpa_assets.estimation.rules import VALUATION_RULES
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

    @property
    def comparisons(self) -> int:
        """The base, the base without its top bids, and each scenario that differs from the base."""
        return 2 + len(self.scenarios) - len(self.base_settings)

    def anchored(self, revenues: Mapping[str, float]) -> Sensitivity:
        """Each mechanism rescaled so that the base earns a finer comparison's `revenues`."""

        def moved(coarse: dict[str, float]) -> dict[str, float]:
            return {
                m: x * revenues[m] / self.base[m] if self.base[m] else x for m, x in coarse.items()
            }

        scenarios = {key: moved(coarse) for key, coarse in self.scenarios.items()}
        return replace(
            self, base=moved(self.base), scenarios=scenarios, without_top=moved(self.without_top)
        )


def sensitivity(inputs: EstimationInputs, run_tasks: RunTasks = run_serially) -> Sensitivity:
    """Estimate and compare again for each other setting of each assumption, on the same draws."""
    options = inputs.options
    # At least one bid is cut, however short the log.
    cut = min(max(int(TOP_SHARE * len(inputs.log.bid)), 1), len(inputs.log.bid) - 1)
    threshold = float(np.partition(inputs.log.bid, -cut - 1)[-cut - 1])
    trimmed = replace(inputs, log=replace(inputs.log, bid=np.minimum(inputs.log.bid, threshold)))
    equilibrium = inputs.study.equilibrium or options.rule.equilibrium
    other = "lowest" if equilibrium == "highest" else "highest"
    variants = {("valuation_rule", rule): _under_rule(inputs, rule) for rule in VALUATION_RULES}
    variants["valuation_rule", options.valuation_rule] = variants["equilibrium", equilibrium] = (
        inputs
    )
    variants["equilibrium", other] = replace(inputs, study=replace(inputs.study, equilibrium=other))
    variants |= {("top_bids", kind): _with(inputs, top_bids=kind) for kind in ("bounds", "values")}
    for correlation in sorted({*_CORRELATIONS, options.correlation}):
        variants["correlation", f"{correlation:g}"] = _with(inputs, correlation=correlation)
    variants |= {("top_values", name): _with(inputs, **keys) for name, keys in _TOP_VALUES.items()}
    if not any(variants["top_values", name] is inputs for name in _TOP_VALUES):
        variants["top_values", _top_name(options.cap_quantile)] = inputs
    if inputs.log.slots.max() == 1:  # one slot has no incremental costs, so the rules agree
        same = [("equilibrium", other), *(("valuation_rule", rule) for rule in VALUATION_RULES)]
        variants |= dict.fromkeys(same if inputs.slots in (None, 1) else (), inputs)
    distinct = list(dict.fromkeys([inputs, trimmed, *variants.values()]))
    results = list(run_tasks([each.compare for each in distinct], "Sensitivity"))
    revenues = dict(zip(distinct, map(revenues_of, results), strict=True))
    assumed = {assumption: name for (assumption, name), each in variants.items() if each is inputs}
    return Sensitivity(
        revenues[inputs],
        {key: revenues[each] for key, each in variants.items()},
        assumed | {"valuation_rule": options.valuation_rule, "equilibrium": equilibrium},
        revenues[trimmed],
        threshold,
        results[0],
    )


def _with(inputs: EstimationInputs, **keys: Any) -> EstimationInputs:
    if all(getattr(inputs.options, key) == value for key, value in keys.items()):
        return inputs
    return replace(inputs, options=replace(inputs.options, **keys))


def _under_rule(inputs: EstimationInputs, rule: str) -> EstimationInputs:
    """GSP is simulated in the equilibrium that the rule assumes."""
    study = replace(inputs.study, equilibrium=VALUATION_RULES[rule].equilibrium)
    return replace(_with(inputs, valuation_rule=rule), study=study)


def _top_name(quantile: float) -> str:
    return f"capped at {100 * quantile:.8g}%" if quantile < 1 else "not capped"
