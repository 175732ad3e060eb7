"""The bootstrap and the sensitivity analysis, as tables around the main comparison's figures."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypedDict, TypeVar

import numpy as np

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.mechanisms import IBPA_MATCHED, MECHANISM_TABLE, today_among
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.dot_plot import dot_plot
from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual.earnings import Earnings
from ibpa_assets.estimation.logs import ClickReport
from ibpa_assets.evidence.bootstrap import FEWEST_DAYS, LEVEL, PRECISION, Bootstrap, bootstrap
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.evidence.model_error import ModelError
from ibpa_assets.evidence.sensitivity import TOP_SHARE, Sensitivity, sensitivity

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Row = dict[str, Any]

# Revenue rests on the top bids if cutting them moves it by this share, and beyond noise.
_MOST_ON_TOP_BIDS = 0.05
_CLEAR_ERRORS = 3


class _PairRow(TypedDict):
    mechanism: str
    baseline: str
    uplift: float | None  # None where the baseline earns nothing


class IntervalRow(_PairRow):
    """An uplift's interval at the confidence `level`, and the standard errors behind it."""

    lower: float | None
    upper: float | None
    level: float
    bootstrap_se: float | None
    simulation_se: float | None
    replicates: int
    resampled: str
    misfit_se: float | None
    reading_se: float | None


def misfit_share_of(row: IntervalRow) -> float:
    """Of the variance behind an interval. Those of earlier releases have none."""
    others = row.get("bootstrap_se"), row.get("simulation_se"), row.get("reading_se")
    misfit = (row.get("misfit_se") or 0.0) ** 2
    return misfit and misfit / (misfit + sum(error**2 for error in others if error))


class SensitivityRow(_PairRow):
    """An uplift under one setting of one assumption. Unless `held_fixed`, the plan is refitted."""

    assumption: str
    setting: str
    is_base: bool
    held_fixed: bool
    revenue: float
    baseline_revenue: float
    simulation_se: float | None


_Pair = TypeVar("_Pair", bound=_PairRow)


