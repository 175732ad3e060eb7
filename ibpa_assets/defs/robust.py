"""The robust plan and the stress test. Only these assets read the setting `doubt`."""

from __future__ import annotations

from collections.abc import Mapping

from ibpa_assets import robust
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.mechanisms import IBPA_ROBUST
from ibpa_assets.defs.curves import curves_of
from ibpa_assets.defs.design import mechanism_of, store_mechanism
from ibpa_assets.defs.step import Step, table_asset
from ibpa_assets.robust.stress import AUCTIONS, USUAL_PLANS
from ibpa_assets.settings.study import study_of


@table_asset("mechanism", deps=["market", "revenue_curves"], tables=["hedge", "hedge_candidates"])
def hedge(step: Step) -> None:
    """How `IBPA-robust` allows for wrong estimates, and how every candidate fared in the search."""
    study = study_of(step.settings)
    plan, choice = robust.robust_plan(
        step.market,
        doubt=step.settings.doubt,
        curves=curves_of(step),  # their weight meets any utility floor
        equilibrium=study.equilibrium,
        utility_floor=study.utility_floor,
        auctions=study.auctions,
        billing=study.billing,
        seed=step.seed,
        run_tasks=step.run_tasks,
    )
    store_mechanism(step, IBPA_ROBUST, plan)
    step.write("hedge", [choice.row()])
    step.write("hedge_candidates", choice.rows())
    for table in ("hedge", "hedge_candidates"):
        step.con.execute(f"ALTER TABLE {table} ALTER scalar TYPE VARCHAR")
    step.show(choice=choice.reason)


def hedge_of(step: Step) -> robust.Hedge:
    """The chosen hedge, for an asset that declares `hedge`."""
    (row,) = step.rows("SELECT level, spread, scalar FROM hedge")
    return robust.Hedge(**row)


@table_asset(
    "counterfactuals",
    deps=["market", "mechanisms", "hedge", "auction_plan"],
    warnings={"safe": "The plan earns no less than today's auction in any scenario."},
    optional="stress",
)
def stress_test(step: Step) -> None:
    """What each plan earns, held fixed, if the market is not as estimated.

    Each scenario's uplift is over today's auction in that same scenario.
    """
    (plan,) = step.rows("SELECT mechanism FROM auction_plan")
    names = dict.fromkeys([plan["mechanism"], *USUAL_PLANS])
    test = stress(step, {name: mechanism_of(step, name) for name in names})
    step.write("stress_test", test.rows())
    for column in ("uplift", "uplift_se"):
        step.con.execute(f"ALTER TABLE stress_test ALTER {column} TYPE DOUBLE")
    worst = test.worst(plan["mechanism"])
    step.check("safe", not worst.loses, worst.as_worst_case())
    step.preliminary(worst.as_worst_case())
    step.show(worst_scenario=worst.scenario)


def stress(step: Step, plans: Mapping[str, Mechanism]) -> robust.StressTest:
    """The stress test of these plans under the run's settings."""
    study = study_of(step.settings)
    return robust.stress_test(
        step.market,
        plans,
        doubt=step.settings.doubt,
        auctions=min(study.auctions, AUCTIONS),
        equilibrium=study.equilibrium,
        seed=step.seed,
        run_tasks=step.run_tasks,
    )
