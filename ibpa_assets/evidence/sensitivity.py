"""The comparison again under each assumption that logs cannot settle, changed one at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual import Comparison
from ibpa_assets.estimation.rules import HIGHEST, LOWEST, VALUATION_RULES
from ibpa_assets.evidence.inputs import EstimationInputs, revenues_of

TOP_SHARE = 0.001
_CORRELATIONS = (0.0, 0.5, 0.9)
_CORRELATION_ERROR = 0.1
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


def sensitivity(
    inputs: EstimationInputs,
    run_tasks: RunTasks = run_serially,
    fixed: Mapping[str, Mechanism] | None = None,
) -> Sensitivity:
    """Estimate and compare again for each other setting of each assumption, on the same draws.

    The study's mechanisms are designed anew each time. The `fixed` plans are run as they are, as a
    publisher would who had deployed one.
    """
    # At least one bid is cut, however short the log.
    cut = min(max(int(TOP_SHARE * len(inputs.log.bid)), 1), len(inputs.log.bid) - 1)
    threshold = float(np.partition(inputs.log.bid, -cut - 1)[-cut - 1])
    trimmed = replace(inputs, log=replace(inputs.log, bid=np.minimum(inputs.log.bid, threshold)))
    variants = _variants(inputs)
    distinct = list(dict.fromkeys([inputs, trimmed, *variants.values()]))
    tasks = [partial(each.compare, fixed or {}) for each in distinct]
    results = list(run_tasks(tasks, "Sensitivity"))
    revenues = dict(zip(distinct, map(revenues_of, results), strict=True))
    assumed = dict(key for key, each in variants.items() if each is inputs)
    return Sensitivity(
        revenues[inputs],
        {key: revenues[each] for key, each in variants.items()},
        assumed | {"valuation_rule": inputs.behaviour.rule.name, "equilibrium": _played(inputs)},
        revenues[trimmed],
        threshold,
        results[0],
    )


def _variants(inputs: EstimationInputs) -> dict[tuple[str, str], EstimationInputs]:
    """By assumption and setting. A setting that changes nothing has `inputs` itself."""
    settings = {
        "valuation_rule": _valuation_rules(inputs),
        "equilibrium": _equilibria(inputs),
        "top_bids": _top_bids(inputs),
        "correlation": _correlations(inputs),
        "top_values": _top_values(inputs),
    }
    return {
        (assumption, name): variant
        for assumption, named in settings.items()
        for name, variant in named.items()
    }


def _played(inputs: EstimationInputs) -> str:
    return inputs.study.equilibrium or inputs.behaviour.rule.equilibrium


def _rules_agree(inputs: EstimationInputs) -> bool:
    """In a second-price auction for one slot, every rule and equilibrium comes to the same."""
    one_slot = inputs.log.slots.max() == 1 and inputs.slots in (None, 1)
    return bool(one_slot and inputs.behaviour.pricing == "gsp")


def _valuation_rules(inputs: EstimationInputs) -> dict[str, EstimationInputs]:
    """The rules that explain these logs equally well, each in the equilibrium that it assumes."""
    assumed, variants = inputs.behaviour.rule, {}
    for rule in VALUATION_RULES.values():
        if rule.envy_free == assumed.envy_free:
            behaviour = replace(inputs.behaviour, rule=rule)
            study = replace(inputs.study, equilibrium=rule.equilibrium)
            variant = replace(inputs, behaviour=behaviour, study=study)
            variants[rule.name] = inputs if rule == assumed or _rules_agree(inputs) else variant
    return variants


def _equilibria(inputs: EstimationInputs) -> dict[str, EstimationInputs]:
    """Envy-free bidders have a range of equilibria. For sealed bids the rule settles it."""
    assumed = _played(inputs)
    variants = {assumed: inputs}
    if inputs.behaviour.rule.envy_free:
        other = LOWEST if assumed == HIGHEST else HIGHEST
        variant = replace(inputs, study=replace(inputs.study, equilibrium=other))
        variants[other] = inputs if _rules_agree(inputs) else variant
    return variants


def _top_bids(inputs: EstimationInputs) -> dict[str, EstimationInputs]:
    if not inputs.behaviour.rule.envy_free:
        return {"values": inputs}  # a sealed bid is made before it is known to be the top one
    return {kind: _with(inputs, top_bids=kind) for kind in ("bounds", "values")}


def _correlations(inputs: EstimationInputs) -> dict[str, EstimationInputs]:
    """A measured correlation moves by its likely error, and an assumed one over its whole range."""
    measured, chosen = inputs.behaviour.correlation, inputs.options.correlation
    if measured is None or chosen is not None:
        assumed = chosen or 0.0
        return {
            f"{value:g}": inputs if value == assumed else _with(inputs, correlation=value)
            for value in sorted({*_CORRELATIONS, assumed})
        }
    low, high = np.clip([measured - _CORRELATION_ERROR, measured + _CORRELATION_ERROR], 0, 1)
    variants = {
        f"{value:.2f}": replace(inputs, behaviour=replace(inputs.behaviour, correlation=value))
        for value in (low, measured, high)
    }
    return variants | {f"{measured:.2f}": inputs}


def _top_values(inputs: EstimationInputs) -> dict[str, EstimationInputs]:
    variants = {name: _with(inputs, **keys) for name, keys in _TOP_VALUES.items()}
    if not any(variant is inputs for variant in variants.values()):
        variants[_top_name(inputs.options.cap_quantile)] = inputs
    return variants


def _with(inputs: EstimationInputs, **keys: Any) -> EstimationInputs:
    if all(getattr(inputs.options, key) == value for key, value in keys.items()):
        return inputs
    return replace(inputs, options=replace(inputs.options, **keys))


def _top_name(quantile: float) -> str:
    return f"capped at {100 * quantile:.8g}%" if quantile < 1 else "not capped"
