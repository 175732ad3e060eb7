"""Today's auction, simulated on an estimate from some auctions, against the logs of the others."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.dot_plot import dot_plot
from ibpa_assets.core.findings import Findings, Verdict
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.estimate import Estimate
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.priors.observations import held_out_auctions
from ibpa_assets.estimation.replay import replay
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.market import Market

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

FEWEST_AUCTIONS = 120
TOLERANCE = 0.1
_FEWEST_IN_SEGMENT = 10
# Segments are many and thin, so each is allowed more standard errors and a wider tolerance.
_OVERALL_ERRORS, _SEGMENT_ERRORS = 2, 3
_SEGMENT_TOLERANCES = 2
_MOST_IN_FAILED_SEGMENTS = 0.2

# The rows of every table of outcomes here. Each measure is the ratio of two of them.
_OUTCOMES = ("spend", "clicks", "filled", "slots", "auctions")
_SPEND, _CLICKS, _FILLED, _SLOTS, _AUCTIONS = range(len(_OUTCOMES))
MEASURES = {
    "revenue": (_SPEND, _AUCTIONS),
    "price_per_click": (_SPEND, _CLICKS),
    "fill_rate": (_FILLED, _SLOTS),
}


class BacktestVerdict(NamedTuple):
    """How a back-test ended, on bids or on decision logs.

    Attributes:
        passed: Whether every miss is within the tolerance, or else within noise.
        gap: The largest relative miss of an overall measure.
    """

    passed: bool
    gap: float
    message: str

    @classmethod
    def of(cls, checks: Iterable[Verdict], gaps: Iterable[float | None]) -> BacktestVerdict:
        """Passed if all checks passed, with the findings of those that decide it."""
        checks = list(checks)
        failures = [check for check in checks if not check.passed]
        message = " ".join(check.message for check in failures or checks)
        return cls(not failures, max((abs(gap or 0) for gap in gaps), default=0.0), message)

    def is_inconclusive(self, tolerance: float) -> bool:
        """Whether it missed by more than the tolerance, and passed only since noise may be why."""
        return self.passed and self.gap > tolerance


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Displayed):
    """Today's auction as simulated, against held-out logs.

    Attributes:
        rows: One for each measure overall (`segment` is None) and in each segment with enough data.
            `training` is the measure in the logs that the estimate saw, in the held-out mix of
            segments. It splits a gap into a change in the logs and an error of the model.
        by_days: Whether the latest days were held out, and not auctions at random.
        tolerance: The relative gap past which a measure fails, if noise cannot explain it.
        advice: What to try if it fails.
    """

    rows: list[dict[str, Any]]
    by_days: bool
    tolerance: float
    advice: str = ""

    shown_columns: ClassVar = {
        "segment": "",
        "measure": "",
        "logged": ".4g",
        "simulated": ".4g",
        "gap": "+.1%",
        "passed": "",
    }

    @property
    def overall(self) -> list[dict[str, Any]]:
        """The rows for all segments together."""
        return [row for row in self.rows if row["segment"] is None]

    @property
    def passed(self) -> bool:
        """Whether every overall measure passed."""
        return all(row["passed"] for row in self.overall)

    @property
    def failed_share(self) -> float:
        """The share of held-out auctions that lie in segments with a failed measure."""
        failed = {r["segment"]: r["held_out_auctions"] for r in self.rows if not r["passed"]}
        failed.pop(None, None)
        return sum(failed.values()) / self.rows[0]["held_out_auctions"]

    def to_frame(self) -> pd.DataFrame:
        """The rows of the table `backtest`."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def heading(self) -> str:
        return f"The back-test {'passed' if self.passed else 'failed'}. {self._gaps()}"

    def plot(self, axes: Axes | None = None) -> Axes:
        """The gap in revenue, overall and in each segment."""
        rows = [row for row in self.rows if row["measure"] == "revenue"]
        labels = [row["segment"] or "All segments" for row in rows]
        gaps = [row["gap"] for row in rows]
        return dot_plot(labels, gaps, "Simulated revenue against held-out logs", axes=axes)

    def findings(self) -> Findings:
        findings, gaps = Findings(), self._gaps()
        if self.passed and any(abs(row["gap"] or 0) > self.tolerance for row in self.overall):
            findings.warn(
                f"{gaps} That passes only because the logs are too few to rule out chance."
            )
        message = gaps if self.passed else f"{gaps} {self.advice}".rstrip()
        findings.check("gsp_matches_logs", self.passed, message)
        is_small = self.failed_share <= _MOST_IN_FAILED_SEGMENTS
        findings.check("segments_match_logs", is_small, self._on_segments())
        findings.show(**{f"gap in {row['measure']}": row["gap"] for row in self.overall})
        return findings

    @property
    def verdict(self) -> BacktestVerdict:
        gaps = (row["gap"] for row in self.overall)
        return BacktestVerdict.of(self.findings().verdicts.values(), gaps)

    def _on_segments(self) -> str:
        """In counts, since a share of the auctions can round to none."""
        rows = [row for row in self.rows if row["segment"] is not None]
        tested = {row["segment"] for row in rows}
        failed = {row["segment"]: row["held_out_auctions"] for row in rows if not row["passed"]}
        if not tested:
            return f"No segment has the {_FEWEST_IN_SEGMENT} held-out auctions that a test needs."
        sentence = f"Segments that fail: {len(failed) or 'none'} of the {len(tested):,} tested"
        if failed:
            held_out = self.rows[0]["held_out_auctions"]
            return f"{sentence}, with {sum(failed.values()):,} of {held_out:,} held-out auctions."
        largest = max((row["gap"] or 0 for row in rows), key=abs)
        is_past = abs(largest) > _SEGMENT_TOLERANCES * self.tolerance
        excuse = ", which may be chance" if is_past else ""
        return f"{sentence}. The largest gap in one is {largest:+.1%}{excuse}."

    def _gaps(self) -> str:
        gaps = ", ".join(
            f"{row['measure'].replace('_', ' ')} "
            + ("zero in the logs" if row["gap"] is None else f"{row['gap']:+.1%}")
            for row in self.overall
        )
        held_out = "the latest days" if self.by_days else "a random quarter of the auctions"
        sentence = f"Today's auction, simulated, against the logs of {held_out}: {gaps}."
        revenue = self.overall[0]
        if abs(revenue["gap"] or 0) <= self.tolerance or not revenue["training"]:
            return sentence
        return (
            f"{sentence} In revenue, the other auctions' own logs differ from those by "
            f"{revenue['training'] / revenue['logged'] - 1:+.1%}, and the model from them by "
            f"{revenue['simulated'] / revenue['training'] - 1:+.1%}."
        )


