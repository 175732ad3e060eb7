"""What `ibpa.estimate` returns: the market, and the way to the evidence on it."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from ibpa_assets.analysis import analysing
from ibpa_assets.analysis.results import Compared, Spending
from ibpa_assets.analysis.step import Result, Step
from ibpa_assets.analysis.steps import evidence, rehearsal
from ibpa_assets.budgets import pace
from ibpa_assets.budgets.given import StatedBudget
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.dot_plot import dot_plot
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual import Comparison, simulate
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.summary import segment_values
from ibpa_assets.evidence.backtesting import Backtest
from ibpa_assets.evidence.tables import SensitivityTable, UpliftIntervals
from ibpa_assets.market import Market
from ibpa_assets.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PLOTTED = 30


class MarketEstimate(Displayed):
    """A market estimated from logs. Its methods follow the settings given to `estimate`.

    Attributes:
        market: What `compare`, `build_plan` and `audit` take. It holds no budgets.
        warnings: Reasons to doubt the estimate.
        notes: How it was made: what was repaired, sampled or assumed.
    """

    shown_columns: ClassVar = {
        "segment": "",
        "probability": ".1%",
        "bids": ",",
        "targeting_rate": ".0%",
        "mean_value": ".4g",
        "mean_reserve": ".4g",
    }

    def __init__(
        self,
        basis: analysing.Basis,
        run: analysing.Runner,
        settings: Settings,
        budgets: list[StatedBudget] | None,
        currency: str | None,
    ) -> None:
        assert basis.sample is not None and basis.totals is not None
        self.market, self.warnings, self.notes = basis.market, run.warnings, run.notes
        self._basis, self._sample, self._totals = basis, basis.sample, basis.totals
        self._settings, self._budgets, self._currency = settings, budgets, currency
        self._compared: tuple[Market, Compared, Comparison] | None = None
        self._comparison: Comparison | None = None

    def heading(self) -> str:
        market, totals = self.market, self._totals
        effects = ", ".join(f"{effect:.3g}" for effect in market.slot_effects)
        lines = [
            f"A market from {totals.bids.sum():,} bids in {totals.auctions.sum():,} auctions",
            f"Advertisers: {len(market.advertisers):,}. Segments: {len(market.segments):,}. "
            f"Valuation rule: {self._sample.behaviour.rule.name}.",
            f"Slot effects: {effects}",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def to_frame(self) -> pd.DataFrame:
        """A row for each segment: its traffic, and what a click there is worth.

        `targeting_rate` is the share of bidders that value the segment at all, and `mean_value`
        their mean value per click. `auctions` and `bids` count the logs.
        """
        market, values = self.market, segment_values(self.market)
        return pd.DataFrame(
            {
                "segment": market.segments.names,
                "probability": market.segments.probabilities,
                "auctions": self._totals.auctions,
                "bids": self._totals.bids,
                "click_effect": market.segments.click_effects,
                "targeting_rate": values.targeting_rate,
                "mean_value": values.mean_value,
                "mean_reserve": [reserve.mean for reserve in market.reserves or ()],
            }
        )

    def plot(self, axes: Axes | None = None) -> Axes:
        """The mean value per click in each of the 30 busiest segments."""
        frame = self.to_frame().nlargest(_MOST_PLOTTED, "probability")
        frame = frame.sort_values("mean_value", ascending=False)
        label = "Mean value per click, among bidders who want the segment"
        return dot_plot(
            list(frame["segment"]), frame["mean_value"], label, percent=False, axes=axes
        )

    def compare(self, run_tasks: RunTasks = run_serially) -> Comparison:
        """What each mechanism earns, `IBPA-robust` included, after any budgets. Computed once.

        Without budgets it is the table `counterfactual_metrics` of a run. With them, advertisers
        pace their bids under each mechanism.
        """
        if self._comparison is None:
            market, compared, comparison = self._before_budgets(run_tasks)
            if limits := self._spending.limits(market, self._settings.log_days):
                size, seed = comparison.auctions, self._settings.seed
                paced = pace(market, compared.mechanisms, size, seed, run_tasks, limits)
                comparison = simulate(market, paced, size, seed, run_tasks)
            self._comparison = comparison
        return self._comparison

    def backtest(self, run_tasks: RunTasks = run_serially) -> Backtest:
        """Estimate again from three quarters of the logs, and predict the other quarter."""
        return self._asked_for(evidence.backtest, run_tasks, self._sample)

    def intervals(self, run_tasks: RunTasks = run_serially) -> UpliftIntervals:
        """A 90% interval for every uplift before budgets, by estimating from halves of the logs."""
        _, compared, _ = self._before_budgets(run_tasks)
        self._warn_of_budgets()
        run, logged = analysing.Runner(self._settings, run_tasks), self._basis.auctions
        tuned = run(rehearsal.reserve_tuning, logged)
        rehearsed = run(rehearsal.rehearsal, logged, compared, tuned, self._spending).rehearsal
        inputs = self._sample, compared, logged, rehearsed
        return self._asked_for(evidence.uplift_intervals, run_tasks, *inputs)

    def sensitivity(self, run_tasks: RunTasks = run_serially) -> SensitivityTable:
        """The uplifts before budgets, under each assumption that logs cannot settle."""
        _, compared, _ = self._before_budgets(run_tasks)
        self._warn_of_budgets()
        return self._asked_for(evidence.sensitivity, run_tasks, self._sample, compared)

    @cached_property
    def _spending(self) -> Spending:
        return analysing.spending(self._basis, self._budgets, analysing.Runner(self._settings))

    def _before_budgets(self, run_tasks: RunTasks) -> tuple[Market, Compared, Comparison]:
        if self._compared is None:
            run = analysing.Runner(self._settings, run_tasks)
            self._compared = analysing.compare(self._basis, self._spending, run)
        return self._compared

    def _asked_for(self, step: Step[Result], run_tasks: RunTasks, *inputs: object) -> Result:
        """A step that is asked for by name runs even if the setting `skip` leaves it out."""
        run = analysing.Runner(self._settings.model_copy(update={"skip": ()}), run_tasks)
        if (result := run(step, *inputs)) is None:
            raise InputError(" ".join(run.notes))
        for message in run.warnings:
            warnings.warn(message, stacklevel=3)
        return result

    def _warn_of_budgets(self) -> None:
        if self._budgets:
            advice = "`ibpa.analyse` gives the gain after them."
            warnings.warn(f"These uplifts leave out the budgets. {advice}", stacklevel=3)
