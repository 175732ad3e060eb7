"""Intervals for uplifts, by estimating the market again from halves of the logs.

Each replicate draws half of the days, or of the auctions, without replacement, and half of the
advertisers whose bids stand. An estimate from such a half differs from the full estimate by about
as much as the full estimate differs from the truth, so the spread of the replicates is the standard
error. Drawing with replacement would repeat an advertiser's bids, which would pass for proof that
its values are predictable.

The mechanisms are not designed again. Each is at or near an optimum, where a small change in the
design moves revenue only to second order, and it is this design that would be deployed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.counterfactual import Comparison
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.logs import ClickReport
from ibpa_assets.estimation.observations import effective_number
from ibpa_assets.estimation.quality_adjustment import fit_click_model
from ibpa_assets.evidence.held_out import half_of_advertisers
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.streams import Stream, generator
from ibpa_assets.tasks import RunTasks, run_serially

LEVEL = 0.9
FEWEST_AUCTIONS = 20
FEWEST_DAYS = 6
_AT_ONCE_BIDS = 10_000_000  # in the replicates that wait for a worker


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The comparison in each replicate, from halves of `units` days or auctions.

    `resampled` says which, or is "advertisers" where those are halved as well.
    """

    replicates: list[Comparison]
    resampled: str
    units: int

    def interval(
        self, mechanism: str, baseline: str, uplift: float, simulation_error: float = 0.0
    ) -> tuple[float, float, float] | None:
        """The ends of Student's interval around `uplift`, and the sampling error behind it.

        The interval is symmetric in the logarithm of the revenue ratio, and allows for the
        `simulation_error` of `uplift` too. None if a replicate earned nothing.
        """
        uplifts, noise = np.array([c.uplift(mechanism, baseline) for c in self.replicates]).T
        if not (np.append(uplifts, uplift) > -1).all():
            return None
        total, half = np.var(np.log1p(uplifts), ddof=1), self.units // 2
        # The replicates' own simulation error is no part of what the logs leave open.
        net = max(total - np.mean((noise / (1 + uplifts)) ** 2), total / 4)
        sampling = np.array([net, total]) * half / (self.units - half)
        errors = np.sqrt(sampling + (simulation_error / (1 + uplift)) ** 2)
        # Satterthwaite's degrees of freedom. Taking noise out must never widen the interval.
        inflation = np.array([(total / net) ** 2 if net else 1.0, 1.0])
        degrees = 1 / (inflation / (len(uplifts) - 1) + 1 / (self.units - 1))
        reach = np.exp(np.min(stdtrit(np.maximum(degrees, 1), (1 + LEVEL) / 2) * errors))
        return (1 + uplift) / reach - 1, (1 + uplift) * reach - 1, (1 + uplift) * sampling[0] ** 0.5


def bootstrap(
    inputs: EstimationInputs,
    report: ClickReport,
    mechanisms: Mapping[str, Mechanism],
    replicates: int,
    run_tasks: RunTasks = run_serially,
) -> Bootstrap:
    """Draw days where the log spreads over enough of them, and otherwise auctions."""
    if len(inputs.log) < FEWEST_AUCTIONS:
        raise InputError(f"a bootstrap needs at least {FEWEST_AUCTIONS} auctions")
    days, unit = np.unique(inputs.log.day, return_inverse=True)
    if days[0] < 0 or effective_number(unit) < FEWEST_DAYS - 0.5:
        days, unit = days[:0], np.arange(len(inputs.log))
    units = int(unit.max()) + 1

    def replicate(number: int) -> EstimationInputs:
        rng = generator(inputs.seed, Stream.BOOTSTRAP, number)
        kept = rng.permutation(units) < units // 2
        half = replace(inputs.on(inputs.log.take(kept[unit])), seed=int(rng.integers(2**31)))
        half = replace(half, seen_advertisers=half_of_advertisers(half, rng))
        clicks = _half_of(report, days, kept[: len(days)], rng)
        if not clicks.clicks.any():
            return half
        slots, adjust = len(inputs.clicks.slot_effects), inputs.clicks.adjusted
        return replace(
            half, clicks=fit_click_model(clicks, half.log, slots, adjust, goodness=False)
        )

    results: list[Comparison] = []
    at_once = max(2 * _AT_ONCE_BIDS // len(inputs.log.bid), 8)
    for first in range(0, replicates, at_once):
        numbers = range(first, min(first + at_once, replicates))
        results += run_tasks(
            [partial(replicate(n).score, mechanisms) for n in numbers], "Bootstrap"
        )
    resampled = "days" if len(days) else "auctions"
    if inputs.behaviour.is_standing.any():
        resampled = "advertisers"
    return Bootstrap(results, resampled, units)


def _half_of(
    report: ClickReport, days: np.ndarray, kept: np.ndarray, rng: np.random.Generator
) -> ClickReport:
    """The same days as the auctions where it can, and otherwise half of the impressions."""
    report_days, day = np.unique(report.day, return_inverse=True)
    if len(report_days) >= FEWEST_DAYS and report_days[0] >= 0:
        chosen = rng.permutation(len(report_days)) < len(report_days) // 2
        chosen[np.isin(report_days, days)] = kept[np.isin(days, report_days)]
        return report.take(chosen[day])
    clicks = rng.binomial(report.clicks, 0.5)
    misses = rng.binomial(report.impressions - report.clicks, 0.5)
    return replace(report, impressions=clicks + misses, clicks=clicks)
