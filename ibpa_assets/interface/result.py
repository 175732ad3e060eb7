"""What `ibpa.estimate` returns: the market, and the way to the evidence on it."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from itertools import permutations
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.dot_plot import dot_plot
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual import Comparison, design_mechanisms, simulate
from ibpa_assets.estimation.logs import ClickReport
from ibpa_assets.estimation.summary import segment_values
from ibpa_assets.estimation.values.intervals import SegmentTotals
from ibpa_assets.evidence import backtesting, tables
from ibpa_assets.evidence.inputs import EstimationInputs, revenues_of
from ibpa_assets.market import Market
from ibpa_assets.settings import Settings
from ibpa_assets.settings.evidence import backtest_study, sensitivity_study
from ibpa_assets.settings.study import as_simulated, coarse_study_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PLOTTED = 30


class MarketEstimate(Displayed):
    """A market estimated from logs. Its methods follow the settings given to `estimate`.

    Attributes:
        market: What `compare`, `build_plan` and `audit` take.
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
        *,
        market: Market,
        warnings: list[str],
        notes: list[str],
        settings: Settings,
        inputs: EstimationInputs,
        report: ClickReport,
        totals: SegmentTotals,
    ) -> None:
        self.market, self.warnings, self.notes = market, warnings, notes
        self._settings, self._inputs, self._report, self._totals = settings, inputs, report, totals
        self._comparison: Comparison | None = None
        self._mechanisms: dict[str, Mechanism] = {}

    def heading(self) -> str:
        market, totals = self.market, self._totals
        effects = ", ".join(f"{effect:.3g}" for effect in market.slot_effects)
        lines = [
            f"A market from {totals.bids.sum():,} bids in {totals.auctions.sum():,} auctions",
            f"Advertisers: {len(market.advertisers):,}. Segments: {len(market.segments):,}. "
            f"Valuation rule: {self._inputs.behaviour.rule.name}.",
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
        """The comparison of mechanisms that `ibpa run` would make. It is computed once."""
        if self._comparison is None:
            market = as_simulated(self.market, self._settings)
            study, seed = self._inputs.study, self._inputs.seed
            self._mechanisms = design_mechanisms(market, study, seed, run_tasks=run_tasks)
            self._comparison = simulate(market, self._mechanisms, study.auctions, seed, run_tasks)
        return self._comparison

    def backtest(self, run_tasks: RunTasks = run_serially) -> backtesting.Backtest:
        """Estimate again from three quarters of the logs, and predict the other quarter."""
        study = backtest_study(self._settings)
        result = backtesting.backtest(replace(self._inputs, study=study), study.auctions, run_tasks)
        _raise_warnings(result.findings())
        return result

    def intervals(self, run_tasks: RunTasks = run_serially) -> tables.UpliftIntervals:
        """A 90% interval for every uplift of `compare()`, by estimating from halves of the logs."""
        inputs = replace(self._inputs, study=coarse_study_of(self._settings))
        uplifts = _uplift_rows(self.compare(run_tasks))
        replicates = self._settings.bootstrap_replicates
        return tables.uplift_intervals(
            inputs, self._report, self._mechanisms, uplifts, replicates, run_tasks
        )

    def sensitivity(self, run_tasks: RunTasks = run_serially) -> tables.SensitivityTable:
        """The uplifts of `compare()` under each assumption that logs cannot settle."""
        inputs = replace(self._inputs, study=sensitivity_study(self._settings))
        result = tables.sensitivity_table(inputs, revenues_of(self.compare(run_tasks)), run_tasks)
        _raise_warnings(result.findings())
        return result


def _raise_warnings(findings: Findings) -> None:
    for message in findings.warnings:
        warnings.warn(message, stacklevel=3)


def _uplift_rows(comparison: Comparison) -> list[dict[str, Any]]:
    rows = []
    for mechanism, baseline in permutations(comparison.mechanisms, 2):
        uplift, error = (
            None if math.isnan(figure) else figure
            for figure in comparison.uplift(mechanism, baseline)
        )
        rows.append(
            {"mechanism": mechanism, "baseline": baseline, "uplift": uplift, "uplift_se": error}
        )
    return rows
