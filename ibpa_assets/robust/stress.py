"""The stress test: hold each plan fixed, and move the market."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ibpa_assets.auction import Gsp, Plan, build_plan, needed_curves
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.building import scalar_plan
from ibpa_assets.auction.mechanisms import (
    GSP_TUNED,
    IBPA_MATCHED,
    IBPA_ROBUST,
    OPT_SB_FD,
    OPT_SB_ND,
    today_name,
)
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.streams import Stream
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import InputError, require_choice
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings, fit_curves
from ibpa_assets.robust.building import robust_plan
from ibpa_assets.robust.choice import HedgeChoice
from ibpa_assets.robust.outcomes import Sampling, stress_outcomes, todays_auction
from ibpa_assets.robust.stressed_markets import VALUES, stresses_for_plans

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

AUCTIONS = 50_000  # in each stress: uplifts then have standard errors of about half a point
USUAL_PLANS = (IBPA_ROBUST, IBPA_MATCHED, OPT_SB_FD, OPT_SB_ND, GSP_TUNED)
_FEWEST_AUCTIONS = 100
_SIGNIFICANT = 2.0  # standard errors


class StressResult(NamedTuple):
    """One mechanism in one scenario. `Stress` explains the first four fields.

    Attributes:
        revenue: Per auction.
        uplift: Over today's auction in the same scenario, or None if that earns nothing.
    """

    scenario: str
    kind: str
    value_factor: float | None
    within_doubt: bool
    mechanism: str
    revenue: float
    uplift: float | None
    uplift_se: float | None

    @property
    def loses(self) -> bool:
        """Whether it earns less than today's auction, by more than simulation error."""
        return (self.uplift or 0) + _SIGNIFICANT * (self.uplift_se or 0) < 0

    def as_worst_case(self) -> str:
        """A sentence that gives this result as the mechanism's worst."""
        if self.uplift is None:
            return f"Today's auction earns nothing, so {self.mechanism} cannot earn less."
        return (
            f"In its worst scenario ({self.scenario}), {self.mechanism} earns {self.uplift:+.1%}"
            f" against today's auction (standard error {self.uplift_se:.1%})."
        )


@dataclass(frozen=True, eq=False, repr=False)
class StressTest(Displayed):
    """What each fixed plan earns in each scenario.

    Attributes:
        today: The name of today's auction, which is among the mechanisms.
        choice: How `IBPA-robust` was chosen, if the test made that plan itself.
    """

    results: tuple[StressResult, ...]
    today: str
    choice: HedgeChoice | None = None

    @property
    def mechanisms(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(result.mechanism for result in self.results))

    def worst(self, mechanism: str) -> StressResult:
        """The scenario within the doubt in which a mechanism's uplift is lowest."""
        require_choice("tested mechanism", mechanism, self.mechanisms)
        return min(
            (each for each in self.results if each.mechanism == mechanism and each.within_doubt),
            key=lambda each: math.inf if each.uplift is None else each.uplift,
        )

    def largest_shortfall(self, mechanism: str, rival: str) -> float:
        """The largest share of a rival's revenue that a mechanism forgoes, within the doubt."""
        revenue = {(r.scenario, r.mechanism): r.revenue for r in self.results}
        shortfalls = [
            1 - revenue[result.scenario, mechanism] / result.revenue
            for result in self.results
            if result.mechanism == rival and result.within_doubt and result.revenue > 0
        ]
        return max([0.0, *shortfalls])

    def rows(self) -> list[dict[str, Any]]:
        return [result._asdict() for result in self.results]

    def to_frame(self) -> pd.DataFrame:
        """A row for each scenario and mechanism."""
        import pandas as pd

        numbers = dict.fromkeys(("value_factor", "uplift", "uplift_se"), float)
        return pd.DataFrame(self.rows()).astype(numbers)

    def plot(self, axes: Axes | None = None) -> Axes:
        """Revenue against the error in values, on `axes` or in a new figure."""
        if axes is None:
            from matplotlib import pyplot

            _, axes = pyplot.subplots(layout="constrained")
        lines = []
        for mechanism in self.mechanisms:
            points = [r for r in self.results if r.mechanism == mechanism and r.kind == VALUES]
            factors, revenues = zip(*((r.value_factor, r.revenue) for r in points), strict=True)
            if mechanism == self.today:
                lines += axes.plot(factors, revenues, "k--", label=f"{mechanism} (today)")
            else:
                lines += axes.plot(factors, revenues, "o-", label=mechanism)
        axes.set(xlabel="True values over estimated values", ylabel="Revenue per auction")
        axes.set_ylim(bottom=0)
        for label in axes.legend(lines, [str(line.get_label()) for line in lines]).get_texts():
            label.set_parse_math(False)  # a plan's name stays text
        return axes

    def heading(self) -> str:
        lines = [f"Each plan held fixed: its uplift over {self.today} in the same scenario."]
        if self.choice:
            lines.append(f"{IBPA_ROBUST}: {self.choice.reason}")
        if not all(result.within_doubt for result in self.results):
            lines.append("Scenarios marked * lie outside the doubt, and so outside the worst case.")
        return "\n".join(lines)

    def summary(self) -> list[dict[str, Any]]:
        """A row for each scenario with each plan's uplift, and a last row of worst cases."""
        plans = [name for name in self.mechanisms if name != self.today]
        by_label: dict[str, dict[str, Any]] = {}
        for result in self.results:
            if result.mechanism in plans:
                label = result.scenario + ("" if result.within_doubt else " *")
                by_label.setdefault(label, {"scenario": label})[result.mechanism] = result.uplift
        worst = {name: self.worst(name).uplift for name in plans}
        return [*by_label.values(), {"scenario": "worst case", **worst}]

    def _formatted(self) -> pd.DataFrame:
        import pandas as pd

        uplifts = pd.DataFrame(self.summary()).set_index("scenario").astype(float)
        return uplifts.map("{:+.1%}".format, na_action="ignore").fillna("-").reset_index()


