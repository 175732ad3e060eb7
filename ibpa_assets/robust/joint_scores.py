"""What fixed plans earn in the markets that the logs leave open, and when errors come together."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.outcomes import budgets_of, usual_auctions
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.market import Market
from ibpa_assets.robust.joint import joint_stresses, mean_correlation, open_stresses
from ibpa_assets.robust.lying import Lying, lying_in
from ibpa_assets.robust.outcomes import Sampling, stress_outcomes, todays_auction
from ibpa_assets.robust.stressed_markets import Stress

if TYPE_CHECKING:
    import pandas as pd

# One more scenario would fall below the lowest of n with chance 1 / (n + 1).
SCENARIOS = 19
QUANTILE = 1 / (SCENARIOS + 1)
AUCTIONS = 60_000  # at each end of the range
_ROUGHER = 4  # a joint scenario gets this many times fewer auctions than an end of the range


class JointResult(NamedTuple):
    """One mechanism in one scenario: a row of the table `joint_stress`.

    Attributes:
        kind: "open" for a market that gives the same logs, and "joint" for one that has changed.
        valuation_rule: That of the scenario, if it is not the run's.
        correlation: Of values across segments there, on average over bids.
        uplift: Over today's auction there, after any budgets and less `lying_loss`.
        lying_gain, lying_loss: What the best lies add to bidders' utility and take from their
            payments, as shares.
    """

    scenario: str
    kind: str
    mechanism: str
    valuation_rule: str | None
    correlation: float
    uplift: float
    lying_gain: float = 0.0
    lying_loss: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class JointStress(Displayed):
    """Each plan that could be advised, in scenarios that had no part in choosing it."""

    results: tuple[JointResult, ...]

    shown_columns: ClassVar = {"mechanism": "", "uplift": "+.1%", "kind": "", "scenario": ""}

    def of(self, mechanism: str) -> list[JointResult]:
        return [each for each in self.results if each.mechanism == mechanism]

    def heading(self) -> str:
        return "Each plan held fixed, against today's auction, with several errors at once."

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.results, columns=JointResult._fields)


def joint_stress(
    market: Market,
    plans: Mapping[str, Mechanism],
    forecasts: Mapping[str, float],
    *,
    doubt: float = 1.0,
    auctions: int = AUCTIONS,
    equilibrium: str | None = None,
    budgets: Budgets | None = None,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> JointStress:
    """Score `plans` that were made for this market, in pacing equilibria if there are budgets.

    Every scenario shares its random numbers with the market as estimated. So with u0 the uplift
    simulated there, and f a plan's more precise one in `forecasts`, an uplift u is given as

        (1 + u) (1 + f) / (1 + u0) - 1.

    Scenarios in which today's auction earns nothing have no row.
    """
    budgets, today = budgets or budgets_of(market, seed), todays_auction(market, equilibrium, seed)
    estimate, *corners = open_stresses(market)

    def scored(stresses: list[Stress], size: int) -> np.ndarray:
        """Revenue over today's, as [the estimate and then `stresses`, plans]."""
        sampling = Sampling(min(auctions, size), seed, Stream.JOINT_STRESS)
        tried = [estimate, *stresses], list(plans.values())
        ratios = 1 + stress_outcomes(market, *tried, today, sampling, run_tasks, budgets).uplift
        precise = 1 + np.array([forecasts[name] for name in plans])
        return ratios * np.divide(precise, ratios[0], np.ones(len(plans)), where=ratios[0] > 0)

    size = usual_auctions(market) if budgets else AUCTIONS
    joint = joint_stresses(market, doubt, SCENARIOS, generator(seed, Stream.JOINT_STRESS, 0))
    ratios = np.vstack([scored(corners, size), scored(joint, size // _ROUGHER)[1:]])
    stresses, results = [estimate, *corners, *joint], []
    for (name, plan), own in zip(plans.items(), ratios.T.tolist(), strict=True):
        lies = [Lying()] * (1 + len(corners)) + lying_in(joint, plan, seed, run_tasks)
        for stress, ratio, lie in zip(stresses, own, lies, strict=True):
            about = stress.name, stress.kind, name, stress.rule, mean_correlation(stress.market)
            results.append(JointResult(*about, ratio * (1 - lie.loss) - 1, *lie))
    return JointStress(tuple(each for each in results if math.isfinite(each.uplift)))
