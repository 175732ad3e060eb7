"""Choosing the hedge: the least regret among the plans that never lose to today's auction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.streams import Stream
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.market import Market
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.robust.candidates import (
    EXACT,
    MOST_FACTOR_FOR_MENUS,
    NO_FEE,
    hedges_to_try,
    with_dearer_names,
)
from ibpa_assets.robust.hedging import Hedge, fit_hedges
from ibpa_assets.robust.outcomes import (
    Sampling,
    StressOutcomes,
    stress_outcomes,
    todays_auction,
)
from ibpa_assets.robust.stressed_markets import (
    AS_ESTIMATED,
    NEW_NAMES,
    NEWCOMERS,
    Stress,
    doubt_width,
    stresses_for_plans,
)

if TYPE_CHECKING:
    import pandas as pd

# Candidates are only ranked, and these lose about 1% of revenue to the full settings.
_SEARCH_EFFORT = {"levels": 16, "draws": 2048, "scoring_draws": 4096, "bands": 6}
SEARCH_AUCTIONS = 12_000  # in each stress: uplifts then have standard errors of about a point
_MOST_BIDS = 400_000  # in each stress, so that a long roster costs no more than a crowd
# A worst case should clear zero by this much, since it has an error of its own.
SAFETY_MARGIN = 0.03
_ESTIMATE_WEIGHT = 2.0  # on regret with values as estimated, which are likelier than any extreme
_WORTH_DEARER_NAMES = 0.01  # the share of revenue that higher prices for new names must save
_SAME_LOSS = 0.02  # where every plan loses somewhere, worst cases this close count as equal
_SAME_REGRET = 0.01  # a plan must beat a scalar one by this much to be worth longer bids


class Trial(NamedTuple):
    """How one candidate fared. Uplifts are over today's auction in the same scenario.

    Its regret in a scenario is the share of the best candidate's revenue there that it forgoes.
    With values as estimated, regret counts double.
    """

    hedge: Hedge
    uplift: float  # with values as estimated
    worst_uplift: float
    worst_scenario: str
    largest_regret: float


@dataclass(frozen=True, eq=False, repr=False)
class HedgeChoice(Displayed):
    """The chosen hedge, and every candidate's trial.

    The figures are those that chose it: coarse fits on few draws. `stress_test` scores a plan.

    Attributes:
        doubt: The user's doubt times the market's.
        level_varies: Whether menus were left out, because the value level varies too much.
        failed_audit: Whether they were left out, because the best of them failed the audit.
    """

    chosen: Trial
    trials: tuple[Trial, ...]
    doubt: float
    level_varies: bool = False
    failed_audit: bool = False

    shown_columns: ClassVar[Mapping[str, str]] = {
        "scalar": "",
        "level": ".2f",
        "spread": ".2f",
        "fee": ".2f",
        "reserve": ".2f",
        "newcomer": ".2f",
        "uplift": "+.1%",
        "worst_uplift": "+.1%",
        "largest_regret": ".1%",
        "chosen": "",
    }

    @property
    def hedge(self) -> Hedge:
        return self.chosen.hedge

    @property
    def safe(self) -> bool:
        """Whether the plan lost to today's auction in no scenario."""
        return self.chosen.worst_uplift >= 0

    @property
    def reason(self) -> str:
        """What the plan is and why, in sentences for a report."""
        if self.failed_audit:
            return f"The audit finds that lying pays under IBPA's best menus. {self._outcome}"
        if not self.level_varies:
            return self._outcome
        return (
            "Bidders all see a value level that varies from auction to auction. They could game"
            f" IBPA's menus with that, so none was tried. {self._outcome}"
        )

    @property
    def _outcome(self) -> str:
        plan = f"The plan is {self.hedge}."
        if self.doubt == 0 and len(self.trials) == 1:
            return f"{plan} With a doubt of 0, no hedge was tried."
        if not self.safe:
            return (
                "No plan is safe: each one tried earns less than today's auction in some scenario."
                f" {plan} Its worst loss is about the smallest."
            )
        if not self.hedge.scalar:
            return f"{plan} Of the plans that never lose to today's auction, it forgoes least."
        ibpa_worst_cases = [trial.worst_uplift for trial in self.trials if not trial.hedge.scalar]
        if self.level_varies or self.failed_audit:
            return f"{VCG_FEE} does no better than a scalar-bid auction. {plan}"
        if max(ibpa_worst_cases, default=0) >= 0:
            return f"IBPA does no better across the scenarios than a scalar-bid auction. {plan}"
        return (
            "No IBPA plan is safe: each one tried earns less than today's auction in some scenario."
            f" {plan} It is the best scalar-bid auction that is safe."
        )

    def row(self) -> dict[str, Any]:
        """The choice in plain values."""
        family = {"mechanism_family": self.hedge.family}
        verdict = {"doubt": self.doubt, "safe": self.safe, "reason": self.reason}
        return family | asdict(self.hedge) | verdict

    def rows(self) -> list[dict[str, Any]]:
        """A row for each candidate."""
        return [
            asdict(trial.hedge)
            | {field: getattr(trial, field) for field in Trial._fields if field != "hedge"}
            | {"chosen": trial is self.chosen}
            for trial in self.trials
        ]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows())

    def heading(self) -> str:
        return self.reason


