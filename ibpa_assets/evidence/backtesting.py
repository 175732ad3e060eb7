"""Today's auction, simulated on an estimate from some auctions, against the logs of the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ibpa_assets.auction import Gsp
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.bounds import logged_outcomes
from ibpa_assets.estimation.observations import held_out_auctions
from ibpa_assets.estimation.quality import Qualities
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.tasks import RunTasks, run_serially

FEWEST_AUCTIONS = 120
_SEGMENT_AUCTIONS = 10
_SPEND, _CLICKS, _FILLED, _SLOTS, _AUCTIONS = range(5)
MEASURES = {
    "revenue": (_SPEND, _AUCTIONS),
    "price_per_click": (_SPEND, _CLICKS),
    "fill_rate": (_FILLED, _SLOTS),
}


@dataclass(frozen=True, eq=False)
class Backtest:
    """A row for each measure overall (`segment` is None) and in each segment with enough data."""

    rows: list[dict[str, Any]]
    by_days: bool

    @property
    def overall(self) -> list[dict[str, Any]]:
        return [row for row in self.rows if row["segment"] is None]

    @property
    def failed_share(self) -> float:
        """The share of held-out auctions that lie in segments with a failed measure."""
        failed = {r["segment"]: r["held_out_auctions"] for r in self.rows if not r["passed"]}
        failed.pop(None, None)
        return sum(failed.values()) / self.rows[0]["held_out_auctions"]


def backtest(
    case: EstimationInputs, auctions: int = 400_000, run_tasks: RunTasks = run_serially
) -> Backtest:
    """A measure fails when its gap is past the tolerance and noise cannot explain it.

    Figures are per logged auction, so simulated auctions that would draw no bid do not count.
    """
    if len(case.log) < FEWEST_AUCTIONS:
        raise InputError(f"a back-test needs at least {FEWEST_AUCTIONS} auctions")
    held_out = held_out_auctions(case.log, np.random.default_rng([case.seed, 14]))
    known = case.log.take(~held_out)
    estimate = case.on(known).estimate()
    market = estimate.market
    today = {"today": Gsp.logged(market, case.study.equilibrium)}
    rows = simulate(market, today, auctions, case.seed, run_tasks).by_segment()
    keys = ("spend", "clicks", "filled", "slots", "auctions")
    simulated = auctions * np.array([[row[key] for row in rows] for key in keys])
    simulated[[_SLOTS, _AUCTIONS]] *= estimate.logged

    log = Qualities.of(case.log, case.clicks.qualities).fill(case.log).take(held_out)
    logged = np.vstack([logged_outcomes(log, market.slot_effects), log.slots, np.ones(len(log))])
    logged[[_SPEND, _CLICKS]] *= market.segments.click_effects[log.segment]
    # The simulation takes the held-out mix of segments, whose noise would hide other faults.
    size = len(rows)
    counts, trained = (np.bincount(part.segment, minlength=size) for part in (log, known))
    drawn = simulated[_AUCTIONS].copy()
    simulated *= counts / np.maximum(drawn, 1e-9)
    means = np.array([np.bincount(log.segment, row, size) for row in logged]) / np.maximum(
        counts, 1
    )
    unbiased = np.sqrt(counts / np.maximum(counts - 1, 1))
    centred = (logged - means[:, log.segment]) * unbiased[log.segment]

    def compared(segment: int | None, own: np.ndarray | slice) -> list[dict[str, Any]]:
        part = np.unique(log.segment[own])
        # The estimate and the simulation are means over auctions too, as noisy for their number.
        held = counts[part].sum()
        noise = np.sqrt(
            1 + held / max(trained[part].sum(), held) + held / max(drawn[part].sum(), 1)
        )
        tolerance = case.settings.backtest_tolerance
        limits = (tolerance, 2 * noise) if segment is None else (2 * tolerance, 3 * noise)
        totals = logged[:, own].sum(axis=1), simulated[:, part].sum(axis=1)
        name = None if segment is None else case.labels.segments[segment]
        return [{"segment": name} | row for row in _measures(*totals, centred[:, own], *limits)]

    found = compared(None, slice(None))
    for t, own in enumerate(log.by_segment(size)):
        found += compared(t, own) if len(own) >= _SEGMENT_AUCTIONS and drawn[t] else []
    return Backtest(found, bool(log.day.min() > known.day.max()))


def _measures(
    logged: np.ndarray, simulated: np.ndarray, centred: np.ndarray, tolerance: float, errors: float
) -> list[dict[str, Any]]:
    rows = []
    for measure, (above, below) in MEASURES.items():
        base = logged[below] or np.inf
        real, modelled = logged[above] / base, simulated[above] / (simulated[below] or np.inf)
        modelled = min(modelled, 1) if above == _FILLED else modelled
        error = np.linalg.norm(centred[above] - real * centred[below]) / base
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
