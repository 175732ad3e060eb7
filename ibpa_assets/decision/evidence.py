"""What the results of an analysis say about each step that a publisher could take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_ROBUST, MECHANISM_TABLE, Family
from ibpa_assets.budgets.cases import GIVEN, UNCAPPED, has_given_budgets
from ibpa_assets.budgets.given import GivenBudgets
from ibpa_assets.budgets.logged_spend import SpendRow
from ibpa_assets.budgets.result import BudgetOutcome, BudgetOutcomes
from ibpa_assets.counterfactual.earnings import Earnings
from ibpa_assets.counterfactual.uplift import NOISE, UpliftEvidence
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.decision.options import (
    Action,
    Case,
    Option,
    Span,
    lowest,
    rescaled,
    sampling_ratios,
)
from ibpa_assets.evidence.backtesting import TOLERANCE, BacktestVerdict
from ibpa_assets.evidence.tables import IntervalRow, SensitivityRow, misfit_share_of
from ibpa_assets.incentives.result import Audited, deciding_audit
from ibpa_assets.rehearsal.decision_logs import ServedUplift
from ibpa_assets.rehearsal.readings import VALUES
from ibpa_assets.rehearsal.scoring import Rehearsed
from ibpa_assets.rehearsal.verdicts import Rehearsal
from ibpa_assets.robust import Hedge, StressTest
from ibpa_assets.robust.joint import OPEN
from ibpa_assets.robust.joint_scores import JointStress
from ibpa_assets.robust.stressed_markets import AS_ESTIMATED

# Rehearsals, as scenarios of a worst case.
DAY_ONE, REHEARSED, AS_SENT = "day one", "rehearsal", "bids as sent"
LOW_END, BEFORE_BUDGETS = "low end of the range", "before budgets"
_NOTABLE = 0.01  # a gap between two uplifts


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
    joint: JointStress | None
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
        bounds, level, misfit_share = None, None, 0.0
        for row in self.intervals:
            lower, upper = row["lower"], row["upper"]
            if (
                (row["mechanism"], row["baseline"]) == pair
                and lower is not None
                and upper is not None
            ):
                bounds, level, misfit_share = (lower, upper), row["level"], misfit_share_of(row)
        varied = [row for row in self.sensitivity if (row["mechanism"], row["baseline"]) == pair]
        cases = [row for row in varied if not row["is_base"] and row["uplift"] is not None]
        return UpliftEvidence(
            *pair, *self.earnings.uplifts[pair], bounds, level, cases, misfit_share
        )

    def option(self, mechanism: str) -> Option | None:
        """None if the mechanism was not simulated, or today's auction earns nothing."""
        if (unpaced := self.uplift(mechanism, self.today)) is None:
            return None
        forecast: float | None = unpaced.estimate
        if self.has_budgets:
            forecast = given.uplift if (given := self.paced(GIVEN, mechanism)) else None
        day_one = self.rehearsal.day_one(mechanism) if self.rehearsal else None
        judged = self.rehearsal.judged(mechanism) if self.rehearsal else None
        uplift = self._last_word(forecast, judged)
        option = Option(
            action=self.action_of(mechanism),
            mechanism=mechanism,
            uplift=uplift,
            unpaced=unpaced,
            forecast=forecast,
            day_one=day_one,
            judged=judged,
            is_vcg_fee=self.family_of(mechanism) == "fee",
            scenarios=self._scenarios(mechanism, uplift, forecast),
        )
        option = option._replace(span=self._span(option), stressed=self._stressed(option))
        if option.stressed is None:
            return option
        counted, others = self._other_cases(option)
        worst, left_out = lowest([option.stressed, *counted]), lowest(others)
        is_lower = worst and left_out and left_out.uplift < worst.uplift
        return option._replace(worst=worst, left_out=left_out if is_lower else None)

    def chance_ratios(self, option: Option) -> tuple[float, float]:
        """How far below and above its estimate the plan's revenue may be, by chance in the logs.

        That is the sampling interval, around both the model's figure and the rehearsal's.
        """
        down, up = sampling_ratios(option.unpaced, judged := option.judged)
        if self.is_launched or not judged or None in (judged.uplift, judged.forecast):
            return down, up
        shortfall = (judged.forecast or 0) - (judged.uplift or 0)
        figures = [option.gain, option.forecast or 0, (option.forecast or 0) - shortfall]
        ratios = [max(1 + figure, 0) / ((1 + option.gain) or 1) for figure in figures]
        return down * min(ratios), up * max(ratios)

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
        """Tuned reserves, the plan of any stated rule if it is truthful, and the robust plan.

        The scalar plans compete inside the robust plan's search, where they have a hedge too.
        """
        plans = dict.fromkeys([self.proposed, IBPA_ROBUST])
        names = [n for n in plans if n and MECHANISM_TABLE[n].truthful and not self.fails_audit(n)]
        return [option for name in (GSP_TUNED, *names) if (option := self.option(name))]

    def _paced(self, mechanism: str) -> list[BudgetOutcome]:
        outcomes = self.pacing.outcomes if self.pacing else ()
        return [outcome for outcome in outcomes if outcome.mechanism == mechanism]

    def _scenarios(
        self, mechanism: str, uplift: float | None, forecast: float | None
    ) -> dict[str, float]:
        if uplift is None or forecast is None or self.joint is None:
            return {}
        ratio = (1 + uplift) / (1 + forecast) if forecast > -1 else 1.0
        return {row.scenario: rescaled(row.uplift, ratio) for row in self.joint.of(mechanism)}

    def _span(self, option: Option) -> Span | None:
        """After launch the logs hold whole bids, and leave open only why those have changed."""
        if not (option.scenarios and self.joint):
            return None
        rows = self.joint.of(option.mechanism)
        ends = [option.scenarios[row.scenario] for row in rows if row.kind == OPEN]
        if self.is_launched and (judged := option.judged):
            ends = [end for end in (judged.low_uplift, judged.high_uplift) if end is not None]
        return Span.of([option.gain, *ends]).widened(*self.chance_ratios(option)).in_whole_points()

    def _stressed(self, option: Option) -> Case | None:
        """The main estimate counts too, so that simulation error cannot put the worst above it."""
        if not (singles := self._single_stresses(option.mechanism)):
            return None
        joint = self.joint.of(option.mechanism) if self.joint else []
        cases = [
            Case(row.scenario, min(row.uplift, option.scenarios.get(row.scenario, row.uplift)))
            for row in joint
        ]
        cases += [] if self.has_budgets and joint else singles
        cases += self._budget_cases(option.mechanism, given=True)
        cases += [] if option.forecast is None else [Case(AS_ESTIMATED, option.forecast)]
        return lowest(cases)

    def _other_cases(self, option: Option) -> tuple[list[Case], list[Case]]:
        """Every other figure for the plan: those that the worst case counts, and those that it
        cannot, since they are under other budgets than the run was given."""
        counted = [*_cases(option.day_one, DAY_ONE), *_cases(option.judged, REHEARSED)]
        if self.is_launched:
            rows = self.rehearsal.rows if self.rehearsal else []
            at_values = [r for r in rows if (r.mechanism, r.bids) == (option.mechanism, VALUES)]
            counted = _cases(option.day_one, AS_SENT)
            counted += [case for row in at_values for case in _cases(row, REHEARSED)]
        counted += [] if option.uplift is None else [Case(REHEARSED, option.uplift)]
        counted += [Case(LOW_END, option.span.low)] if option.span else []
        unpaced = self._single_stresses(option.mechanism)
        unpaced += [Case(row["assumption"], row["uplift"]) for row in option.unpaced.cases]
        unpaced += [Case(LOW_END, end) for end in option.unpaced.bounds or ()]
        supposed = self._budget_cases(option.mechanism, given=False)
        if self.has_budgets:
            return counted, supposed + [Case(BEFORE_BUDGETS, case.uplift) for case in unpaced]
        return counted + unpaced, supposed

    def _single_stresses(self, mechanism: str) -> list[Case]:
        return [
            Case(each.scenario, each.uplift)
            for each in (self.stress.results if self.stress else ())
            if each.mechanism == mechanism and each.within_doubt and each.uplift is not None
        ]

    def _budget_cases(self, mechanism: str, given: bool) -> list[Case]:
        return [
            Case(each.scenario, each.uplift)
            for each in self._paced(mechanism)
            if has_given_budgets(each.scenario) == given and each.uplift is not None
        ]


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