def stress_test(
    market: Market,
    plans: Mapping[str, Mechanism] | Plan | None = None,
    *,
    doubt: float = 1.0,
    auctions: int = AUCTIONS,
    settings: CurveSettings | None = None,
    equilibrium: str | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> StressTest:
    """What fixed plans earn if the market is not as believed, against today's auction there.

    Args:
        plans: Plans by name, or one plan. A plan made for another market is matched to this one
            by its segments' and advertisers' names. By default: `IBPA-robust`, `IBPA-matched`,
            the two scalar plans and tuned reserves, all fitted to the market with `settings`.
        doubt: Widens (above 1) or narrows the scenarios. It is multiplied by `market.doubt`.
        auctions: How many to simulate in each scenario. None of them helped to choose a hedge.
        equilibrium: How today's bidders play, if not as the market says.
    """
    stresses = stresses_for_plans(market, doubt)
    if auctions < _FEWEST_AUCTIONS:
        raise InputError(f"a stress test needs at least {_FEWEST_AUCTIONS} auctions")
    choice = None
    if plans is None:
        plans, choice = _usual_plans(
            market, doubt, settings or CurveSettings(), equilibrium, seed, run_tasks
        )
    elif isinstance(plans, Plan):
        plans = {"plan": plans}

    name_of_today, today = today_name(market), todays_auction(market, equilibrium, seed)
    mechanisms = {name: _as_run_in(market, plan) for name, plan in plans.items()}
    mechanisms[name_of_today] = today
    sampling = Sampling(auctions, seed, Stream.STRESS)
    outcomes = stress_outcomes(
        market, stresses, list(mechanisms.values()), today, sampling, run_tasks
    )
    results = tuple(
        StressResult(
            stress.name,
            stress.kind,
            stress.value_factor,
            stress.within_doubt,
            name,
            revenue=float(outcomes.revenue[s, m]),
            uplift=_defined(outcomes.uplift[s, m]),
            uplift_se=_defined(outcomes.uplift_se[s, m]),
        )
        for s, stress in enumerate(stresses)
        for m, name in enumerate(mechanisms)
    )
    return StressTest(results, name_of_today, choice)


def _usual_plans(
    market: Market,
    doubt: float,
    settings: CurveSettings,
    equilibrium: str | None,
    seed: int,
    run_tasks: RunTasks,
) -> tuple[dict[str, Mechanism], HedgeChoice]:
    curves = fit_curves(market, settings, seed, run_tasks, needed_curves(market, "matched"))
    robust = robust_plan(
        market,
        doubt=doubt,
        settings=settings,
        curves=curves,
        equilibrium=equilibrium,
        seed=seed,
        run_tasks=run_tasks,
    )
    plans: dict[str, Mechanism] = {
        IBPA_ROBUST: robust.plan,
        IBPA_MATCHED: build_plan(market, curves=curves),
        OPT_SB_FD: scalar_plan(market, market.segments.full, settings, seed),
        OPT_SB_ND: scalar_plan(market, market.segments.null, settings, seed),
    }
    plans[GSP_TUNED] = Gsp.optimised(
        market, market.segments.full, equilibrium, per_click=True, seed=seed, pricing=market.pricing
    )
    return plans, robust.choice


def _as_run_in(market: Market, mechanism: Mechanism) -> Mechanism:
    """A plan through an adapter, unless it lists just what the market has."""
    if not isinstance(mechanism, Plan):
        return mechanism
    if not set(mechanism.segments.names) & set(market.segments.names):
        raise InputError("the plan and the market have no segment in common")
    is_own = (
        mechanism.takes_values
        and mechanism.segments.names == market.segments.names
        and mechanism.names == tuple(advertiser.name for advertiser in market.advertisers)
        and len(mechanism.qualities) == len(market.everyone)
        and len(mechanism.slot_effects) == len(market.slot_effects)
        and (
            mechanism.contexts is None
            or market.contexts is None
            or mechanism.contexts.names == market.contexts.names
        )
    )
    return mechanism if is_own else mechanism.for_market(market)


def _defined(number: float) -> float | None:
    return None if math.isnan(number) else float(number)
