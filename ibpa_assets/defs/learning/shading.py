"""The audit of lasting shading, which refits the plan as a scheduled run would."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ibpa_assets import learning
from ibpa_assets.auction import Plan, build_plan
from ibpa_assets.defs.learning.market import launch_and_requests
from ibpa_assets.defs.robust import hedge_of
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.learning.shading import QUICK_FACTORS, audit_requests
from ibpa_assets.market import Market
from ibpa_assets.robust import hedged_plan
from ibpa_assets.settings.study import coarse_study_of


@table_asset(
    "learning",
    deps=["logs", "market", "hedge"],
    optional="audit",
    warnings={"no_ratchet": "Bidding low until the plan is refitted gains at most 2%."},
)
def lasting_shading(step: Step) -> None:
    """What the largest advertiser and a small one gain by always bidding below their values, once
    the plan has been refitted to the decision logs. Before launch, those logs are simulated."""
    launch, logged = launch_and_requests(step) or (step.market, None)
    requests = audit_requests(launch, logged, step.seed)
    result = None
    if requests is not None:
        result = learning.lasting_shading(
            launch,
            requests,
            _fitter(step),
            factors=QUICK_FACTORS,
            seed=step.seed,
            run_tasks=step.run_tasks,
        )
    if result is None or not result.trials:
        return step.skip("Lasting shading is not audited: too few advertisers bid often enough.")
    step.write("lasting_shading", result.rows())
    best = result.best
    step.check(
        "no_ratchet",
        not result.pays,
        f"The best lasting shading is that of {best.advertiser!r} at {best.factor:.0%} of its"
        f" values. After a refit it changes its utility by {best.gain:+.1%} (standard error"
        f" {best.gain_se:.1%}).",
    )
    return step.show(best_gain=best.gain)


def _fitter(step: Step) -> Callable[[Market], Plan]:
    """Coarse plans under the run's rule."""
    study = coarse_study_of(step.settings)
    curves = replace(study.curves, menus="additive")
    options: dict[str, Any] = {"settings": curves, "billing": study.billing, "seed": step.seed}
    if step.settings.rule == "robust":
        return partial(hedged_plan, hedge=hedge_of(step), **options)
    return partial(build_plan, rule=step.settings.rule, **options)