@dataclass(frozen=True, eq=False, repr=False)
class _UpliftRows(Displayed, Generic[_Pair]):
    """Uplifts over several baselines, of which a summary shows those over today's auction."""

    rows: list[_Pair]

    @property
    def today(self) -> str | None:
        return today_among({row["baseline"] for row in self.rows})

    def to_frame(self) -> pd.DataFrame:
        """Every row, with all baselines."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def _formatted(self) -> pd.DataFrame:
        return super()._formatted()[[row["baseline"] == self.today for row in self.rows]]

    def _over_today(self) -> list[_Pair]:
        return [row for row in self.rows if row["baseline"] == self.today]


@dataclass(frozen=True, eq=False, repr=False)
class UpliftIntervals(_UpliftRows[IntervalRow]):
    """A 90% interval for every uplift, with the columns of the table `uplift_intervals`."""

    bootstrap: Bootstrap
    dated: bool
    revenues: Mapping[str, float]  # of the main comparison

    shown_columns: ClassVar = {"mechanism": "", "uplift": "+.1%", "lower": "+.1%", "upper": "+.1%"}

    def heading(self) -> str:
        return (
            f"Revenue over {self.today}, with {LEVEL:.0%} intervals from "
            f"{len(self.bootstrap.revenues)} halves of the {self.bootstrap.resampled}"
        )

    def plot(self, axes: Axes | None = None) -> Axes:
        """Each mechanism's uplift over today's auction, and its interval."""
        rows = self._over_today()
        uplifts, lower, upper = np.array(
            [(r["uplift"], r["lower"], r["upper"]) for r in rows], float
        ).T
        return dot_plot(
            [row["mechanism"] for row in rows],
            uplifts,
            f"Revenue over {self.today}, with {LEVEL:.0%} intervals",
            ranges=(lower, upper),
            axes=axes,
        )

    def replicate_rows(self) -> list[Row]:
        """Every replicate, centred on the main comparison to remove their common error."""
        names, earned = self.bootstrap.mechanisms, self.bootstrap.revenues.mean(axis=1)
        means = earned.mean(axis=0)
        centred = earned * [self.revenues[name] for name in names] / np.where(means > 0, means, 1)
        return [
            {"replicate": number, "mechanism": mechanism, "revenue": revenue}
            for number, row in enumerate(centred.tolist(), 1)
            for mechanism, revenue in zip(names, row, strict=True)
        ]

    def findings(self) -> Findings:
        findings = Findings()
        findings.show(resampled=self.bootstrap.resampled, units=self.bootstrap.units)
        if self.bootstrap.resampled == "auctions" and self.dated:
            findings.note(
                f"The logs do not spread over {FEWEST_DAYS} days, so the bootstrap draws "
                "auctions. Its intervals leave out changes from day to day."
            )
        return findings


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityTable(_UpliftRows[SensitivityRow]):
    """The uplifts under each other assumption, with the columns of the table `sensitivity`."""

    analysis: Sensitivity

    shown_columns: ClassVar = {
        "assumption": "",
        "setting": "",
        "is_base": "",
        "mechanism": "",
        "uplift": "+.1%",
    }

    def heading(self) -> str:
        return f"Revenue over {self.today}, with one assumption changed at a time"

    def plot(self, axes: Axes | None = None) -> Axes:
        """The uplift of IBPA-matched, or else of the first plan, under each assumption."""
        names = [row["mechanism"] for row in self.rows]
        shown = IBPA_MATCHED if IBPA_MATCHED in names else names[0]
        rows = [row for row in self._over_today() if row["mechanism"] == shown]
        labels = [
            f"{row['assumption']}: {row['setting']}{' (assumed)' if row['is_base'] else ''}"
            for row in rows
        ]
        uplifts = np.array([row["uplift"] for row in rows], float)
        return dot_plot(labels, uplifts, f"{shown} over {self.today}", axes=axes)

    def top_bid_rows(self) -> list[Row]:
        """For each mechanism, the share of its revenue that rests on the highest bids."""
        without_top = self.analysis.without_top
        return [
            {
                "mechanism": name,
                "threshold": self.analysis.threshold,
                "revenue": revenue,
                "revenue_without": without_top[name],
                "share": 1 - without_top[name] / revenue if revenue else 0.0,
            }
            for name, revenue in self.analysis.base.items()
        ]

    def findings(self) -> Findings:
        worst = max(self.top_bid_rows(), key=lambda row: abs(row["share"]))
        metrics = {row["mechanism"]: row for row in self.analysis.simulated.metrics()}
        simulated = metrics[worst["mechanism"]]
        # The share compares two simulations, each with this error.
        noise = 2**0.5 * simulated["revenue_se"] / (simulated["revenue"] or 1)
        findings = Findings()
        findings.check(
            "not_decided_by_top_bids",
            abs(worst["share"]) <= max(_MOST_ON_TOP_BIDS, _CLEAR_ERRORS * noise),
            f"Cutting the highest {TOP_SHARE:.1%} of bids to {worst['threshold']:,.4g} moves "
            f"revenue by at most {-worst['share']:+.1%}, under {worst['mechanism']}.",
        )
        return findings


def uplift_intervals(
    inputs: EstimationInputs,
    report: ClickReport,
    mechanisms: Mapping[str, Mechanism],
    earnings: Earnings,
    replicates: int,
    run_tasks: RunTasks = run_serially,
    precision: float | None = PRECISION,
    model: ModelError | None = None,
    watched: Sequence[str] | None = None,
) -> UpliftIntervals:
    """Intervals around the uplift of each mechanism over each other one.

    Args:
        earnings: Those of the main comparison, on which the intervals are centred.
        precision: As in `bootstrap`.
        model: The errors that no half of the logs shows. They widen every interval.
        watched: The mechanisms that must reach that precision, if not all.
    """
    model_errors = {
        name: math.hypot(*model.of(name, earnings.today)) if model else 0.0
        for name in watched or mechanisms
    }
    halves = bootstrap(inputs, report, mechanisms, replicates, run_tasks, precision, model_errors)
    rows: list[IntervalRow] = []
    for mechanism, baseline in sorted(permutations(mechanisms, 2)):
        uplift = simulation_error = misfit = reading = interval = None
        if (pair := (mechanism, baseline)) in earnings.uplifts:
            uplift, simulation_error = earnings.uplifts[pair]
            errors = model.of(mechanism, baseline) if model else (0.0, 0.0)
            misfit, reading = ((1 + uplift) * each for each in errors)
            other_error = math.hypot(simulation_error, misfit, reading)
            interval = halves.interval(mechanism, baseline, uplift, other_error)
        lower, upper, error = interval or (None, None, None)
        rows.append(
            {
                "mechanism": mechanism,
                "baseline": baseline,
                "uplift": uplift,
                "lower": lower,
                "upper": upper,
                "level": LEVEL,
                "bootstrap_se": error,
                "simulation_se": simulation_error,
                "replicates": replicates,
                "resampled": halves.resampled,
                "misfit_se": misfit,
                "reading_se": reading,
            }
        )
    dated = bool(inputs.log.day.max() >= 0)
    return UpliftIntervals(rows, halves, dated, earnings.revenues)


def sensitivity_table(
    inputs: EstimationInputs,
    revenues: Mapping[str, float],
    fixed: Mapping[str, Mechanism],
    run_tasks: RunTasks = run_serially,
) -> SensitivityTable:
    """The IBPA rules and the `fixed` plans over each other mechanism, anchored at `revenues`."""
    analysis = sensitivity(inputs, run_tasks, fixed).anchored(revenues)
    ours = [m for m in analysis.base if m in fixed or MECHANISM_TABLE[m].family == "ibpa"]
    baselines = [name for name in analysis.base if name not in ours]
    rows: list[SensitivityRow] = [
        {
            "assumption": assumption,
            "setting": setting,
            "is_base": analysis.base_settings[assumption] == setting,
            "mechanism": mechanism,
            "held_fixed": mechanism in fixed,
            "baseline": baseline,
            "revenue": earned[mechanism],
            "baseline_revenue": earned[baseline],
            "uplift": earned[mechanism] / earned[baseline] - 1 if earned[baseline] else None,
            "simulation_se": _simulation_error(analysis, mechanism, baseline),
        }
        for (assumption, setting), earned in analysis.scenarios.items()
        for mechanism in ours
        for baseline in baselines
    ]
    return SensitivityTable(rows, analysis)


def _simulation_error(analysis: Sensitivity, mechanism: str, baseline: str) -> float | None:
    if not analysis.base[baseline]:
        return None
    _, error = analysis.simulated.uplift(mechanism, baseline)
    return error