def backtest(
    inputs: EstimationInputs,
    auctions: int = 400_000,
    run_tasks: RunTasks = run_serially,
    tolerance: float = TOLERANCE,
) -> Backtest:
    """A measure fails when its gap is past the tolerance and noise cannot explain it.

    The estimate and the simulation are means over auctions too, and as noisy for their number. So
    the gap's standard error is the held-out one times sqrt(1 + n / n_training + n / n_simulated),
    where n counts the held-out auctions.
    """
    if len(inputs.log) < FEWEST_AUCTIONS:
        raise InputError(f"a back-test needs at least {FEWEST_AUCTIONS} auctions")
    held_out = held_out_auctions(inputs.log, generator(inputs.seed, Stream.BACKTEST))
    training = inputs.log.take(~held_out)
    filled = Qualities.of(inputs.log, inputs.clicks.qualities).fill(inputs.log)
    testing = filled.take(held_out)
    estimate = inputs.estimate_afresh(training)
    names = inputs.labels.segments
    tested = np.bincount(testing.segment, minlength=len(names))
    trained = np.bincount(training.segment, minlength=len(names))

    logged = _logged_outcomes(testing, estimate.market)
    centred = _centred(logged, testing.segment, tested)
    simulated = _simulated_outcomes(estimate, inputs, auctions, run_tasks)
    # The simulation takes the held-out mix of segments, whose noise would hide other faults.
    drawn = simulated[_AUCTIONS].copy()
    simulated *= tested / np.maximum(drawn, 1e-9)
    fitted_to = _logged_outcomes(filled.take(~held_out), estimate.market)
    fitted_to = np.array([np.bincount(training.segment, row, len(names)) for row in fitted_to])
    fitted_to *= tested / np.maximum(trained, 1)

    def compared(
        name: str | None, positions: np.ndarray | slice, tolerance: float, errors: float
    ) -> list[dict[str, Any]]:
        segments = np.unique(testing.segment[positions])
        n = tested[segments].sum()
        noise = np.sqrt(1 + n / max(trained[segments].sum(), n) + n / max(drawn[segments].sum(), 1))
        measures = _measures(
            logged=logged[:, positions].sum(axis=1),
            simulated=simulated[:, segments].sum(axis=1),
            centred=centred[:, positions],
            tolerance=tolerance,
            errors=errors * noise,
        )
        in_training = _ratios(fitted_to[:, segments].sum(axis=1))
        return [
            {"segment": name} | row | {"training": in_training[row["measure"]]} for row in measures
        ]

    rows = compared(None, slice(None), tolerance, _OVERALL_ERRORS)
    for t, positions in enumerate(testing.by_segment(len(names))):
        if len(positions) >= _FEWEST_IN_SEGMENT and drawn[t]:
            rows += compared(names[t], positions, _SEGMENT_TOLERANCES * tolerance, _SEGMENT_ERRORS)
    advice = ""
    if inputs.behaviour.rule.envy_free and inputs.log.slots.max() > 1:
        advice = "If bidders cannot see each other's bids, try --valuation-rule best-response."
    return Backtest(rows, bool(testing.day.min() > training.day.max()), tolerance, advice)


