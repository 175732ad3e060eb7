"""Intervals for uplifts, by repeating estimation and curve fitting on halves of the logs.

Each replicate draws half of the days, or of the auctions, without replacement. Its estimate varies
around the whole log's as that varies around the truth. Drawing with replacement would repeat an
advertiser's bids, which would pass for proof that its values are predictable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ibpa_assets.errors import InputError
from ibpa_assets.estimation.clicks import fit_clicks
from ibpa_assets.estimation.logs import ClickReport
from ibpa_assets.evidence.case import Case
from ibpa_assets.tasks import RunTasks, run_serially

LEVEL = 0.9
FEWEST_AUCTIONS = 20
FEWEST_DAYS = 6
_AT_ONCE_BIDS = 10_000_000  # in the replicates that wait for a worker


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Each mechanism's revenue in each replicate, from `units` days or auctions (`resampled`)."""

    revenues: dict[str, np.ndarray]
    resampled: str
    units: int

    def interval(
        self, mechanism: str, baseline: str, uplift: float, level: float = LEVEL
    ) -> tuple[float, float, float] | None:
        """The ends of Student's interval around `uplift`, and its standard error.

        It is symmetric in the logarithm of the ratio. None if a replicate earned nothing.
        """
        ours, theirs = self.revenues[mechanism], self.revenues[baseline]
        if min(ours.min(), theirs.min(), 1 + uplift) <= 0:
            return None
        half = self.units // 2
        error = np.std(np.log(ours / theirs), ddof=1) * np.sqrt(half / (self.units - half))
        # The error is itself uncertain, through both the replicates and the units.
        degrees = 1 / (1 / (len(ours) - 1) + 1 / (self.units - 1))
        reach = np.exp(stdtrit(max(degrees, 1), (1 + level) / 2) * error)
        return (1 + uplift) / reach - 1, (1 + uplift) * reach - 1, (1 + uplift) * error


def bootstrap(
    case: Case, report: ClickReport, replicates: int, run_tasks: RunTasks = run_serially
) -> Bootstrap:
    """Replicates share their simulation draws, so that they differ by their data."""
    if len(case.log) < FEWEST_AUCTIONS:
        raise InputError(f"a bootstrap needs at least {FEWEST_AUCTIONS} auctions")
    days, unit = np.unique(case.log.day, return_inverse=True)
    if days[0] < 0 or _effective_number(np.bincount(unit)) < FEWEST_DAYS - 0.5:
        days, unit = days[:0], np.arange(len(case.log))
    units = int(unit.max()) + 1

    def replicate(number: int) -> Case:
        rng = np.random.default_rng([case.seed, 13, number])
        kept = rng.permutation(units) < units // 2
        half = case.on(case.log.take(kept[unit]))
        clicks = _half_of(report, days, kept[: len(days)], rng)
        if not clicks.clicks.any():
            return half
        slots = len(case.clicks.slot_effects)
        return replace(half, clicks=fit_clicks(clicks, slots, goodness=False))

    results: list[dict[str, float]] = []
    at_once = max(2 * _AT_ONCE_BIDS // len(case.log.bid), 8)
    for first in range(0, replicates, at_once):
        numbers = range(first, min(first + at_once, replicates))
        results += run_tasks([replicate(n).revenues for n in numbers], "Bootstrap")
    revenues = {name: np.array([result[name] for result in results]) for name in results[0]}
    return Bootstrap(revenues, "days" if len(days) else "auctions", units)


def _effective_number(sizes: np.ndarray) -> float:
    return float(sizes.sum() ** 2 / np.sum(sizes.astype(float) ** 2))


def _half_of(
    report: ClickReport, days: np.ndarray, kept: np.ndarray, rng: np.random.Generator
) -> ClickReport:
    """The same days as the auctions where it can, and otherwise half of the impressions."""
    own, day = np.unique(report.day, return_inverse=True)
    if len(own) >= FEWEST_DAYS and own[0] >= 0:
        chosen = rng.permutation(len(own)) < len(own) // 2
        chosen[np.isin(own, days)] = kept[np.isin(days, own)]
        return report.take(chosen[day])
    clicks = rng.binomial(report.clicks, 0.5)
    misses = rng.binomial(report.impressions - report.clicks, 0.5)
    return replace(report, impressions=clicks + misses, clicks=clicks)