def choose_hedge(
    market: Market,
    *,
    doubt: float = 1.0,
    settings: CurveSettings | None = None,
    equilibrium: str | None = None,
    utility_floor: float | None = None,
    auctions: int = SEARCH_AUCTIONS,
    only_fees: bool = False,
    failed_audit: bool = False,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> HedgeChoice:
    """Try hedged menus, scalar plans and `VCG-fee` in every scenario within the doubt.

    The choice has the least regret in its worst scenario, among the candidates that lose to today's
    auction in none. If there are no such candidates, it is among those that lose least.
    The best is then tried with higher prices for new names, which large advertisers could take.

    Args:
        doubt: Widens (above 1) or narrows the scenarios. It is multiplied by `market.doubt`.
        settings: Their weight on utility counts in the regret. A weight or a floor rules out the
            scalar plans, which maximise revenue alone.
        equilibrium: How today's bidders play, if not as the market says.
        utility_floor: The least advertiser welfare per auction, with values as estimated. The
            exact plan is taken to meet it, through the weight in `settings`.
        auctions: The most to simulate in each scenario.
        only_fees: Whether to try `VCG-fee` alone.
        failed_audit: Whether the best menus failed the audit, so that none are to be tried.
    """
    width, settings = doubt_width(market, doubt), settings or CurveSettings()
    level_varies = market.unknown_level > MOST_FACTOR_FOR_MENUS
    menus = not (level_varies or failed_audit)
    weighs_utility = bool(settings.utility_weight or utility_floor)
    hedges = hedges_to_try(market, width, weighs_utility, only_fees, menus, seed)
    stresses = _deciding_stresses(market, doubt)
    auctions = min(auctions, SEARCH_AUCTIONS, int(_MOST_BIDS / market.bidder_counts.mean))
    sampling = Sampling(auctions, seed, Stream.HEDGING)
    today = todays_auction(market, equilibrium, seed)

    def tried(hedges: list[Hedge], stresses: list[Stress]) -> StressOutcomes:
        plans = _fit_coarsely(market, hedges, settings, seed, run_tasks)
        return stress_outcomes(market, stresses, plans, today, sampling, run_tasks)

    outcomes, names = tried(hedges, stresses), [stress.name for stress in stresses]
    believed = names.index(AS_ESTIMATED)
    allowed = outcomes.utility[believed] >= (utility_floor or -np.inf)
    allowed |= [hedge in (EXACT, NO_FEE) for hedge in hedges]
    hedges = [hedge for hedge, is_allowed in zip(hedges, allowed, strict=True) if is_allowed]
    outcomes = StressOutcomes(*(array[:, allowed] for array in outcomes))
    trials = _trials(hedges, stresses, outcomes, believed, settings.utility_weight)
    chosen = trials.index(best_trial(trials))

    if NEW_NAMES in names and len(hedges) > 1:
        # A newcomer's prices matter only in these stresses. In the rest its outcomes are the same.
        rows = [row for row, name in enumerate(names) if name in (NEWCOMERS, NEW_NAMES)]
        dearer = with_dearer_names(hedges[chosen], width)
        columns = [*range(len(hedges)), *[chosen] * len(dearer)]
        outcomes = StressOutcomes(*(array[:, columns] for array in outcomes))
        for whole, part in zip(outcomes, tried(dearer, [stresses[r] for r in rows]), strict=True):
            whole[rows, len(hedges) :] = part
        trials = _trials(hedges + dearer, stresses, outcomes, believed, settings.utility_weight)
        chosen = _best_for_new_names(outcomes.revenue[rows].min(axis=0), chosen, len(hedges))
    return HedgeChoice(trials[chosen], trials, width, level_varies, failed_audit)


def _best_for_new_names(least_revenues: np.ndarray, chosen: int, first_dearer: int) -> int:
    """The chosen candidate, or one of its dearer forms that earns clearly more at its least."""
    for candidate in range(first_dearer, len(least_revenues)):
        if least_revenues[candidate] > (1 + _WORTH_DEARER_NAMES) * least_revenues[chosen]:
            chosen = candidate
    return chosen


def best_trial(trials: tuple[Trial, ...]) -> Trial:
    """The least regret among the safe candidates, or else among those that lose least.

    A scalar plan is simpler to run, so it wins a close contest. Where nothing is safe, it wins
    unless another's worst case is clearly better.
    """
    best_worst_case = max(trial.worst_uplift for trial in trials)
    if best_worst_case >= 0:
        required = min(SAFETY_MARGIN, best_worst_case / 2)
        finalists = [trial for trial in trials if trial.worst_uplift >= required]
    else:
        finalists = [t for t in trials if t.worst_uplift >= best_worst_case - _SAME_LOSS]
        finalists = [trial for trial in finalists if trial.hedge.scalar] or finalists
    return min(finalists, key=lambda t: t.largest_regret + (0 if t.hedge.scalar else _SAME_REGRET))


def _deciding_stresses(market: Market, doubt: float) -> list[Stress]:
    """Those within the doubt, less the value factors between 1 and the two ends."""
    stresses = [each for each in stresses_for_plans(market, doubt) if each.within_doubt]
    factors = [each.value_factor for each in stresses if each.value_factor]
    return [s for s in stresses if s.value_factor in (None, min(factors), 1, max(factors))]


def _fit_coarsely(
    market: Market, hedges: list[Hedge], settings: CurveSettings, seed: int, run_tasks: RunTasks
) -> list[Plan]:
    """A task for each run of hedges with one spread, within which the draws are shared."""
    effort: dict[str, Any] = {
        name: min(getattr(settings, name), most) for name, most in _SEARCH_EFFORT.items()
    }
    believed = replace(market, readings={})
    coarse = replace(settings, menus="additive", solver="gradient", refinements=0, **effort)
    tasks = [
        partial(fit_hedges, believed, list(run), coarse, seed)
        for _, run in groupby(hedges, key=lambda hedge: hedge.spread)
    ]
    return [plan for plans in run_tasks(tasks, "Fitting hedges") for plan in plans]


def _trials(
    hedges: list[Hedge],
    stresses: list[Stress],
    outcomes: StressOutcomes,
    believed: int,
    utility_weight: float,
) -> tuple[Trial, ...]:
    gains = outcomes.revenue + utility_weight * outcomes.utility
    best = gains.max(axis=1, keepdims=True)
    regrets = np.divide(best - gains, best, out=np.zeros_like(gains), where=best > 0)
    regrets[believed] *= _ESTIMATE_WEIGHT
    # No plan can lose to an auction that earns nothing.
    uplifts = np.where(np.isnan(outcomes.uplift), np.inf, outcomes.uplift)
    worst = uplifts.argmin(axis=0)
    return tuple(
        Trial(
            hedge,
            uplift=float(uplifts[believed, h]),
            worst_uplift=float(uplifts[worst[h], h]),
            worst_scenario=stresses[worst[h]].name,
            largest_regret=float(regrets[:, h].max()),
        )
        for h, hedge in enumerate(hedges)
    )
