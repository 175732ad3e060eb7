"""`ibpa.analyse`: the steps of `ibpa run` from the market to the advice and the plan."""

from __future__ import annotations

import textwrap
import warnings
from typing import Any, ClassVar

import pandas as pd

from ibpa_assets.analysis import analysing
from ibpa_assets.compute import task_runner
from ibpa_assets.core.display import Displayed
from ibpa_assets.decision.assumptions import Assumption
from ibpa_assets.decision.gains import GainSource
from ibpa_assets.errors import InputError
from ibpa_assets.interface.keys import analysis_settings, stated_budgets
from ibpa_assets.interface.result import MarketEstimate
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.outlook import OutlookRow

_WIDTH = 100


class Analysis(Displayed):
    """The advice on a market, its plan, and the evidence. A step that was skipped leaves None.

    Attributes:
        recommendation: The columns of the table `recommendation`, as attributes.
        plan: The candidate: that of a stated `rule`, or else the advised plan, or else the robust
            one. It is advised only if `recommendation.mechanism` is `plan.mechanism`.
        reserves: The reserve per click of each segment under `GSP-tuned`.
        comparison: What the plans that were weighed and the scalar auctions earn before budgets.
        budget_outcomes: What each earns after the budgets given, and after supposed ones.
        rehearsal: Each candidate on the logged auctions, at the bids as logged and at values.
        advertiser_outlook: The table of that name, as a DataFrame. A market has no rows.
        contexts: The table of that name, as a DataFrame. Its `auctions` count the sample.
        assumptions, gain_sources: The tables of those names, as DataFrames.
        stress_test, joint_stress, backtest, intervals, sensitivity: The evidence behind the advice.
        warnings, notes: Reasons to doubt the result, and how it was made.
    """

    shown_columns: ClassVar = {
        "action": "",
        "mechanism": "",
        "low_uplift": "+.0%",
        "high_uplift": "+.0%",
        "uplift": "+.1%",
        "worst_uplift": "+.1%",
        "day_one_uplift": "+.1%",
    }

    def __init__(self, decided: analysing.Decided, warnings: list[str], notes: list[str]) -> None:
        self.recommendation, self.plan = decided.advice, decided.candidate.plan
        self.reserves = {row["segment"]: row["reserve_per_click"] for row in decided.reserves}
        self.comparison, self.budget_outcomes = decided.comparison, decided.pacing
        self.stress_test, self.backtest = decided.stress, decided.backtest
        self.intervals, self.sensitivity = decided.intervals, decided.sensitivity
        self.rehearsal, self.joint_stress = decided.evidence.rehearsal, decided.evidence.joint
        self.assumptions = pd.DataFrame(decided.grounds.assumptions, columns=Assumption._fields)
        self.gain_sources = pd.DataFrame(decided.grounds.sources, columns=GainSource._fields)
        self.advertiser_outlook = pd.DataFrame(decided.outlook, columns=OutlookRow._fields)
        self.contexts = pd.DataFrame(decided.contexts.columns if decided.contexts else {})
        self.warnings, self.notes = warnings, notes
        self._options = decided.evidence.options

    def heading(self) -> str:
        advice = self.recommendation
        status = "" if advice.mechanism == self.plan.mechanism else ", which is not advised"
        paragraphs = [
            f"Recommendation: {advice.action}.",
            advice.reason,
            f"Main doubt: {advice.doubt}",
            f"The plan is {self.plan.mechanism}{status}.",
        ]
        return "\n".join(textwrap.fill(text, _WIDTH) for text in paragraphs)

    def to_frame(self) -> pd.DataFrame:
        """A row for each action weighed: its range after any budgets, at worst and on day one."""
        rows = [
            (
                each.action.value,
                each.mechanism,
                *(each.span or (None, None)),
                each.uplift,
                each.worst and each.worst.uplift,
                each.day_one_uplift,
            )
            for each in self._options
        ]
        return pd.DataFrame(rows, columns=list(self.shown_columns))


def analyse(market: MarketEstimate | Market, **settings: Any) -> Analysis:
    """Recommend an action and make its plan, exactly as `ibpa run --decision-only` does.

    It needs no home, and uses every core unless `workers` or `scheduler` says otherwise. Each new
    reason for doubt is raised as a Python warning.

    Args:
        market: The result of `estimate`, or a `Market`. A market has no logs to check against, so
            its advice rests on the stress test. Its budgets are those of `Market.with_budgets`.
        **settings: Keys of ibpa.toml, such as `doubt=2` or `budgets` (a table or a path). They
            replace those that were given to `estimate`. Here `decision_only` is on by default.
            With `decision_only=False`, the evidence covers every mechanism.

    Raises:
        InputError: If a setting cannot take effect here, such as one that shapes the estimate.
    """
    budgets = settings.pop("budgets", None)
    settings.setdefault("decision_only", True)
    if isinstance(market, MarketEstimate):
        chosen = analysis_settings(settings, market._settings)
        basis, stated = market._basis, market._budgets
        if budgets is not None:
            stated = stated_budgets(budgets, chosen, market._currency, basis.market)
        earlier_warnings, earlier_notes = market.warnings, market.notes
    elif not isinstance(market, Market):
        cause = f"a {type(market).__name__} cannot be analysed"
        raise InputError(cause, "Give the result of `ibpa.estimate` or of `ibpa.read_market`.")
    elif budgets is not None:
        raise InputError("budgets needs logs, and a market has none", "Use `market.with_budgets`.")
    else:
        chosen = analysis_settings(settings, None)
        basis, stated = analysing.Basis.given(market), None
        earlier_warnings, earlier_notes = [], []
    with task_runner(chosen.scheduler, chosen.workers) as run_tasks:
        run = analysing.Runner(chosen, run_tasks)
        decided = analysing.analyse(basis, stated, run)
    for message in run.warnings:
        warnings.warn(message, stacklevel=2)
    return Analysis(decided, earlier_warnings + run.warnings, earlier_notes + run.notes)