def _logged_outcomes(log: AuctionLog, market: Market) -> np.ndarray:
    """What the logged bids imply at the market's click effects. Shape [outcomes, auctions]."""
    replayed = replay(log, market.slot_effects, market.pricing)
    auction = log.per_bid(np.arange(len(log)))
    by_bid = (replayed.spend, replayed.clicks, replayed.slot > 0)
    totals = [np.bincount(auction, column, len(log)) for column in by_bid]
    outcomes = np.vstack([*totals, log.slots, np.ones(len(log))])
    outcomes[[_SPEND, _CLICKS]] *= market.segments.click_effects[log.segment]
    return outcomes


def _simulated_outcomes(
    estimate: Estimate, inputs: EstimationInputs, auctions: int, run_tasks: RunTasks
) -> np.ndarray:
    """Totals over the simulated auctions that would draw a bid. Shape [outcomes, segments]."""
    today = {"today": Gsp.logged(estimate.market, inputs.study.equilibrium)}
    rows = simulate(estimate.market, today, auctions, inputs.seed, run_tasks).by_segment()
    totals = auctions * np.array([[row[outcome] for row in rows] for outcome in _OUTCOMES])
    totals[[_SLOTS, _AUCTIONS]] *= estimate.logged
    return totals


def _centred(outcomes: np.ndarray, segment: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Outcomes less their segment's mean, scaled so that their squares are unbiased variances."""
    totals = np.array([np.bincount(segment, row, len(counts)) for row in outcomes])
    means = totals / np.maximum(counts, 1)
    bessel = np.sqrt(counts / np.maximum(counts - 1, 1))
    return (outcomes - means[:, segment]) * bessel[segment]


def _ratios(totals: np.ndarray) -> dict[str, float]:
    return {
        measure: float(totals[numerator] / (totals[denominator] or np.inf))
        for measure, (numerator, denominator) in MEASURES.items()
    }


def _measures(
    logged: np.ndarray, simulated: np.ndarray, centred: np.ndarray, tolerance: float, errors: float
) -> list[dict[str, Any]]:
    """A row for each ratio r = sum(x) / sum(y), whose error is norm(x - r y) / sum(y)."""
    rows, in_logs, in_simulation = [], _ratios(logged), _ratios(simulated)
    for measure, (numerator, denominator) in MEASURES.items():
        base, real, modelled = (
            logged[denominator] or np.inf,
            in_logs[measure],
            in_simulation[measure],
        )
        if numerator == _FILLED:
            modelled = min(modelled, 1)
        error = np.linalg.norm(centred[numerator] - real * centred[denominator]) / base
        rows.append(
            {
                "measure": measure,
                "held_out_auctions": centred.shape[1],
                "logged": float(real),
                "logged_se": float(error),
                "simulated": float(modelled),
                "gap": float(modelled / real - 1) if real else None,
                "passed": bool(abs(modelled - real) <= max(tolerance * real, errors * error)),
            }
        )
    return rows
