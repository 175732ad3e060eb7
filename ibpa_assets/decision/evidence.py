"""What the results of an analysis say about each step that a publisher could take."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Literal, NamedTuple

from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_ROBUST, MECHANISM_TABLE, VCG_FEE, Family
from ibpa_assets.budgets.cases import GIVEN, UNCAPPED, has_given_budgets
from ibpa_assets.budgets.given import GivenBudgets
from ibpa_assets.budgets.logged_spend import SpendRow
from ibpa_assets.budgets.result import BudgetOutcome, BudgetOutcomes
from ibpa_assets.counterfactual.earnings import Earnings
from ibpa_assets.counterfactual.uplift import NEGLIGIBLE, NOISE, UpliftEvidence
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.evidence.backtesting import TOLERANCE, BacktestVerdict
from ibpa_assets.evidence.tables import IntervalRow, SensitivityRow
from ibpa_assets.incentives.result import Audited, deciding_audit
from ibpa_assets.rehearsal.decision_logs import ServedUplift
from ibpa_assets.rehearsal.scoring import Rehearsed
from ibpa_assets.rehearsal.verdicts import Rehearsal
from ibpa_assets.robust import Hedge, StressTest

# Rehearsals, as scenarios of a worst case.
DAY_ONE, REHEARSED, AS_SENT = "day one", "rehearsal", "bids as sent"
_NOTABLE = 0.01  # a gap between two uplifts


class Action(StrEnum):
    """The first four run from the simplest to the hardest."""

    KEEP = "keep today's auction"
    TUNE = "tune reserves"
    SCALAR = "run a scalar plan"
    PILOT = "pilot IBPA"
    DATA = "get better data"

    @property
    def effort(self) -> int:
        return list(Action).index(self)

    @property
    def noun(self) -> str:
        """What a change of auction runs, inside a sentence."""
        return {Action.TUNE: "tuned reserves", Action.SCALAR: "a scalar plan"}.get(self, "IBPA")


class Case(NamedTuple):
    scenario: str
    uplift: float


class Option(NamedTuple):
    """A change of auction, and what it gains over today's.

    Attributes:
        uplift: The `forecast`, unless the rehearsal overrules it.
        worst: The lowest of `stressed` and of its rehearsals.
        unpaced: The uplift without budgets, with its interval and other assumptions.
        forecast: After any budgets given. None if their pacing equilibrium was not found.
        stressed: Its lowest uplift in the stress test and under the given budgets. None if the
            stress test did not try it.
        day_one: Its rehearsal at the bids as logged.
        judged: The rehearsal that tests its forecast.
        is_vcg_fee: Whether it runs `VCG-fee`, under that name or as the robust plan.
    """

    action: Action
    mechanism: str
    uplift: float | None
    worst: Case | None
    unpaced: UpliftEvidence
    forecast: float | None
    stressed: Case | None
    day_one: Rehearsed | None
    judged: Rehearsed | None
    is_vcg_fee: bool = False

    @property
    def noun(self) -> str:
        return VCG_FEE if self.is_vcg_fee else self.action.noun

    @property
    def gain(self) -> float:
        return self.uplift or 0.0

    @property
    def worst_uplift(self) -> float:
        return self.worst.uplift if self.worst else 0.0

    @property
    def loses_at_first(self) -> bool:
        return (self.day_one_uplift or 0) < -NEGLIGIBLE

    @property
    def verdict(self) -> str | None:
        return self.judged.verdict if self.judged else None

    @property
    def day_one_uplift(self) -> float | None:
        return self.day_one.uplift if self.day_one else None


@dataclass(frozen=True)
class Evidence:
    """The results that a recommendation rests on. A step that was skipped leaves None, or no rows.

    Attributes:
        hedge: That of `IBPA-robust`.
        pacing: What each mechanism earns under the given `budgets`, and under supposed ones.
        served: After launch, what the server has earned.
        rule: The plan rule that the user stated, if any.
        daily_requests: Known only after launch.
    """

    coverage: Coverage
    earnings: Earnings
    hedge: Hedge | None
    backtest: BacktestVerdict | None
    audits: list[Audited]
    stress: StressTest | None
    intervals: list[IntervalRow]
    sensitivity: list[SensitivityRow]
    spend: list[SpendRow]
    budgets: GivenBudgets | None
    pacing: BudgetOutcomes | None
    rehearsal: Rehearsal | None
    served: ServedUplift | None
    rule: str | None = None
    backtest_tolerance: float = TOLERANCE
    daily_requests: float | None = None

    @property
    def today(self) -> str:
        return self.earnings.today

    @property
    def proposed(self) -> str | None:
        """The mechanism of the stated rule, or else the robust plan."""
        return self.earnings.best_under(self.rule or "robust")

    @property
    def has_logs(self) -> bool:
        return self.coverage.source != "given"

    @property
    def is_launched(self) -> bool:
        """Whether the market comes from the server's decision logs, and not from older bids."""
        return self.coverage.source == "decisions"

    @property
    def has_budgets(self) -> bool:
        return self.paced(GIVEN, self.today) is not None

    @property
    def backtest_outcome(self) -> Literal["passed", "inconclusive", "failed", "missing"]:
        if self.backtest is None:
            return "missing"
        if self.backtest.is_inconclusive(self.backtest_tolerance):
            return "inconclusive"
        return "passed" if self.backtest.passed else "failed"

    def audit_of(self, mechanism: str | None) -> Audited | None:
        """In the market as it is believed to be, where bidders see any common factor."""
        return deciding_audit(self.audits, mechanism)

    def fails_audit(self, mechanism: str | None) -> bool:
        audited = self.audit_of(mechanism)
        return audited is not None and not audited.audit.truthful

    def paced(self, budget_case: str, mechanism: str) -> BudgetOutcome | None:
        return next((o for o in self._paced(mechanism) if o.scenario == budget_case), None)

    @property
    def daily_revenue(self) -> float | None:
        """Today's, under any budgets given. None for logs without dates."""
        given, uncapped = (
            outcome.revenue if (outcome := self.paced(budget_case, self.today)) else None
            for budget_case in (GIVEN, UNCAPPED)
        )
        per_auction = uncapped if given is None else given
        logged = self.rehearsal.day_one(self.today) if self.rehearsal else None
        if self.daily_requests and logged:
            return self.daily_requests * logged.revenue
        if self.daily_requests and per_auction is not None:
            return self.daily_requests * per_auction
        if not self.spend:
            return None
        kept_share = (per_auction or 0.0) / uncapped if uncapped else 1.0
        return kept_share * sum(row["daily_spend"] for row in self.spend)

    def uplift(self, mechanism: str, baseline: str) -> UpliftEvidence | None:
        """Without budgets. None where the baseline earns nothing, so that there is no ratio."""
        pair = mechanism, baseline
        if pair not in self.earnings.uplifts:
            return None
        bounds = level = None
        for row in self.intervals:
            if (row["mechanism"], row["baseline"]) == pair:
                lower, upper, level = row["lower"], row["upper"], row["level"]
                bounds = None if lower is None or upper is None else (lower, upper)
        varied = [row for row in self.sensitivity if (row["mechanism"], row["baseline"]) == pair]
        cases = [row for row in varied if not row["is_base"] and row["uplift"] is not None]
        return UpliftEvidence(*pair, *self.earnings.uplifts[pair], bounds, level, cases)

    def option(self, mechanism: str) -> Option | None:
        """None if the mechanism was not simulated, or today's auction earns nothing."""
        if (unpaced := self.uplift(mechanism, self.today)) is None:
            return None
        forecast: float | None = unpaced.estimate
        if self.has_budgets:
            forecast = given.uplift if (given := self.paced(GIVEN, mechanism)) else None
        day_one = self.rehearsal.day_one(mechanism) if self.rehearsal else None
        judged = self.rehearsal.judged(mechanism) if self.rehearsal else None
        uplift, stressed = self._last_word(forecast, judged), self._stressed(mechanism, forecast)
        cases = [*_cases(day_one, DAY_ONE), *_cases(judged, REHEARSED)]
        if self.is_launched:
            cases = _cases(day_one, AS_SENT)
        cases += [] if uplift is None else [Case(REHEARSED, uplift)]
        worst = stressed and min([stressed, *cases], key=lambda case: case.uplift)
        action, is_vcg_fee = self.action_of(mechanism), self.family_of(mechanism) == "fee"
        return Option(
            action,
            mechanism,
            uplift,
            worst,
            unpaced,
            forecast,
            stressed,
            day_one,
            judged,
            is_vcg_fee,
        )

    def _last_word(self, forecast: float | None, judged: Rehearsed | None) -> float | None:
        """The forecast, less any clear shortfall of the rehearsal from what the model expects.

        Reserves need no model, so their rehearsal may also raise it. After launch the logs hold
        every bidder's whole bid, so the rehearsal's own figure stands.
        """
        if forecast is None or judged is None or (rehearsed := judged.assured_uplift) is None:
            return forecast
        if self.is_launched:
            return rehearsed
        shortfall = (forecast if judged.forecast is None else judged.forecast) - rehearsed
        gap = abs(shortfall) if judged.mechanism == GSP_TUNED else shortfall
        is_clear = gap > max(NOISE * (judged.auction_se or 0), _NOTABLE)
        return max(forecast - shortfall, -1.0) if is_clear else forecast

    def family_of(self, mechanism: str) -> Family:
        """The robust plan's is that of its hedge."""
        if mechanism == IBPA_ROBUST and self.hedge:
            return self.hedge.family
        return MECHANISM_TABLE[mechanism].family

    def action_of(self, mechanism: str) -> Action:
        """With one segment every plan takes one bid. `VCG-fee` otherwise takes those of IBPA."""
        if (family := self.family_of(mechanism)) == "position":
            return Action.TUNE
        takes_one_bid = family == "scalar" or self.coverage.segments == 1
        return Action.SCALAR if takes_one_bid else Action.PILOT

    @cached_property
    def options(self) -> list[Option]:
        """Tuned reserves, and each truthful plan that could be deployed, the proposed one first."""
        plans = dict.fromkeys([self.proposed, IBPA_ROBUST, self.earnings.best_under("scalar")])
        names = [n for n in plans if n and MECHANISM_TABLE[n].truthful and not self.fails_audit(n)]
        return [option for name in (GSP_TUNED, *names) if (option := self.option(name))]

    def _paced(self, mechanism: str) -> list[BudgetOutcome]:
        outcomes = self.pacing.outcomes if self.pacing else ()
        return [outcome for outcome in outcomes if outcome.mechanism == mechanism]

    def _stressed(self, mechanism: str, uplift: float | None) -> Case | None:
        """The main estimate counts too, so that simulation error cannot put the worst above it."""
        results = self.stress.results if self.stress else ()
        stressed = [each for each in results if each.mechanism == mechanism and each.within_doubt]
        if not stressed:
            return None
        paced = [each for each in self._paced(mechanism) if has_given_budgets(each.scenario)]
        tried = [(each.scenario, each.uplift) for each in stressed]
        tried += [(each.scenario, each.uplift) for each in paced]
        tried.append(("as estimated", uplift))
        cases = [Case(name, figure) for name, figure in tried if figure is not None]
        return min(cases, key=lambda case: case.uplift, default=None)


def _cases(row: Rehearsed | None, scenario: str) -> list[Case]:
    """A rehearsal's uplift, and then any lower figure that the logs leave open."""
    if row is None:
        return []
    figures = {
        scenario: row.uplift,
        f"{scenario}, held out": row.held_out_uplift,
        f"{scenario}, low end": row.low_uplift,
    }
    return [Case(name, figure) for name, figure in figures.items() if figure is not None]
