"""What the result tables say about each step that a publisher could take."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, Literal, NamedTuple

from ibpa_assets.auction.mechanisms import GSP_FD, GSP_TUNED, IBPA_ROBUST, MECHANISM_TABLE
from ibpa_assets.budgets.cases import GIVEN, UNCAPPED, has_given_budgets
from ibpa_assets.counterfactual.uplift import UpliftEvidence

Row = Mapping[str, Any]
BacktestResult = Literal["passed", "inconclusive", "failed", "missing"]

FEWEST_AUCTIONS, FEWEST_IN_SEGMENT = 100, 30
# Every table that is read here. One that a run lacks counts as empty.
TABLES = (
    "advertiser_spend",
    "auction_plan",
    "autobidder_outcomes",
    "backtest",
    "budget_outcomes",
    "check_results",
    "hedge",
    "learned_market",
    "log_summary",
    "segment_probabilities",
    "sensitivity",
    "simulation",
    "stress_test",
    "uplift_intervals",
    "uplifts",
)


class Action(StrEnum):
    """The first four run from the simplest to the hardest."""

    KEEP = "keep today's auction"
    TUNE = "tune reserves"
    SCALAR = "run a scalar plan"
    PILOT = "pilot IBPA"
    DATA = "get better data"


class Case(NamedTuple):
    scenario: str
    uplift: float


class Option(NamedTuple):
    """A change of auction, and what it gains over today's.

    Attributes:
        uplift: After any budgets given. None if their pacing equilibrium was not found.
        worst: Its lowest uplift in the stress test and under the given budgets. None if the stress
            test did not try it.
        unpaced: The uplift without budgets, with its interval and other assumptions.
    """

    action: Action
    mechanism: str
    uplift: float | None
    worst: Case | None
    unpaced: UpliftEvidence


@dataclass(frozen=True)
class Evidence:
    """`read` gives the rows of a table in `TABLES`, or none if the run lacks it.

    `daily_requests` is known only after launch.
    """

    read: Callable[[str], Sequence[Row]]
    backtest_tolerance: float | None = None
    daily_requests: float | None = None

    def rows(self, table: str, **equal: Any) -> list[Row]:
        return [row for row in self.read(table) if all(row[k] == v for k, v in equal.items())]

    def one(self, table: str, **equal: Any) -> Row:
        return next(iter(self.rows(table, **equal)), {})

    @property
    def today(self) -> str:
        return self.one("simulation").get("today", GSP_FD)

    @property
    def planned(self) -> str | None:
        """The mechanism of this run's plan."""
        return self.one("auction_plan").get("mechanism")

    @property
    def has_budgets(self) -> bool:
        return bool(self.rows("budget_outcomes", scenario=GIVEN))

    @property
    def is_launched(self) -> bool:
        """Whether the market comes from the server's decision logs, and not from older bids."""
        return bool(self.rows("learned_market"))

    @property
    def backtest_asset(self) -> str:
        return "decision_backtest" if self.is_launched else "backtest"

    @property
    def thinness(self) -> str | None:
        """How the logs are too thin to bear a conclusion, if they are."""
        learned = self.one("learned_market")
        auctions = learned["requests"] if learned else self.one("log_summary").get("auctions")
        if auctions is not None and auctions < FEWEST_AUCTIONS:
            return f"the logs have only {auctions} auction{'s' * (auctions != 1)}"
        sizes = [row["auctions"] for row in self.rows("segment_probabilities")]
        sparse = sum(size for size in sizes if size < FEWEST_IN_SEGMENT)
        if learned or 2 * sparse <= sum(sizes):
            return None
        return (
            f"segments with fewer than {FEWEST_IN_SEGMENT} auctions each hold"
            f" {sparse / sum(sizes):.0%} of the traffic"
        )

    @property
    def backtest_gap(self) -> float:
        """The largest relative miss of an overall measure."""
        return max((abs(row["gap"] or 0) for row in self.rows("backtest", segment=None)), default=0)

    @property
    def backtest(self) -> BacktestResult:
        """It is inconclusive when it missed by more than the tolerance, and noise may be why."""
        if not (checks := self.rows("check_results", asset=self.backtest_asset)):
            return "missing"
        if not all(check["passed"] for check in checks):
            return "failed"
        is_wide = self.backtest_tolerance and self.backtest_gap > self.backtest_tolerance
        return "inconclusive" if is_wide else "passed"

    @property
    def audit_failed(self) -> bool:
        return bool(self.rows("check_results", asset="incentive_audit", passed=False))

    @property
    def daily_revenue(self) -> float | None:
        """Today's, under any budgets given. None for logs without dates."""
        given, uncapped = (
            self.one("budget_outcomes", scenario=scenario, mechanism=self.today).get("revenue")
            for scenario in (GIVEN, UNCAPPED)
        )
        per_auction = uncapped if given is None else given
        if self.daily_requests and per_auction is not None:
            return self.daily_requests * per_auction
        if not (spend := self.rows("advertiser_spend")):
            return None
        kept_share = (per_auction or 0.0) / uncapped if uncapped else 1.0
        return kept_share * sum(row["daily_spend"] for row in spend)

    def uplift(self, mechanism: str, baseline: str) -> UpliftEvidence | None:
        """Without budgets. None where the baseline earns nothing, so that there is no ratio."""
        pair = {"mechanism": mechanism, "baseline": baseline}
        main, interval = self.one("uplifts", **pair), self.one("uplift_intervals", **pair)
        if main.get("uplift") is None:
            return None
        ends = interval.get("lower"), interval.get("upper")
        varied = self.rows("sensitivity", is_base=False, **pair)
        return UpliftEvidence(
            mechanism,
            baseline,
            estimate=main["uplift"],
            error=main["uplift_se"] or 0.0,
            bounds=None if ends[0] is None or ends[1] is None else (ends[0], ends[1]),
            level=interval.get("level"),
            cases=[dict(row) for row in varied if row["uplift"] is not None],
        )

    def option(self, mechanism: str) -> Option | None:
        """None if the mechanism was not simulated, or today's auction earns nothing."""
        if (unpaced := self.uplift(mechanism, self.today)) is None:
            return None
        uplift: float | None = unpaced.estimate
        if self.has_budgets:
            uplift = self.one("budget_outcomes", scenario=GIVEN, mechanism=mechanism).get("uplift")
        return Option(
            self.action_of(mechanism), mechanism, uplift, self._worst(mechanism, uplift), unpaced
        )

    def action_of(self, mechanism: str) -> Action:
        """With one segment every plan takes one bid, and so does a robust plan that fell back."""
        family = MECHANISM_TABLE[mechanism].family
        if family == "position":
            return Action.TUNE
        fell_back = mechanism == IBPA_ROBUST and self.one("hedge").get("scalar")
        takes_one_bid = family == "scalar" or self.one("log_summary").get("segments") == 1
        return Action.SCALAR if takes_one_bid or fell_back else Action.PILOT

    @cached_property
    def options(self) -> list[Option]:
        """Tuned reserves and each truthful plan that a run can write, with this run's first."""
        plans = [self.planned, IBPA_ROBUST, self.one("auction_plan").get("best_scalar")]
        names = [name for name in dict.fromkeys(plans) if name and MECHANISM_TABLE[name].truthful]
        if self.audit_failed:
            names = [name for name in names if name != self.planned]
        return [option for name in (GSP_TUNED, *names) if (option := self.option(name))]

    def _worst(self, mechanism: str, uplift: float | None) -> Case | None:
        """The main estimate counts too, so that simulation error cannot put the worst above it."""
        stressed = self.rows("stress_test", mechanism=mechanism, within_doubt=True)
        if not stressed:
            return None
        paced = self.rows("budget_outcomes", mechanism=mechanism)
        rows = [*stressed, *(row for row in paced if has_given_budgets(row["scenario"]))]
        cases = [Case(row["scenario"], row["uplift"]) for row in rows if row["uplift"] is not None]
        cases += [] if uplift is None else [Case("as estimated", uplift)]
        return min(cases, key=lambda case: case.uplift, default=None)
